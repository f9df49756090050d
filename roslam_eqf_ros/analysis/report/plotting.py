"""What the report's figures share. A figure is the plain `data` and `layout` of Plotly's schema."""

import html
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...types import Array
from ..evaluate import Score
from .history import Saved

Figure = dict[str, Any]

BLUE, AMBER, GREEN, RED = "#1f6fb4", "#e69500", "#1a8a5a", "#d1392b"
INK, GREY, GRID, PALE, VIOLET = "#22272e", "#8a929b", "#dfe3e7", "#b5d0e8", "#8456b8"
TEAL = "#17a8ba"
PALETTE = (BLUE, AMBER, GREEN, RED, VIOLET, "#8c5a44", "#d964ac", TEAL, "#9a9a1a", GREY)
BASE_LAYOUT = {"font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
               "colorway": PALETTE, "hovermode": "closest"}
# Where two overlap, the later one shows.
STATE_COLOURS = {"converged": GREEN, "tracking": BLUE, "waiting": GREY, "searching": AMBER,
                 "position_only": TEAL, "lost": RED}
TRUSTED = ("tracking", "converged")
MAX_MARKS = 40  # re-seeds on a chart
TIME_AXIS = {"title": {"text": "time (s)"}, "gridcolor": GRID, "zeroline": False}
MOST_TICKS = 10


class Comparison(NamedTuple):
    """The truth that a result was scored against, in the truth's frame."""

    score: Score
    path: Array  # rows of t, x, y, z
    anchors: dict[str, Array]


def label(text: str) -> str:
    """Plotly reads tags in its labels, links among them. This keeps them as text."""
    return html.escape(text, quote=False)


def state_name(state: str) -> str:
    return state.replace("_", " ")


def thin(rows: Array, limit: int) -> Array:
    return rows[::len(rows) // limit + 1]


def table(rows: Any, columns: int) -> Array:
    """Rows as a matrix, which keeps its columns when there are none."""
    return np.asarray(rows, dtype=float).reshape(-1, columns)


def state_spans(history: Saved) -> dict[str, list]:
    """Starts and ends by state. Older results have only their snapshots to tell."""
    if "spans" in history:
        return history["spans"].get("state", {})
    spans: dict[str, list] = {}
    for state, steps in groupby(pairwise(history["snapshots"]), lambda step: step[0]["state"]):
        first, *_, last = (shot["t"] for step in steps for shot in step)
        spans.setdefault(state, []).append([first, last])
    return spans


def states_at(history: Saved, times: Array) -> np.ndarray:
    states, spans = np.full(len(times), "searching", object), state_spans(history)
    for state in STATE_COLOURS:
        for start, end in spans.get(state, ()):
            states[(start <= times) & (times <= end)] = state
    return states


def _backdrop(history: Saved) -> list[Figure]:
    """Shade the time before convergence in its state's colour, and mark each re-seed."""
    full_height = {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    reseeds = [shot["t"] for before, shot in pairwise(history["snapshots"])
               if shot["reseeds"] > before["reseeds"]]
    return [
        *({"type": "rect", "x0": start, "x1": end, "fillcolor": STATE_COLOURS[state],
           "opacity": 0.05 if state in TRUSTED else 0.12, "line": {"width": 0}, **full_height}
          for state, spans in state_spans(history).items() if state != "converged"
          for start, end in spans),
        *({"type": "line", "x0": t, "x1": t, **full_height,
           "line": {"color": GREY, "width": 1, "dash": "dot"}} for t in reseeds[:MAX_MARKS]),
    ]


def _log_axis(traces: list[Figure], axis: dict[str, Any]) -> dict[str, Any]:
    """The axis, with a range that has a tick at or beyond each end of the data."""
    values = np.array([y for trace in traces for y in trace["y"] if 0 < y < np.inf] or [1.0])
    low, high = axis.get("range") or np.log10([values.min() * 1.001, values.max() * 1.01])
    powers = range(int(np.floor(low)), int(np.ceil(high)) + 1)
    ticks = np.array([digit * 10.0**power for power in powers for digit in (1, 3)])
    ticks = ticks[np.searchsorted(ticks, 10**low, "right") - 1:np.searchsorted(ticks, 10**high) + 1]
    shown = ticks[::1 + len(ticks) // MOST_TICKS].tolist()
    return axis | {"range": (np.log10(ticks[[0, -1]]) + [-0.03, 0.03]).tolist(),
                   "tickvals": shown, "ticktext": [f"{tick:g}" for tick in shown]}


def chart(history: Saved, traces: list[Figure], unit: str, **y_axis: Any) -> Figure:
    """Traces over time."""
    if y_axis.get("type") == "log":
        y_axis = _log_axis(traces, y_axis)
    return {"data": traces, "layout": {
        **BASE_LAYOUT, "height": 290, "margin": {"l": 60, "r": 10, "t": 25, "b": 40},
        "shapes": _backdrop(history), "xaxis": TIME_AXIS, "showlegend": len(traces) > 1,
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom", "font": {"size": 11}},
        "yaxis": {"title": {"text": unit}, "gridcolor": GRID, "zerolinecolor": GREY,
                  "ticksuffix": " ", "automargin": True, **y_axis}}}
