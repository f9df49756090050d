"""Which rows each factor has in a window."""

from typing import NamedTuple

import numpy as np

from ..factors.base import AnchorPrior, Factor, Intervals, MotionConstraint, State
from ..filters.layout import Layout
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
    in_use: Array | None = None  # (n, dimension), unless all are


def range_term(factor: Factor, batch: Batch, bins: RangeBins) -> Term:
    return Term(factor, bins.interval, batch.intervals.take(bins.interval), bins.rows,
                bins.slots, bins.weight)


def term_of(factor: Factor, layout: Layout, batch: Batch, anchors: list[str], prior: Prior) -> Term:
    """For any factor but the ranges. `anchors` begin with those of the prior."""
    if isinstance(factor, MotionConstraint):
        interval = np.flatnonzero(factor.applies(batch.intervals))
        rows, slots = np.zeros((len(interval), 0)), np.zeros((len(interval), 0), int)
    elif isinstance(factor, AnchorPrior):
        # The prior on a mapped anchor already holds what was said of it, but a Gaussian cannot
        # hold a bound.
        slots = np.arange(len(prior.anchors), len(anchors))[:, None]
        if factor.is_bound and prior.anchors:
            belief = prior.belief
            mapped = State.of_anchors(layout, belief.calibration[None], belief.landmarks[:, None])
            bounded = factor.bounded(mapped, floor_known=not prior.uncalibrated)
            slots = np.vstack([bounded[:, None], slots])
        interval, rows = np.zeros(len(slots), int), np.zeros((len(slots), 0))
    else:
        interval, rows, slots = _mean_readings(factor, batch, anchors, prior)
    choices = {left_out: factor.in_use(left_out) for left_out in set(batch.left_out)}
    if all(map(all, choices.values())) or not len(interval):
        return Term(factor, interval, batch.intervals.take(interval), rows, slots)
    in_use = np.array([choices[batch.left_out[index]] for index in interval.tolist()])
    kept = in_use.any(1)
    return Term(factor, interval[kept], batch.intervals.take(interval[kept]), rows[kept],
                slots[kept], in_use=in_use[kept])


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
