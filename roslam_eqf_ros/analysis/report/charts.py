"""The report's charts over time."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ...types import Array
from .history import Saved, rounded, sample_of
from .plotting import (
    AMBER,
    BASE_LAYOUT,
    BLUE,
    GREEN,
    GREY,
    GRID,
    INK,
    RED,
    TIME_AXIS,
    Comparison,
    Figure,
    chart,
    label,
    table,
    thin,
)
from .words import CONSISTENT

FLOOR = 0.01  # m; a logarithmic axis has no room for zero
WINDOWS = 50  # over which the innovations are averaged
RESIDUAL_COLUMNS = 4


def _line(name: str, x: Any, y: Any, decimals: int = 3, **style: Any) -> Figure:
    return {"type": "scatter", "mode": "lines", "name": name, "x": rounded(x, 2),
            "y": rounded(y, decimals), "line": {"width": 1.5, **style}}


def _anchor_tracks(history: Saved) -> dict[str, Array]:
    """Rows of t, x, y, z, sigma for a sample of the final map's anchors."""
    shots = history["snapshots"]
    return {name: table([(shot["t"], *shot["landmarks"][name]) for shot in shots
                         if name in shot["landmarks"]], 5)
            for name in sample_of(shots[-1]["landmarks"] if shots else ())}


def progress(history: Saved) -> Figure:
    shots = [shot for shot in history["snapshots"] if "settled" in shot]
    t = [shot["t"] for shot in shots]
    return chart(history, [
        _line(name, t, [shot[key] for shot in shots], color=colour, shape="hv")
        for name, key, colour in (("found", "mapped", GREY), ("located", "located", AMBER),
                                  ("mapped", "settled", GREEN))],
        "anchors", rangemode="tozero", tickformat=",d",
        dtick=1 if max((shot["mapped"] for shot in shots), default=0) <= 10 else None)


def anchor_uncertainty(history: Saved) -> Figure:
    return chart(history, [_line(label(name), track[:, 0], track[:, 4].clip(FLOOR))
                           for name, track in _anchor_tracks(history).items()], "m", type="log")


def anchor_errors(history: Saved, comparison: Comparison | None) -> dict[str, Array]:
    """Rows of t and distance from the true anchor or, without truth, from the final estimate."""
    tracks = _anchor_tracks(history)
    goals = {name: track[-1, 1:4] for name, track in tracks.items()}
    if comparison and comparison.anchors:
        into_map = comparison.score.alignment.inverse().apply
        goals = {name: into_map(comparison.anchors[name]) for name in tracks
                 if name in comparison.anchors}
    return {name: np.column_stack([tracks[name][:, 0],
                                   np.linalg.norm(tracks[name][:, 1:4] - goal, axis=1)])
            for name, goal in goals.items()}


def anchor_convergence(history: Saved, comparison: Comparison | None,
                       reliable: Collection[str]) -> Figure:
    """Without truth, any anchor ends at its final estimate, so only reliable ones are drawn."""
    has_truth = comparison and comparison.anchors
    return chart(history, [_line(label(name), rows[:, 0], rows[:, 1].clip(FLOOR))
                           for name, rows in anchor_errors(history, comparison).items()
                           if has_truth or name in reliable], "m", type="log")


def position_uncertainty(history: Saved, comparison: Comparison | None) -> Figure:
    shots = history["snapshots"]
    traces = [_line("claimed (1σ)", [shot["t"] for shot in shots],
                    [max(np.trace(shot["covariance"]) ** 0.5, FLOOR) for shot in shots],
                    color=BLUE)]
    if bounded := [shot for shot in shots if shot.get("bounds")]:
        traces += [_line(f"{name} bound", [shot["t"] for shot in bounded],
                         [max(shot["bounds"][axis], FLOOR) for shot in bounded], color=colour,
                         dash="dash")
                   for axis, (name, colour) in enumerate([("horizontal", GREEN),
                                                          ("vertical", AMBER)])]
    if comparison:
        t, error = thin(comparison.score.path_errors, 1500).T
        traces.insert(0, _line("true error", t - history["origin"] / 1e9, error.clip(FLOOR),
                               color=GREY, width=1))
    return chart(history, traces, "m", type="log")


