"""Prints a sheet of the scoreboard, and what has changed since an earlier one."""

import math
from collections import defaultdict
from statistics import median

from . import common

Figures = dict[str, float | None]
Sheet = dict[str, Figures]  # by `group/name/seed`

MEDIANS = ("path", "map", "pose", "sigma", "first")
SUMS = ("trusted", "lies", "cpu")
HEADINGS = ["Path (m)", "Map (m)", "Pose (m)", "σ (m)", "First trusted (s)", "Trusted (s)",
            "Lies (s)", "CPU (s)"]
# A run has changed if a figure has by this share, and also by this much in its own unit.
SHARE = 0.1
LEAST_CHANGE = {"path": 0.02, "map": 0.02, "pose": 0.02, "first": 2, "trusted": 3, "lies": 1}


def _value(figures: Figures, name: str) -> float:
    """A figure that is missing, as of a run that was never trusted, counts as the worst."""
    value = figures[name]
    return math.inf if value is None else value


def _text(value: float) -> str:
    if not math.isfinite(value):
        return "none"
    return f"{value:.0f}" if value >= 10 or value == round(value) else f"{value:.3f}"


def _summaries(sheet: Sheet) -> dict[str, list[float]]:
    """The medians and the sums of each group, and of all runs."""
    groups = defaultdict(list)
    for label, figures in sheet.items():
        groups[label.partition("/")[0]].append(figures)
    groups["all"] = list(sheet.values())
    return {
        group: [*(median(_value(row, name) for row in rows) for name in MEDIANS),
                *(sum(_value(row, name) for row in rows) for name in SUMS)]
        for group, rows in groups.items()}


def changes(before: Figures, after: Figures) -> tuple[list[str], list[str]]:
    """Those for the worse, and those for the better."""
    worse, better = [], []
    for name, least in LEAST_CHANGE.items():
        old, new = _value(before, name), _value(after, name)
        if old != new and abs(new - old) >= max(least, SHARE * min(old, new)):
            is_worse = new < old if name == "trusted" else new > old
            (worse if is_worse else better).append(f"{name} {_text(old)} → {_text(new)}")
    return worse, better


def print_sheet(sheet: Sheet) -> None:
    common.print_table(f"Medians, then sums, of {len(sheet)} runs", ["Runs", *HEADINGS],
                       [[group, *map(_text, row)] for group, row in _summaries(sheet).items()])


def print_comparison(earlier: Sheet, sheet: Sheet) -> None:
    """Of the runs that both have."""
    shared = [label for label in sheet if label in earlier]
    if not shared:
        print("The earlier sheet has none of these runs.")
        return
    old, new = (_summaries({label: one[label] for label in shared}) for one in (earlier, sheet))
    common.print_table(f"Against the earlier sheet, over {len(shared)} runs", ["Runs", *HEADINGS], [
        [group, *(f"{_text(a)} → {_text(b)}" for a, b in zip(old[group], new[group], strict=True))]
        for group in new])
    changed = {label: changes(earlier[label], sheet[label]) for label in shared}
    for side, title in enumerate(("Runs that got worse", "Runs that got better")):
        common.print_table(title, ["Run", "Figures"], [
            [label, ", ".join(lists[side])] for label, lists in changed.items() if lists[side]])
