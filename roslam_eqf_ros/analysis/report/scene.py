"""Path, map, their uncertainty and the truth, in the estimate's frame: from above, and in 3D."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from ...types import Array, Landmark
from .fieldwork import next_visits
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
    STATE_COLOURS,
    TRUSTED,
    VIOLET,
    Comparison,
    Figure,
    label,
    state_name,
    states_at,
    table,
    thin,
)

SIGMAS = 3
PATH_ELLIPSOIDS = 12
MAX_NAMES = 48  # more would hide the map; a name still shows under the pointer
MAX_ELLIPSOIDS = {2: 400, 3: 32}  # by dimension; the largest are drawn
STATES = {"settled": ("Settled anchor", GREEN), "unsettled": ("Unsettled anchor", AMBER),
          "unknown_bearing": ("Anchor of unknown bearing", VIOLET)}
Ellipsoid = tuple[Array, Array]  # centre and covariance


def _ring(points: int) -> Array:
    """Closed, with a NaN row after it so that the pen lifts."""
    angle = np.append(np.linspace(0, 2 * np.pi, points + 1), np.nan)
    return np.column_stack([np.cos(angle), np.sin(angle)])


@cache
def _ball(points: int = 80) -> tuple[Array, np.ndarray]:
    """Points spread evenly over the unit sphere, and the triangles that close it."""
    z, angle = np.linspace(-1, 1, points), np.pi * (3 - 5**0.5) * np.arange(points)
    ball = np.column_stack([*np.sqrt(1 - z**2) * [np.cos(angle), np.sin(angle)], z])
    return ball, ConvexHull(ball).simplices


class _View:
    """Makes traces in two or three dimensions."""

    def __init__(self, axes: int) -> None:
        self.axes, self.widest = axes, 0.0
        self.framed: list[Array] = []

    def hold(self, points: Array) -> None:
        """Frame the site. An ellipsoid widens the frame, as a cut one would be an open arc."""
        self.framed, self.widest = [points[:, :self.axes]], max(np.ptp(points, axis=0).max(), 2)

    def trace(self, name: str, points: Array, **style: Any) -> Figure:
        return {"type": "scatter" if self.axes == 2 else "scatter3d", "name": name,
                **dict(zip("xyz", rounded(points.T[:self.axes]), strict=False)), **style}

    def curve(self, name: str, points: Array, colour: str, width: float, **style: Any) -> Figure:
        return self.trace(name, points, mode="lines",
                          line={"color": colour, "width": width * (self.axes - 1)}, **style)

    def markers(self, name: str, places: dict[str, Array], colour: str, size: float,
                symbol: str = "circle") -> Figure:
        size *= (1 if self.axes == 2 else 0.5) * (1 if len(places) <= MAX_NAMES else 0.6)
        return self.trace(name, table(list(places.values()), 3), mode="markers",
                          marker={"color": colour, "size": size, "symbol": symbol},
                          hovertext=list(map(label, places)))

    def ellipsoids(self, name: str, ellipsoids: Sequence[Ellipsoid], colour: str,
                   opacity: float = 0.25) -> Figure:
        axes = self.axes
        unit, faces = (_ring(48 if len(ellipsoids) <= MAX_NAMES else 16), None) if axes == 2 \
            else _ball()
        largest = sorted(ellipsoids, key=lambda one: -one[1].trace())[:MAX_ELLIPSOIDS[axes]]
        points = []
        for centre, covariance in largest:
            variances, directions = np.linalg.eigh(covariance[:axes, :axes])
            radii = SIGMAS * np.sqrt(variances.clip(0))
            if 2 * radii.max() <= 1.01 * self.widest:
                points.append(centre[:axes] + unit * radii @ directions.T)
                self.framed.append(points[-1][:-1])
        if faces is None:
            return self.curve(name, table(points, 2), colour, 1, hoverinfo="skip",
                              opacity=3 * opacity)
        corners = (faces + len(unit) * np.arange(len(points))[:, None, None]).reshape(-1, 3)
        return self.trace(name, table(points, 3), type="mesh3d", color=colour, opacity=opacity,
                          hoverinfo="skip", showlegend=True, lighting={"ambient": 1, "diffuse": 0},
                          **dict(zip("ijk", corners.T.tolist(), strict=True)))


def _map_traces(view: _View, landmarks: Sequence[Landmark], shells: dict) -> list[Figure]:
    traces = [view.ellipsoids("Somewhere on this shell", [
        (np.array(shell[:3]), np.eye(3) * (shell[3] / SIGMAS) ** 2) for shell in shells.values()],
        VIOLET, opacity=0.08)]
    for state, (name, colour) in STATES.items():
        marks = [mark for mark in landmarks if mark.state == state]
        traces += [view.markers(name, {mark.anchor: mark.position for mark in marks}, colour, 8),
                   view.ellipsoids(f"Its uncertainty, {SIGMAS}σ", [
                       (mark.position, mark.covariance) for mark in marks
                       if mark.covariance is not None and mark.anchor not in shells], colour)]
    return traces


def _path_traces(view: _View, history: Saved, path: Array, states: np.ndarray) -> list[Figure]:
    traces = []
    for state, colour in STATE_COLOURS.items():
        shown = states == state
        rows = np.where(shown[:, None], path, np.nan)[shown | np.roll(shown, 1)]
        traces.append(view.curve(f"Path, {state_name(state)}", rows[:, 1:], colour,
                                 1 + (state in TRUSTED), customdata=rounded(rows[:, 0], 1),
                                 hovertemplate="%{customdata} s<extra></extra>"))
    shots = [shot for shot in history["snapshots"] if shot["state"] in TRUSTED]
    shots = shots[::-(len(shots) // PATH_ELLIPSOIDS + 1)] or history["snapshots"][-1:]
    return [*traces, view.ellipsoids(f"Vehicle's uncertainty, {SIGMAS}σ", [
        (np.array(shot["position"]), np.array(shot["covariance"])) for shot in shots], BLUE)]


def _end_traces(view: _View, path: Array) -> list[Figure]:
    ends = (("Start", path[:1], "circle-open"), ("End", path[-1:], "square"))
    return [view.markers(name, {f"{row[0]:.0f} s": row[1:] for row in rows}, INK, 11, symbol)
            for name, rows, symbol in ends]


def _visit_traces(view: _View, landmarks: Sequence[Landmark],
                  visits: dict[str, Array]) -> list[Figure]:
    view.framed.append(table(list(visits.values()), 3)[:, :view.axes])
    links = [(mark.position, visits[mark.anchor], [np.nan] * 3)
             for mark in landmarks if mark.anchor in visits]
    return [view.curve("Go here next, for", table(links, 3), RED, 1, hoverinfo="skip",
                       showlegend=False, legendgroup="visits"),
            view.markers("Go here next", {f"for {name}": place for name, place in visits.items()},
                         RED, 13, "star") | {"legendgroup": "visits"}]


def _axes_3d(axes: dict[str, Any], extent: Array) -> dict[str, Any]:
    ratio = 1.75 * extent / max(extent * [1, 1, 1.6])
    axes["zaxis"]["nticks"] = 2 + int(6 * ratio[2])
    return {"aspectmode": "manual", "aspectratio": dict(zip("xyz", rounded(ratio), strict=True)),
            "camera": {"eye": {"x": 1.1, "y": -1.9, "z": 0.85},
                       "center": {"x": 0, "y": 0, "z": -0.3}}, **axes}


def scene(history: Saved, landmarks: Sequence[Landmark], comparison: Comparison | None,
          axes: int) -> Figure:
    view, path = _View(axes), table(history["path"], 4)
    states = states_at(history, path[:, 0])
    # The frame holds what matters, so that a wild start cannot hide it.
    trusted = np.isin(states, TRUSTED)
    travelled = path[trusted if trusted.any() else slice(None)]
    framed = [travelled[:, 1:],
              table([mark.position for mark in landmarks], 3),
              *(shell[:3] + shell[3] * np.array([[-1], [1]])
                for shell in history["shells"].values())]
    traces = []
    if comparison:
        into_map = comparison.score.alignment.inverse().apply
        true_path = into_map(thin(comparison.path, 4000)[:, 1:])
        anchors = {name: into_map(place) for name, place in comparison.anchors.items()}
        framed += [true_path, table(list(anchors.values()), 3)]
        traces += [view.curve("True path", true_path, GREY, 1),
                   view.markers("True anchor", anchors, INK, 12, "diamond-open")]
    view.hold(np.vstack(framed) if sum(map(len, framed)) else np.zeros((1, 3)))
    traces += _path_traces(view, history, path, states)
    traces += _map_traces(view, landmarks, history["shells"])
    traces += _end_traces(view, path)
    if axes == 2:
        visits = next_visits(landmarks, travelled, history.get("heard", {}))
        traces += _visit_traces(view, landmarks, visits)
    points = np.vstack(view.framed)
    margin = 0.06 * max(np.ptp(points, axis=0).max(), 2)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    frame: dict[str, Any] = {
        f"{axis}axis": {"title": {"text": f"{axis} (m)"}, "range": rounded(limits),
                        "gridcolor": GRID, "zeroline": False, "showspikes": False}
        for axis, *limits in zip("xyz"[:axes], low, high, strict=False)}
    frame["annotations"] = [
        {**dict(zip("xyz", rounded(mark.position[:axes]), strict=False)),
         "text": label(mark.anchor), "showarrow": False, "yshift": 15}
        for mark in landmarks if len(landmarks) <= MAX_NAMES]
    if axes == 2:
        frame["yaxis"] |= {"scaleanchor": "x", "automargin": True}
        frame["xaxis"] |= {"automargin": True}
    return {"data": [trace for trace in traces if trace["x"]],
            "layout": {**BASE_LAYOUT, "height": 520, "margin": dict.fromkeys("lrtb", 0),
                       "showlegend": True,
                       **(frame if axes == 2 else {"scene": _axes_3d(frame, high - low)})}}
