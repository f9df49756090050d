"""Reduces a batch to one robust mean range for each interval, tag and anchor."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..filters.step import AGE, DISTANCE, EXCLUDED, TAG, WEIGHT
from ..geometry import Array
from .keyframes import Batch

NEIGHBOURS = 3  # ranges on each side, for the running median
SPIKE = 3.5  # standard deviations from that median, beyond which a range is left out
RANGE_RATE = 2.0  # m/s allowed on top, since sparse ranges differ by the motion between them


class RangeBins(NamedTuple):
    """A line for each bin, in the order of their intervals."""

    interval: Array
    slot: Array  # of the anchor
    series: Array  # one number for each pair of anchor and tag
    rows: Array  # as in `Step.ranges`
    weight: Array  # 0 where the anchor is excluded, and below 1 where it is biased
    bias: Array  # m that NLOS has added, and that has been taken off
    shape: tuple[int, int]  # the counts of anchors and of intervals
    # Only of differences: the anchor whose distance is taken off, and the filter's to the first.
    other: Array | None = None
    spans: Array | None = None

    @property
    def distance(self) -> Array:
        return self.rows[:, DISTANCE] if self.spans is None else self.spans

    @property
    def slots(self) -> Array:
        """The anchors that each names."""
        return self.slot[:, None] if self.other is None else np.c_[self.slot, self.other]

    @property
    def samples(self) -> Array:
        """The independent ranges in each."""
        return self.rows[:, WEIGHT]

    @property
    def pairs_per_anchor(self) -> float:
        """How many series of differences repeat the lasting error of one anchor."""
        if self.other is None:
            return 1.0
        return len(np.unique(self.series)) / len(np.unique(self.slot))

    def by_anchor(self, values: Array) -> Array:
        """Summed into (anchors, intervals)."""
        anchors, intervals = self.shape
        index = self.slot * intervals + self.interval
        return np.bincount(index, values, anchors * intervals).reshape(self.shape)

    def by_series(self, values: Array) -> Array:
        """Spread out to (intervals, series), with zero where nothing was heard."""
        table = np.zeros((self.shape[1], self.series.max(initial=0) + 1))
        table[self.interval, self.series] = values
        return table

    def from_series(self, table: Array) -> Array:
        return table[self.interval, self.series]


def means(rows: Array, groups: Array) -> tuple[Array, Array]:
    """The groups that occur, and for each the weighted mean row, with the sum of the weights."""
    found, index = np.unique(groups, return_inverse=True)
    total = np.bincount(index, rows[:, WEIGHT], len(found))
    mean = np.stack([np.bincount(index, column * rows[:, WEIGHT], len(found)) / total
                     for column in rows.T], 1)
    mean[:, WEIGHT] = total
    return found, mean


def no_spikes(times: Array, distances: Array, sigma: float) -> Array:
    """Of one anchor's ranges. This needs no map, so it cannot favour one."""
    if len(distances) <= 2 * NEIGHBOURS:
        return np.ones(len(distances), bool)
    padded = np.pad(distances, NEIGHBOURS, "edge")
    medians = np.sort(sliding_window_view(padded, 2 * NEIGHBOURS + 1))[:, NEIGHBOURS]
    # For white noise, the median size of a second difference is 1.65 standard deviations.
    sigma = max(sigma, np.median(np.abs(np.diff(distances, 2))) / 1.65)
    return np.abs(distances - medians) < np.hypot(SPIKE * sigma, RANGE_RATE * np.gradient(times))


def bin_ranges(batch: Batch, anchors: list[str], sigma: float) -> RangeBins:
    """Ranges that the filter excluded make a bin, of no weight, only where there are no others."""
    slot_of = {anchor: slot for slot, anchor in enumerate(anchors)}
    slots = np.array([slot_of.get(anchor, -1) for anchor in batch.anchors], int)
    ranges, intervals = batch.ranges[slots >= 0], batch.range_intervals[slots >= 0]
    tags = int(ranges[:, TAG].max(initial=0)) + 1
    series = slots[slots >= 0] * tags + ranges[:, TAG].astype(int)
    times = np.cumsum(batch.intervals.duration)[intervals] - ranges[:, AGE]
    kept = np.ones(len(ranges), bool)
    for one in np.unique(series):
        rows = np.flatnonzero(series == one)
        rows = rows[np.argsort(times[rows], kind="stable")]
        kept[rows] = no_spikes(times[rows], ranges[rows, DISTANCE], sigma)

    stride = tags * len(anchors) + 1
    groups, excluded = intervals * stride + series, ranges[:, EXCLUDED] > 0
    kept &= ~(excluded & np.isin(groups, groups[kept & ~excluded]))
    found, mean = means(ranges[kept], groups[kept])
    interval, series = np.divmod(found, stride)
    return RangeBins(interval, series // tags, series, mean, 1.0 * (mean[:, EXCLUDED] < 0.5),
                     np.zeros(len(found)), (len(anchors), len(batch.intervals.duration)))