def _windows(history: Saved) -> Array:
    """Rows of end time, ranges used, ranges rejected and the sum of normalised squares."""
    totals = thin(table(history["totals"], 4), WINDOWS)
    return np.column_stack([totals[1:, 0], np.diff(totals[:, 1:], axis=0)])


def consistency(history: Saved) -> Figure:
    windows = _windows(history)
    t, used, _, squares = windows[windows[:, 1] > 0].T
    ratio = (squares / used).clip(1e-3)
    limits = ratio.min(initial=0.1) / 1.2, ratio.max(initial=10) * 1.2
    figure = chart(history, [_line("consistency", t, ratio, color=BLUE)],
                   "mean innovation² / variance", type="log", range=rounded(np.log10(limits)))
    figure["layout"]["shapes"].append(
        {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": CONSISTENT[0],
         "y1": CONSISTENT[1], "layer": "below", "fillcolor": GREEN, "opacity": 0.13,
         "line": {"width": 0}})
    return figure


def rejections(history: Saved) -> Figure:
    t, used, rejected, _ = _windows(history).T
    share = 100 * rejected / (used + rejected)
    return chart(history, [_line("rejected", t, share, 1, color=RED)], "% of ranges",
                 range=[-0.3, 1.1 * np.max(share, initial=5)])


def bias(history: Saved, key: str, unit: str) -> Figure:
    shots = history["snapshots"]
    t, values = [shot["t"] for shot in shots], table([shot[key] for shot in shots], 3)
    return chart(history, [_line(axis, t, column, 6)
                           for axis, column in zip("xyz", values.T, strict=True)], unit)


def residuals(history: Saved, names: list[str]) -> Figure:
    """One small panel for each anchor, all on one scale. Wilder ranges sit on its edge."""
    anchors = [(name, history["anchors"][name]) for name in names]
    sizes = [abs(innovation) for _, anchor in anchors for _, innovation in anchor["used"]]
    limit = max(8 * float(np.median(sizes or [0])), 0.1)
    rows = max(-(-len(anchors) // RESIDUAL_COLUMNS), 1)
    height = 150 * rows
    layout = {**BASE_LAYOUT, "height": height + 70, "margin": {"l": 50, "r": 10, "t": 25, "b": 45},
              "showlegend": False, "annotations": [],
              "grid": {"rows": rows, "columns": RESIDUAL_COLUMNS, "pattern": "independent",
                       "xgap": 0.08, "ygap": 0.3}}
    traces: list[Figure] = []
    titles: list[Figure] = []
    for place, (name, anchor) in enumerate(anchors):
        axis = str(place + 1) if place else ""
        for kind, colour, symbol in (("used", BLUE, "circle"), ("rejected", RED, "x")):
            t, innovation = table(anchor[kind], 2).T
            traces.append({
                "type": "scatter", "mode": "markers", "name": kind, "xaxis": f"x{axis}",
                "yaxis": f"y{axis}", "x": rounded(t, 1),
                "y": rounded(innovation.clip(-limit, limit)),
                "marker": {"color": colour, "symbol": symbol, "opacity": 0.6,
                           "size": 3 if kind == "used" else 5}})
        first, lowest = place % RESIDUAL_COLUMNS == 0, place >= len(anchors) - RESIDUAL_COLUMNS
        layout[f"xaxis{axis}"] = {**TIME_AXIS, "matches": "x" if place else None,
                                  "title": {"text": "time (s)" if lowest else ""}}
        layout[f"yaxis{axis}"] = {"range": [-1.08 * limit, 1.08 * limit], "gridcolor": GRID,
                                  "zerolinecolor": INK, "showticklabels": first,
                                  "title": {"text": "m" if first else ""}}
        titles.append({"text": label(name), "showarrow": False, "x": 0, "y": 1, "xanchor": "left",
                       "yanchor": "bottom", "xref": f"x{axis} domain", "yref": f"y{axis} domain"})
    return {"data": traces, "layout": layout | {"annotations": titles}}
