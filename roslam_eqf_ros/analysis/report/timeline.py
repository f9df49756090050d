"""The report's timeline: states, faults, anchors that were left out, and when inputs came."""

from typing import Any

import numpy as np

from ...faults import is_routine
from ...types import Array
from ..fault_names import fault_name, input_name
from .history import Saved, rounded
from .plotting import (
    INK,
    PALE,
    RED,
    STATE_COLOURS,
    VIOLET,
    Figure,
    chart,
    label,
    state_name,
    state_spans,
    table,
)

MAX_ROWS = 12  # of faults, and of anchors


def find_gaps(stream: dict[str, Any], shortest: float) -> Array:
    """Rows of start and length of the silences that stand out from the stream's own rhythm."""
    gaps = table(stream["gaps"], 2)
    others = stream["count"] - 1 - len(gaps)
    usual = (np.ptp(stream["span"]) - gaps[:, 1].sum()) / others if others > 0 else 0
    return gaps[gaps[:, 1] > max(shortest, 3 * usual)]


def _bars(name: str, colour: str, rows: list[tuple]) -> Figure:
    row, start, end = table(rows, 3).T
    return {"type": "bar", "orientation": "h", "name": name, "y": rounded(row), "width": 0.7,
            "base": rounded(start), "x": rounded(end - start), "customdata": rounded(end, 1),
            "hovertemplate": "%{base:.1f} to %{customdata} s",
            "marker": {"color": colour, "line": {"color": colour, "width": 1}}}


def _rows_chart(history: Saved, names: list[str], traces: list[Figure]) -> Figure:
    figure = chart(history, [trace for trace in traces if trace["x"]], "",
                   tickvals=list(range(len(names))), ticktext=names, showgrid=False,
                   range=[len(names) - 0.4, -0.6], zeroline=False)
    figure["layout"] |= {"barmode": "overlay", "shapes": [], "showlegend": True,
                         "height": 80 + 24 * len(names)}
    return figure


def _longest(spans: dict[str, list]) -> list[tuple[str, list]]:
    return sorted(spans.items(), key=lambda item: -np.diff(item[1]).sum())


def timeline(history: Saved) -> Figure:
    spans, states = history.get("spans", {}), state_spans(history)
    names = ["state"]
    traces = [_bars(state_name(state), colour, [(0, *span) for span in states.get(state, ())])
              for state, colour in STATE_COLOURS.items()]
    faults = {kind: times for kind, times in spans.get("fault", {}).items()
              if not is_routine(kind)}
    for name, colour, words, group in (
            ("fault", INK, fault_name, faults),
            ("ranges left out", VIOLET, lambda anchor: f"anchor {anchor}", spans.get("anchor", {})),
            ("input in use", PALE, input_name, spans.get("input", {}))):
        ranked, first = _longest(group), len(names)
        names += [label(words(key)) for key, _ in ranked[:MAX_ROWS]]
        names += [f"{len(ranked) - MAX_ROWS} more"] * (len(ranked) > MAX_ROWS)
        traces.append(_bars(name, colour, [(first + min(place, MAX_ROWS), *span)
                                           for place, (_, times) in enumerate(ranked)
                                           for span in times]))
    return _rows_chart(history, names, traces)


def availability(history: Saved, anchors: list[str]) -> Figure:
    """A bar for each stream while it lasted, with its gaps on top."""
    streams = [(f"anchor {label(name)}", history["anchors"][name], 1.0) for name in anchors]
    if history["odometry"]:
        streams.insert(0, ("output", history["odometry"], 0.0))
    return _rows_chart(history, [name for name, _, _ in streams], [
        _bars("data", PALE, [(row, *stream["span"]) for row, (_, stream, _) in enumerate(streams)]),
        _bars("gap", RED, [(row, start, start + length)
                           for row, (_, stream, shortest) in enumerate(streams)
                           for start, length in find_gaps(stream, shortest)])])
