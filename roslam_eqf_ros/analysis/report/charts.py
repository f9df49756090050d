"""The report's charts over time."""

from typing import Any

import numpy as np

from ...types import Array
from .history import Saved, rounded
from .plotting import (
    AMBER,
    BASE_LAYOUT,
    BLUE,
    GREEN,
    GREY,
    GRID,
    INK,
    RED,
    Comparison,
    Figure,
    label,
    table,
    thin,
)
from .verdict import CONSISTENT

TIME_AXIS = {"title": {"text": "time (s)"}, "gridcolor": GRID, "zeroline": False}
LOG_TICKS = [digit * 10.0**power for power in range(-3, 4) for digit in (1, 3)]
FLOOR = 0.01  # m; a logarithmic axis has no room for zero
WINDOWS = 50  # over which the innovations are averaged
RESIDUAL_COLUMNS = 4


def _line(name: str, x: Any, y: Any, decimals: int = 3, **style: Any) -> Figure:
    return {"type": "scatter", "mode": "lines", "name": name, "x": rounded(x, 2),
            "y": rounded(y, decimals), "line": {"width": 1.5, **style}}


def _backdrop(history: Saved) -> list[Figure]:
    """Shade the time in which the map was not settled, and mark each re-seed."""
    shots = history["snapshots"]
    full_height = {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    unsettled = [False, *(shot["state"] != "converged" for shot in shots[:-1]), False]
    spans = np.flatnonzero(np.diff(unsettled)).reshape(-1, 2)
    return [
        *({"type": "rect", "x0": shots[first]["t"], "x1": shots[last]["t"], "fillcolor": AMBER,
           "opacity": 0.12, "line": {"width": 0}, **full_height} for first, last in spans),
        *({"type": "line", "x0": shot["t"], "x1": shot["t"], **full_height,
           "line": {"color": GREY, "width": 1, "dash": "dot"}}
          for before, shot in zip(shots, shots[1:], strict=False)
          if shot["reseeds"] > before["reseeds"]),
    ]


def _chart(history: Saved, traces: list[Figure], unit: str, **y_axis: Any) -> Figure:
    if y_axis.get("type") == "log":
        y_axis |= {"tickvals": LOG_TICKS, "ticktext": [f"{tick:g}" for tick in LOG_TICKS]}
    return {"data": traces, "layout": {
        **BASE_LAYOUT, "height": 290, "margin": {"l": 60, "r": 10, "t": 25, "b": 40},
        "shapes": _backdrop(history), "xaxis": TIME_AXIS, "showlegend": 1 < len(traces) <= 16,
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom", "font": {"size": 11}},
        "yaxis": {"title": {"text": unit}, "gridcolor": GRID, "zerolinecolor": GREY, **y_axis}}}


def _anchor_tracks(history: Saved) -> dict[str, Array]:
    """Rows of t, x, y, z, sigma for each anchor of the final map."""
    shots = history["snapshots"]
    return {name: table([(shot["t"], *shot["landmarks"][name]) for shot in shots
                         if name in shot["landmarks"]], 5)
            for name in sorted(shots[-1]["landmarks"] if shots else ())}


def anchor_uncertainty(history: Saved) -> Figure:
    return _chart(history, [_line(label(name), track[:, 0], track[:, 4].clip(FLOOR))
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


def anchor_convergence(history: Saved, comparison: Comparison | None) -> Figure:
    return _chart(history, [_line(label(name), rows[:, 0], rows[:, 1].clip(FLOOR))
                            for name, rows in anchor_errors(history, comparison).items()],
                  "m", type="log")


def position_uncertainty(history: Saved, comparison: Comparison | None) -> Figure:
    shots = history["snapshots"]
    traces = [_line("claimed (1σ)", [shot["t"] for shot in shots],
                    [max(np.trace(shot["covariance"]) ** 0.5, FLOOR) for shot in shots],
                    color=BLUE)]
    if comparison:
        t, error = thin(comparison.score.path_errors, 1500).T
        traces.insert(0, _line("true error", t - history["origin"] / 1e9, error.clip(FLOOR),
                               color=GREY, width=1))
    return _chart(history, traces, "m", type="log")


def _windows(history: Saved) -> Array:
    """Rows of end time, ranges used, ranges rejected and the sum of normalised squares."""
    totals = thin(table(history["totals"], 4), WINDOWS)
    return np.column_stack([totals[1:, 0], np.diff(totals[:, 1:], axis=0)])


def consistency(history: Saved) -> Figure:
    windows = _windows(history)
    t, used, _, squares = windows[windows[:, 1] > 0].T
    ratio = (squares / used).clip(1e-3)
    limits = ratio.min(initial=0.1) / 1.2, ratio.max(initial=10) * 1.2
    figure = _chart(history, [_line("consistency", t, ratio, color=BLUE)],
                    "mean innovation² / variance", type="log", range=rounded(np.log10(limits)))
    figure["layout"]["shapes"].append(
        {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": CONSISTENT[0],
         "y1": CONSISTENT[1], "layer": "below", "fillcolor": GREEN, "opacity": 0.13,
         "line": {"width": 0}})
    return figure


def rejections(history: Saved) -> Figure:
    t, used, rejected, _ = _windows(history).T
    share = 100 * rejected / (used + rejected)
    return _chart(history, [_line("rejected", t, share, 1, color=RED)], "% of ranges",
                  range=[-0.3, 1.1 * np.max(share, initial=5)])


def bias(history: Saved, key: str, unit: str) -> Figure:
    shots = history["snapshots"]
    t, values = [shot["t"] for shot in shots], table([shot[key] for shot in shots], 3)
    return _chart(history, [_line(axis, t, column, 6)
                            for axis, column in zip("xyz", values.T, strict=True)], unit)


def residuals(history: Saved) -> Figure:
    """One small panel for each anchor, all on one scale. Wilder ranges sit on its edge."""
    anchors = sorted(history["anchors"].items())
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


def find_gaps(stream: dict[str, Any], shortest: float) -> Array:
    """Rows of start and length of the silences that stand out from the stream's own rhythm."""
    gaps = table(stream["gaps"], 2)
    others = stream["count"] - 1 - len(gaps)
    usual = (np.ptp(stream["span"]) - gaps[:, 1].sum()) / others if others > 0 else 0
    return gaps[gaps[:, 1] > max(shortest, 3 * usual)]


def availability(history: Saved) -> Figure:
    """A bar for each stream while it lasted, with its gaps on top."""
    streams = [(f"anchor {label(name)}", stream, 1.0)
               for name, stream in sorted(history["anchors"].items())]
    if history["odometry"]:
        streams.insert(0, ("IMU (odometry)", history["odometry"], 0.0))
    spans = table([(row, stream["span"][0], np.ptp(stream["span"]))
                   for row, (_, stream, _) in enumerate(streams)], 3)
    gaps = table([(row, *gap) for row, (_, stream, shortest) in enumerate(streams)
                  for gap in find_gaps(stream, shortest)], 3)
    traces = [{"type": "bar", "orientation": "h", "name": name, "y": rounded(bars[:, 0]),
               "base": rounded(bars[:, 1]), "x": rounded(bars[:, 2]), "width": 0.6,
               "customdata": rounded(bars[:, 2]),
               "hovertemplate": "%{customdata} s from %{base} s",
               "marker": {"color": colour, "line": {"color": colour, "width": 1}}}
              for name, bars, colour in (("data", spans, "#b5d0e8"), ("gap", gaps, RED))]
    figure = _chart(history, traces, "", tickvals=list(range(len(streams))), automargin=True,
                    ticktext=[name for name, _, _ in streams], autorange="reversed",
                    showgrid=False, zeroline=False)
    figure["layout"] |= {"barmode": "overlay", "shapes": [],
                         "height": max(290, 80 + 18 * len(streams))}
    return figure
