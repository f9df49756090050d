"""A step: an increment, and all that was measured during it.

A step does not depend on the estimate, so the filter, the map search and a replay all use it.
A measurement keeps its own time by carrying the path from there to the step's end, so late,
early and unsynchronised ones need no rewinding.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..geometry import Array
from .increment import Increment

# Columns of every measurement. POINT is the sensor's place, as in `Increment.carry_back`, and
# FALL is half the age squared, kept apart so that rows can be averaged.
AGE, FALL, POINT, WEIGHT, VALUES = 0, 1, slice(2, 5), 5, 6
DISTANCE, TAG, BLOCKED, RANGE_COLUMNS = range(VALUES, VALUES + 4)

Key = tuple[str, ...]  # a stream, then the anchors that its reading is about


class Step(NamedTuple):
    stamp: int
    increment: Increment
    anchors: list[str]
    ranges: Array  # a row for each of `anchors`
    readings: Mapping[Key, Array]
    raw: Array  # the mean turn rate; then the mean force, or the up axis by odometry
    rest: float = 0.0  # s for which the vehicle has been still

    def after(self, earlier: "Step") -> "Step":
        """Both steps as one."""
        ranges = np.concatenate([_aged(earlier.ranges, self.increment), self.ranges])
        readings = dict(self.readings)
        for key, rows in earlier.readings.items():
            rows = _aged(rows, self.increment)
            readings[key] = np.concatenate([rows, readings[key]]) if key in readings else rows
        increment = self.increment.after(earlier.increment)
        raw, share = self.raw.copy(), earlier.increment.duration / increment.duration
        raw[:3] += share * (earlier.raw[:3] - raw[:3])
        return Step(self.stamp, increment, earlier.anchors + self.anchors, ranges, readings, raw,
                    self.rest)

    def without(self, anchors: set[str]) -> "Step":
        rows = [row for row, name in enumerate(self.anchors) if name not in anchors]
        return self._replace(anchors=[self.anchors[row] for row in rows], ranges=self.ranges[rows])


def _aged(rows: Array, increment: Increment) -> Array:
    rows = rows.copy()
    rows[:, AGE] += increment.duration
    rows[:, FALL] = rows[:, AGE] ** 2 / 2
    rows[:, POINT] = increment.carry_back(rows[:, POINT], rows[:, AGE])
    return rows
