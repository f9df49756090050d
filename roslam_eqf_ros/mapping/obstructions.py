"""Finds where a range was obstructed, and by how much.

A wrong map bends the residuals slowly, but only an obstruction makes them leap, and only ever to a
longer range. So the leaps cut an anchor's ranges into stretches, and each has a level of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..geometry import Array
from .cells import Cells
from .fit import Fit
from .gaussian import inverse
from .placing import BLUR, place, sightings
from .problem import Problem
from .solver import Linearisation
from .spread import USABLE_SPREAD

SIDE = 3  # keyframes on each side of a leap
LEAST_OBSTRUCTION, USUAL_OBSTRUCTION = 0.25, 1.0  # m
FADING = 20  # keyframes
OBSTRUCTED_WEIGHT = 0.25


class Stretch(NamedTuple):
    series: int
    links: slice
    level: float  # m


def unobstructed(problem: Problem, fit: Fit) -> tuple[Cells, list[str]]:
    """The cells less what an obstruction added, and the anchors that are obstructed at the end."""
    raw = problem.raw_cells
    misfit = Linearisation(problem, fit).origin().misfit + problem.cells.distance - raw.distance
    heard, excess = raw.by_series(raw.weight) > 0, raw.by_series(-misfit)
    stretches, mixed = list[Stretch](), np.zeros(heard.shape, bool)
    for series, leaps in _leaps(excess, heard):
        if _fits_elsewhere(problem, fit, int(raw.slot[raw.series == series][0])):
            continue
        stretches += _stretches(series, leaps, excess[:, series], heard[:, series])
        for link, _ in leaps:
            mixed[max(link - 1, 0) : link + 2, series] = True
    if not mixed.any():
        return raw, []
    for _ in range(2):
        stretches = _levelled(problem.with_cells(_less(raw, stretches, mixed)), fit, stretches)
        clear = [one for one in stretches if one.level > LEAST_OBSTRUCTION]
        if len(clear) == len(stretches):
            break
        stretches = clear
    cells = _less(raw, stretches, mixed)
    last = np.unique(raw.slot[-1][(cells.excess[-1] > 0) & (raw.weight[-1] > 0)])
    return cells, [problem.anchors[slot] for slot in last]


def _fits_elsewhere(problem: Problem, fit: Fit, slot: int) -> bool:
    """A new anchor on the wrong side leaps where the path turns. To mend its ranges would keep
    it there."""
    if not (problem.prior.located and problem.unknown[slot]):
        return False
    seen = sightings(problem, fit, slot, problem.raw_cells)
    found = place(problem.model, seen, 2, problem.model.likely_height(fit.calibration[-1]))
    way = np.linalg.norm(found.position - fit.landmarks[slot, :3])
    return bool(way > 2 * USABLE_SPREAD and found.misfit < BLUR)


def _leaps(excess: Array, heard: Array) -> Iterator[tuple[int, list[tuple[int, float]]]]:
    """For each series that has any: their links and sizes."""
    changes = {}
    for series in np.flatnonzero(heard.sum(0) > 4 * SIDE).tolist():
        links = np.flatnonzero(heard[:, series])
        values = excess[links, series]
        levels = np.median(sliding_window_view(values, SIDE), 1)
        lasting = levels[SIDE + 1 :] - levels[: -SIDE - 1]
        sudden = (values[2:] - values[:-2])[SIDE - 1 : 1 - SIDE]
        # At speed, the residuals of a misplaced anchor climb as fast as a leap, but keep climbing.
        steps = np.pad(np.diff(values), 1, "reflect")
        trend = np.median(sliding_window_view(steps, 2 * SIDE + 2), 1)
        unbroken = links[2 * SIDE :] - links[: -2 * SIDE] <= 4 * SIDE
        abrupt = np.sign(sudden) * 2 * trend < np.abs(sudden) / 2
        changes[series] = links[SIDE:-SIDE], lasting * unbroken, sudden * abrupt
    if not changes:
        return
    usual = 1.4826 * np.median(np.abs(np.concatenate([row[1] for row in changes.values()])))
    least = max(LEAST_OBSTRUCTION, 5 * usual)
    for series, (links, lasting, sudden) in changes.items():
        over = np.flatnonzero((np.abs(lasting) > least) & (np.sign(lasting) * sudden > least))
        if len(over):
            breaks = (np.diff(over) > 1) | (np.diff(np.sign(lasting[over])) != 0)
            peaks = (run[np.abs(sudden[run]).argmax()]
                     for run in np.split(over, np.flatnonzero(breaks) + 1))
            yield series, [(int(links[peak]), float(sudden[peak])) for peak in peaks]


def _stretches(series: int, leaps: list[tuple[int, float]], excess: Array,
               heard: Array) -> list[Stretch]:
    """Those that may be obstructed, at the levels that the leaps alone suggest."""
    cuts, levels = [0, *(link for link, _ in leaps), len(heard)], [max(0.0, -leaps[0][1])]
    for _, size in leaps:
        levels.append(levels[-1] + size if levels[-1] + size > LEAST_OBSTRUCTION else 0.0)
    # An obstruction may end with no leap. So end the last one where the fit no longer shows it.
    links = cuts[-2] + np.flatnonzero(heard[cuts[-2] :])
    if len(links) > FADING:
        shown = np.median(sliding_window_view(excess[links], FADING // 2), 1)
        cuts[-1] = int(links[: len(shown)][shown < levels[-1] / 2].min(initial=len(heard)))
    return [Stretch(series, slice(start, stop), level)
            for start, stop, level in zip(cuts, cuts[1:], levels, strict=False) if level]


def _less(raw: Cells, stretches: list[Stretch], mixed: Array) -> Cells:
    added = np.zeros(mixed.shape)
    for series, links, level in stretches:
        added[links, series] = level
    weight = np.where(mixed, OBSTRUCTED_WEIGHT**2, np.where(added > 0, OBSTRUCTED_WEIGHT, 1.0))
    return raw._replace(distance=raw.distance - raw.from_series(added),
                        excess=raw.from_series(added), weight=raw.weight * raw.from_series(weight))


def _levelled(problem: Problem, fit: Fit, stretches: list[Stretch]) -> list[Stretch]:
    """One step of the whole fit, with each level as one more unknown. The leaps alone come out
    too small, since the path and the anchor have bent to meet them."""
    if not stretches:
        return stretches
    cells, size, model = problem.cells, problem.size, Linearisation(problem, fit)
    members = np.zeros((*cells.slot.shape, len(stretches)))
    for index, (series, links, _) in enumerate(stretches):
        members[links, :, index] = cells.series[links] == series
    point = model.origin()
    reduced = model.factor(point, model.rows(point).with_offsets(members)).reduced
    coupling = reduced[:size, size:]
    left = reduced[size:, size:] - coupling.T @ inverse(reduced[:size, :size]) @ coupling
    steps = np.linalg.solve(left[1:, 1:] + np.eye(len(stretches)) / USUAL_OBSTRUCTION**2,
                            -left[1:, 0])
    return [one._replace(level=one.level + step)
            for one, step in zip(stretches, steps.tolist(), strict=True)]
