"""The switching bias of each anchor's ranges within a window.

A wrong map bends the residuals slowly, but NLOS makes them step, and only ever to a longer range.
So the steps cut an anchor's ranges into segments, and each segment gets a bias of its own in the
fit. A mapped anchor that disagrees throughout has a bias that no constant describes: it is
excluded, as the filter would exclude it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..factors.range import MULTIPATH, OFFSET
from ..filters.step import DISTANCE
from ..geometry import Array
from ..graph.fit import Fit
from ..graph.gaussian import inverse
from ..graph.linearisation import Linearisation, range_residual
from ..graph.problem import Problem
from ..graph.range_bins import RangeBins
from .multilateration import PATH_SIGMA, place, sightings
from .uncertainty import USABLE_SPREAD

DISAGREES = 3.0  # standard deviations by which most of an anchor's ranges must miss
SIDE = 3  # keyframes on each side of a step, so that no single outlier makes one
LEAST_BIAS, USUAL_BIAS = 0.25, 1.0  # m; a smaller step is within multipath
FADING = 20  # keyframes, over which it shows that NLOS has ended with no step
BIASED_WEIGHT = 0.25  # since the bias is only roughly constant


class Segment(NamedTuple):
    series: int
    intervals: slice
    bias: float  # m


def screened(problem: Problem, fit: Fit) -> RangeBins:
    """The raw bins, less the biases that this fit shows."""
    bins = without_nlos(problem, fit)
    excluded = _disagreeing(problem.with_ranges(bins), fit)
    return bins._replace(weight=bins.weight * ~np.isin(bins.slots, excluded).any(1))


def biased_at_end(problem: Problem) -> list[str]:
    """The anchors that a filter should start by leaving out."""
    bins = problem.bins
    last = (bins.interval == len(problem.durations) - 1) & (bins.bias > 0)
    return [problem.anchors[slot] for slot in np.unique(bins.slot[last])] + excluded(problem)


def excluded(problem: Problem) -> list[str]:
    """By the search, beyond what the filter had excluded."""
    dropped = (problem.raw_bins.weight > 0) & ~problem.heard
    slots = np.unique(problem.bins.slot[dropped])
    if problem.listens:  # not an anchor that has only lost its pair with one of those
        slots = np.setdiff1d(problem.bins.slots[dropped], problem.bins.slots[~dropped])
    return [problem.anchors[slot] for slot in slots]


def misfits(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    """Each anchor's median residual in standard deviations, or 0 for one that was barely heard;
    and the same of its last few."""
    error, sigma, *_ = range_residual(problem, fit)
    sizes = np.abs(error / np.hypot(sigma, MULTIPATH / 2))[:, 0] * np.sqrt(problem.bins.weight)
    (overall, latest), slots = np.zeros((2, len(problem.anchors))), problem.bins.slots
    for slot in np.flatnonzero(problem.counts >= SIDE):
        own = sizes[problem.heard & (slots == slot).any(1)]
        # Half of a sound anchor's differences may be with one that is at fault.
        overall[slot] = np.sort(own)[len(own) // (2 * slots.shape[1])]
        latest[slot] = np.sort(own[-SIDE:])[SIDE // 2]
    return overall, latest


def _disagreeing(problem: Problem, fit: Fit) -> Array:
    """The mapped anchors that fit far worse than most. If over a quarter do, the map is wrong."""
    count = len(problem.prior.anchors)
    if count < 4 or not problem.model.config["range.screen"]:
        return np.zeros(0, int)
    offsets = fit.landmarks[:count, 3] - problem.prior.belief.landmarks[:, 3]
    sizes = misfits(problem, fit)[0][:count]
    sizes += np.abs(offsets - np.median(offsets)) / MULTIPATH * (problem.counts[:count] > 0)
    worst = np.argsort(-sizes)[: count // 4]
    return worst[sizes[worst] > DISAGREES * max(1.0, 1.5 * float(np.median(sizes)))]


def without_nlos(problem: Problem, fit: Fit) -> RangeBins:
    raw, problem = problem.raw_bins, problem.with_ranges(problem.raw_bins)
    if problem.listens or not problem.model.config["range.screen"]:  # a difference steps both ways
        return raw
    heard = raw.by_series(raw.samples) > 0
    excess = raw.by_series(-range_residual(problem, fit).error[:, 0])
    segments, stepping = list[Segment](), np.zeros(heard.shape, bool)
    for series, steps in _steps(excess, heard):
        if _fits_elsewhere(problem, fit, int(raw.slot[raw.series == series][0])):
            continue
        segments += _segments(series, steps, excess[:, series], heard[:, series])
        for interval, _ in steps:
            stepping[max(interval - 1, 0) : interval + 2, series] = True
    if not stepping.any():
        return raw
    for _ in range(2):
        segments = _refitted(problem.with_ranges(_less(raw, segments, stepping)), fit, segments)
        clear = [segment for segment in segments if segment.bias > LEAST_BIAS]
        if len(clear) == len(segments):
            break
        segments = clear
    return _less(raw, segments, stepping)


def _fits_elsewhere(problem: Problem, fit: Fit, slot: int) -> bool:
    """A step in the residual is not NLOS if moving the new anchor removes it. One on the wrong
    side makes a step where the path turns, and to mend its ranges would keep it there."""
    if not (problem.prior.start_known and problem.unknown[slot]):
        return False
    seen = sightings(problem, fit)[problem.bins.slot == slot]
    found = place(problem.model, seen, 2, problem.model.likely_height(fit.calibration[-1]))
    way = np.linalg.norm(found.position - fit.landmarks[slot, :3])
    return bool(way > 2 * USABLE_SPREAD and found.misfit < PATH_SIGMA)


def _running_median(values: Array, length: int) -> Array:
    ordered = np.sort(sliding_window_view(values, length))
    return (ordered[:, length // 2] + ordered[:, (length - 1) // 2]) / 2


def _steps(excess: Array, heard: Array) -> Iterator[tuple[int, list[tuple[int, float]]]]:
    """For each series that has any: their intervals and sizes."""
    changes = {}
    for series in np.flatnonzero(heard.sum(0) > 4 * SIDE).tolist():
        intervals = np.flatnonzero(heard[:, series])
        values = excess[intervals, series]
        levels = _running_median(values, SIDE)
        lasting = levels[SIDE + 1 :] - levels[: -SIDE - 1]
        sudden = (values[2:] - values[:-2])[SIDE - 1 : 1 - SIDE]
        # At speed, the residuals of a misplaced anchor climb as fast as a step, but keep climbing.
        slopes = np.diff(values)
        trend = _running_median(np.r_[slopes[1], slopes, slopes[-2]], 2 * SIDE + 2)
        abrupt = np.sign(sudden) * 2 * trend < np.abs(sudden) / 2
        unbroken = intervals[2 * SIDE :] - intervals[: -2 * SIDE] <= 4 * SIDE
        changes[series] = intervals[SIDE:-SIDE], lasting * unbroken, sudden * abrupt
    if not changes:
        return
    usual = 1.4826 * np.median(np.abs(np.concatenate([row[1] for row in changes.values()])))
    least = max(LEAST_BIAS, 5 * usual)
    for series, (intervals, lasting, sudden) in changes.items():
        over = np.flatnonzero((np.abs(lasting) > least) & (np.sign(lasting) * sudden > least))
        if len(over):
            breaks = (np.diff(over) > 1) | (np.diff(np.sign(lasting[over])) != 0)
            peaks = (run[np.abs(sudden[run]).argmax()]
                     for run in np.split(over, np.flatnonzero(breaks) + 1))
            yield series, [(int(intervals[peak]), float(sudden[peak])) for peak in peaks]


def _segments(series: int, steps: list[tuple[int, float]], excess: Array,
              heard: Array) -> list[Segment]:
    """Those that may be NLOS, with the biases that the steps alone suggest."""
    cuts, biases = [0, *(interval for interval, _ in steps), len(heard)], [max(0.0, -steps[0][1])]
    for _, size in steps:
        biases.append(biases[-1] + size if biases[-1] + size > LEAST_BIAS else 0.0)
    # NLOS may end with no step. So end the last segment where the fit no longer shows it.
    intervals = cuts[-2] + np.flatnonzero(heard[cuts[-2] :])
    if len(intervals) > FADING:
        shown = _running_median(excess[intervals], FADING // 2)
        cuts[-1] = int(intervals[: len(shown)][shown < biases[-1] / 2].min(initial=len(heard)))
    return [Segment(series, slice(start, stop), bias)
            for start, stop, bias in zip(cuts, cuts[1:], biases, strict=False) if bias]


def _less(raw: RangeBins, segments: list[Segment], stepping: Array) -> RangeBins:
    """A bin in which the bias is `stepping` holds ranges from both sides of the step."""
    biases = np.zeros(stepping.shape)
    for series, intervals, bias in segments:
        biases[intervals, series] = bias
    weights = np.where(stepping, BIASED_WEIGHT**2, np.where(biases > 0, BIASED_WEIGHT, 1.0))
    rows = raw.rows.copy()
    rows[:, DISTANCE] -= raw.from_series(biases)
    return raw._replace(rows=rows, bias=raw.from_series(biases),
                        weight=raw.weight * raw.from_series(weights))


def _refitted(problem: Problem, fit: Fit, segments: list[Segment]) -> list[Segment]:
    """One step of the whole fit, with each bias as one more unknown. The steps alone come out too
    small, since the path and the anchor have bent to meet them."""
    if not segments:
        return segments
    bins, structure, model = problem.bins, problem.structure, Linearisation(problem, fit)
    point = model.origin()
    jacobian, rows = model.jacobian(point), structure.rows["range"][:, 0]
    by_offset = jacobian.blocks[..., structure.columns[OFFSET]].ravel()[rows]
    by_biases = np.zeros((structure.intervals * structure.height, len(segments)))
    for index, (series, intervals, _) in enumerate(segments):
        within = (intervals.start <= bins.interval) & (bins.interval < intervals.stop)
        by_biases[rows, index] = by_offset * (within & (bins.series == series))
    reduced, size = model.eliminate(point, jacobian.with_columns(by_biases)).reduced, structure.size
    coupling = reduced[:size, size:]
    left = reduced[size:, size:] - coupling.T @ inverse(reduced[:size, :size]) @ coupling
    changes = np.linalg.solve(left[1:, 1:] + np.eye(len(segments)) / USUAL_BIAS**2, -left[1:, 0])
    return [segment._replace(bias=segment.bias + change)
            for segment, change in zip(segments, changes.tolist(), strict=True)]
