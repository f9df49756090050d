"""Reduces the ranges of a batch to one robust average per keyframe, tag and anchor."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...geometry import Array
from ..steps import AGE, DISTANCE, POINT, TAG, WEIGHT
from .window import Batch

NEIGHBOURS = 3  # on each side, for the running median
SPIKE = 3.5  # standard deviations from it
RANGE_RATE = 2.0  # m/s allowed on top, for sparse ranges


class Averages(NamedTuple):
    """Arrays of shape (links, tags, anchors, ...), with zero weight where nothing was heard."""

    distance: Array
    weight: Array  # inverse variance
    age: Array
    age_squared: Array
    point: Array


def _steady(times: Array, distances: Array, sigma: float) -> Array:
    """Which of one anchor's ranges are no spikes. Needs no map, so it cannot favour one."""
    if len(distances) <= 2 * NEIGHBOURS:
        return np.ones(len(distances), bool)
    padded = np.pad(distances, NEIGHBOURS, "edge")
    departure = np.abs(distances - np.median(sliding_window_view(padded, 2 * NEIGHBOURS + 1), 1))
    sigma = max(sigma, np.median(np.abs(np.diff(distances, 2))) / 1.65)
    return departure < np.hypot(SPIKE * sigma, RANGE_RATE * np.gradient(times))


def average(batch: Batch, anchors: list[str], sigma: float) -> Averages:
    slot_of = {anchor: slot for slot, anchor in enumerate(anchors)}
    slots = np.array([slot_of.get(anchor, -1) for anchor in batch.anchors], int)
    ranges, tags = batch.ranges, batch.ranges[:, TAG].astype(int)
    times = np.cumsum(batch.increments.duration)[batch.links] - ranges[:, AGE]
    weights = np.zeros(len(ranges))
    for slot in range(len(anchors)):
        rows = np.flatnonzero(slots == slot)
        rows = rows[np.argsort(times[rows], kind="stable")]
        weights[rows] = ranges[rows, WEIGHT] * _steady(times[rows], ranges[rows, DISTANCE], sigma)

    shape = len(batch.still), tags.max(initial=0) + 1, len(anchors)
    cells = np.ravel_multi_index((batch.links, tags, slots.clip(0)), shape)

    def total(values: Array | float) -> Array:
        return np.bincount(cells, weights * values, np.prod(shape)).reshape(shape)

    count = total(1.0)
    distance, age, age_squared, *point = (
        total(values) / np.maximum(count, 1e-9)
        for values in (
            ranges[:, DISTANCE],
            ranges[:, AGE],
            ranges[:, AGE] ** 2,
            *ranges[:, POINT].T,
        )
    )
    return Averages(distance, count / sigma**2, age, age_squared, np.stack(point, -1))
