"""The report's 3D view: path, map, their uncertainty, and the truth in the estimate's frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...types import Array, Landmark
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
    is_settled,
    label,
    table,
    thin,
)

SIGMAS = 3
PATH_ELLIPSOIDS = 12
STATES = {"settled": ("Settled anchor", GREEN), "unsettled": ("Unsettled anchor", AMBER),
          "unknown_bearing": ("Anchor of unknown bearing", RED)}


def _unit_rings() -> Array:
    """Three great circles, with a NaN row after each so that the pen lifts."""
    angle = np.append(np.linspace(0, 2 * np.pi, 33), np.nan)
    ring = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    return np.vstack([np.roll(ring, shift, axis=1) for shift in range(3)])


def _ellipsoid(centre: Array, covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return centre + _unit_rings() * SIGMAS * np.sqrt(variances.clip(0)) @ axes.T


def _trace(name: str, points: Array, **style: Any) -> Figure:
    x, y, z = rounded(points.T)
    return {"type": "scatter3d", "name": name, "x": x, "y": y, "z": z, **style}


def _curve(name: str, points: Array, colour: str, width: float, **style: Any) -> Figure:
    return _trace(name, points, mode="lines", line={"color": colour, "width": width}, **style)


def _map_traces(landmarks: Sequence[Landmark], shells: dict[str, list[float]]) -> list[Figure]:
    traces = []
    for state, (name, colour) in STATES.items():
        marks = [mark for mark in landmarks if mark.state == state]
        traces.append(_trace(name, table([mark.position for mark in marks], 3), mode="markers",
                             marker={"color": colour, "size": 4},
                             hovertext=[label(mark.anchor) for mark in marks]))
    ellipsoids = [_ellipsoid(mark.position, mark.covariance) for mark in landmarks
                  if mark.covariance is not None and mark.anchor not in shells]
    spheres = [shell[:3] + shell[3] * _unit_rings() for shell in shells.values()]
    return [*traces,
            _curve(f"Anchor uncertainty, {SIGMAS}σ", table(ellipsoids, 3), GREEN, 2,
                   hoverinfo="skip"),
            _curve("Somewhere on this shell", table(spheres, 3), RED, 1, hoverinfo="skip",
                   opacity=0.35)]


def _path_traces(history: Saved, path: Array, settled: np.ndarray) -> list[Figure]:
    traces = []
    for name, colour, width, shown in (("Path before settling", AMBER, 2, ~settled),
                                       ("Path, settled", BLUE, 4, settled)):
        rows = np.where(shown[:, None], path, np.nan)[shown | np.roll(shown, 1)]
        traces.append(_curve(name, rows[:, 1:], colour, width, customdata=rounded(rows[:, 0], 1),
                             hovertemplate="%{customdata} s<br>%{x}, %{y}, %{z}<extra></extra>"))
    shots = [shot for shot in history["snapshots"] if shot["state"] == "converged"]
    shots = shots[::-(len(shots) // PATH_ELLIPSOIDS + 1)] or history["snapshots"][-1:]
    ellipsoids = [_ellipsoid(np.array(shot["position"]), shot["covariance"]) for shot in shots]
    return [*traces, _curve(f"Vehicle uncertainty, {SIGMAS}σ", table(ellipsoids, 3), BLUE, 1,
                            hoverinfo="skip", opacity=0.6)]


def _frame(points: Array) -> dict[str, Any]:
    """Axes of equal scale around the points that matter, so that a wild start cannot hide them."""
    points = points if len(points) else np.zeros((1, 3))
    margin = 0.08 * max(np.ptp(points, axis=0).max(), 2)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    ratio = 1.75 * (high - low) / max((high - low) * [1, 1, 1.6])
    return {
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", rounded(ratio), strict=True)),
        "camera": {"eye": {"x": 1.1, "y": -1.9, "z": 0.85}, "center": {"x": 0, "y": 0, "z": -0.3}},
        **{f"{axis}axis": {"title": {"text": f"{axis} (m)"}, "range": rounded(limits),
                           "gridcolor": GRID, "zeroline": False, "showspikes": False}
           for axis, *limits in zip("xyz", low, high, strict=True)},
    }


def scene(history: Saved, landmarks: Sequence[Landmark],
          comparison: Comparison | None) -> Figure:
    path = table(history["path"], 4)
    settled = is_settled(history, path[:, 0])
    traces = _path_traces(history, path, settled) + _map_traces(landmarks, history["shells"])
    framed = [path[settled if settled.any() else slice(None), 1:],
              table([mark.position for mark in landmarks], 3),
              *(shell[:3] + shell[3] * np.array([[-1], [1]])
                for shell in history["shells"].values())]
    if comparison:
        into_map = comparison.score.alignment.inverse().apply
        true_path = into_map(thin(comparison.path, 4000)[:, 1:])
        anchors = into_map(table(list(comparison.anchors.values()), 3))
        framed += [true_path, anchors]
        traces += [_curve("True path", true_path, GREY, 2),
                   _trace("True anchor", anchors, mode="markers",
                          marker={"color": INK, "size": 6, "symbol": "diamond-open"},
                          hovertext=[label(name) for name in comparison.anchors])]
    names = [{**dict(zip("xyz", rounded(mark.position), strict=True)), "text": label(mark.anchor),
              "showarrow": False, "yshift": 15} for mark in landmarks]
    return {"data": [trace for trace in traces if trace["x"]],
            "layout": {**BASE_LAYOUT, "height": 560, "margin": dict.fromkeys("lrtb", 0),
                       "showlegend": True,
                       "legend": {"x": 0, "y": 1, "bgcolor": "rgba(255,255,255,0.7)"},
                       "scene": {**_frame(np.vstack(framed)), "annotations": names}}}
