"""Reduces a batch to one robust average for each keyframe and each tag and anchor, or stream."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..filters.step import AGE, BLOCKED, DISTANCE, FALL, POINT, TAG, WEIGHT
from ..geometry import Array
from .window import Batch

NEIGHBOURS = 3  # on each side, for the running median
SPIKE = 3.5  # standard deviations from it
BLOCKED_WEIGHT = 1e-6
RANGE_RATE = 2.0  # m/s allowed on top, for sparse ranges


class Cells(NamedTuple):
    """Arrays of shape (links, most heard in one link), padded with zero weight."""

    slot: Array  # of the anchor
    series: Array  # one number for each pair of anchor and tag
    distance: Array
    weight: Array  # inverse variance
    age: Array
    fall: Array
    point: Array
    blocked: Array
    excess: Array  # m that an obstruction added, and that has been taken off

    def by_anchor(self, values: Array, count: int) -> Array:
        """Summed into (anchors, links)."""
        links = len(self.slot)
        index = self.slot * links + np.arange(links)[:, None]
        return np.bincount(index.ravel(), values.ravel(), count * links).reshape(count, links)

    def by_series(self, values: Array) -> Array:
        """Spread out to (links, series), with zero where nothing was heard."""
        table = np.zeros((len(self.slot), self.series.max(initial=0) + 1))
        link, column = np.nonzero(self.weight)
        table[link, self.series[link, column]] = values[link, column]
        return table

    def from_series(self, table: Array) -> Array:
        return np.take_along_axis(table, self.series, 1)


def means(rows: Array, groups: Array) -> tuple[Array, Array]:
    """The groups that occur, and for each the weighted mean row, with the sum of the weights."""
    found, index = np.unique(groups, return_inverse=True)
    total = np.bincount(index, rows[:, WEIGHT], len(found))
    mean = np.stack([np.bincount(index, column * rows[:, WEIGHT], len(found)) / total
                     for column in rows.T], 1)
    mean[:, WEIGHT] = total
    return found, mean


def _steady(times: Array, distances: Array, sigma: float) -> Array:
    """Which of one anchor's ranges are no spikes. Needs no map, so it cannot favour one."""
    if len(distances) <= 2 * NEIGHBOURS:
        return np.ones(len(distances), bool)
    padded = np.pad(distances, NEIGHBOURS, "edge")
    departure = np.abs(distances - np.median(sliding_window_view(padded, 2 * NEIGHBOURS + 1), 1))
    sigma = max(sigma, np.median(np.abs(np.diff(distances, 2))) / 1.65)
    return departure < np.hypot(SPIKE * sigma, RANGE_RATE * np.gradient(times))


def average(batch: Batch, anchors: list[str], sigma: float, blocked: bool = False) -> Cells:
    """Ranges that the filter left out count for next to nothing, but their leaps still show.
    With `blocked`, only those count."""
    slot_of = {anchor: slot for slot, anchor in enumerate(anchors)}
    slots = np.array([slot_of.get(anchor, -1) for anchor in batch.anchors], int)
    wanted = (slots >= 0) & (batch.ranges[:, BLOCKED] >= blocked)
    ranges, links = batch.ranges[wanted], batch.range_links[wanted]
    ranges[ranges[:, BLOCKED] > blocked, WEIGHT] *= BLOCKED_WEIGHT
    tags = int(ranges[:, TAG].max(initial=0)) + 1
    series, count = slots[wanted] * tags + ranges[:, TAG].astype(int), tags * len(anchors) + 1
    times = np.cumsum(batch.links.duration)[links] - ranges[:, AGE]
    steady = np.ones(len(ranges), bool)
    for one in np.unique(series):
        rows = np.flatnonzero(series == one)
        rows = rows[np.argsort(times[rows], kind="stable")]
        steady[rows] = _steady(times[rows], ranges[rows, DISTANCE], sigma)

    found, mean = means(ranges[steady], (links * count + series)[steady])
    link, series = np.divmod(found, count)
    column = np.arange(len(link)) - np.searchsorted(link, link)
    table = np.zeros((len(batch.links.duration), column.max(initial=0) + 1, ranges.shape[1]))
    table[link, column] = mean
    padded = np.zeros(table.shape[:2], int)
    padded[link, column] = series
    return Cells(padded // tags, padded, table[..., DISTANCE].copy(), table[..., WEIGHT] / sigma**2,
                 table[..., AGE].copy(), table[..., FALL].copy(), table[..., POINT].copy(),
                 table[..., BLOCKED] > blocked + 0.5, np.zeros(padded.shape))
