"""Which rows each factor has in a window."""

from typing import NamedTuple

import numpy as np

from ..factors.base import AnchorPrior, Factor, Intervals, MotionConstraint
from ..geometry import Array
from .fit import Prior
from .keyframes import Batch
from .range_bins import RangeBins, means


class Term(NamedTuple):
    """The rows of one factor."""

    factor: Factor
    interval: Array  # of each row
    intervals: Intervals
    rows: Array
    slots: Array  # (n, ids): the anchors that each row names
    weight: Array | float = 1.0  # on top of the residual's own


def range_term(factor: Factor, batch: Batch, bins: RangeBins) -> Term:
    return Term(factor, bins.interval, batch.intervals.take(bins.interval), bins.rows,
                bins.slot[:, None], bins.weight)


def term_of(factor: Factor, batch: Batch, anchors: list[str], prior: Prior) -> Term:
    """For any factor but the ranges. `anchors` begin with those of the prior."""
    if isinstance(factor, MotionConstraint):
        interval = np.flatnonzero(factor.applies(batch.intervals))
        rows, slots = np.zeros((len(interval), 0)), np.zeros((len(interval), 0), int)
    elif isinstance(factor, AnchorPrior):
        # The prior on a mapped anchor already holds what was said of it, but a Gaussian cannot
        # hold a bound. A loaded map is taken as it is.
        first = 0 if factor.is_bound and not prior.uncalibrated else len(prior.anchors)
        slots = np.arange(first, len(anchors))[:, None]
        interval, rows = np.zeros(len(slots), int), np.zeros((len(slots), 0))
    else:
        interval, rows, slots = _mean_readings(factor, batch, anchors, prior)
    return Term(factor, interval, batch.intervals.take(interval), rows, slots)


def _mean_readings(factor: Factor, batch: Batch, anchors: list[str],
                   prior: Prior) -> tuple[Array, Array, Array]:
    parts = []
    for (name, *ids), (rows, interval) in batch.readings.items():
        if name != factor.name or not set(ids) <= set(anchors):
            continue
        if not factor.on_path:  # nothing moves, so the error is the same at all times
            if frozenset(ids) in prior.counted_pairs:
                continue
            interval = np.zeros_like(interval)
        interval, rows = means(rows, interval)
        slots = np.array([anchors.index(one) for one in ids], int)
        parts.append((interval, rows, np.tile(slots, (len(interval), 1))))
    if not parts:
        return np.zeros(0, int), np.zeros((0, 0)), np.zeros((0, 0), int)
    interval, rows, slots = map(np.concatenate, zip(*parts, strict=True))
    return interval, rows, slots
