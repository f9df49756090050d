"""A step: a preintegration, and all that was measured during it.

A step does not depend on the estimate, so the filter, the map search and a replay all use it.
A measurement keeps its own time by carrying the path from there to the step's end, so late,
early and unsynchronised ones need no rewinding.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..geometry import Array
from .preintegration import Preintegration

# Columns of every measurement. POINT is the sensor's place, as in `Preintegration.carry_back`, and
# FALL is half the age squared, kept apart so that rows can be averaged.
AGE, FALL, POINT, WEIGHT, VALUES = 0, 1, slice(2, 5), 5, 6
DISTANCE, TAG, EXCLUDED, RANGE_COLUMNS = range(VALUES, VALUES + 4)

Key = tuple[str, ...]  # a stream, then the anchors that its reading is about
TDOA = "tdoa"  # the stream that can stand in for the ranges


class Step(NamedTuple):
    stamp: int
    preintegration: Preintegration
    anchors: list[str]
    ranges: Array  # a row for each of `anchors`
    readings: Mapping[Key, Array]
    raw: Array  # the mean turn rate; then the mean force, or the up axis by odometry
    rest: float = 0.0  # s for which the vehicle has been still
    recalibrated: bool = False  # the autopilot has changed the IMU's biases
    left_out: frozenset[str] = frozenset()  # the sources that were found wrong during it
    stepped: frozenset[str] = frozenset()  # the zeros that are to be estimated afresh after it
    released: frozenset[str] = frozenset()  # the same for zeros that wander, which need no cut

    def after(self, earlier: "Step") -> "Step":
        """Both steps as one."""
        ranges = np.concatenate([_aged(earlier.ranges, self.preintegration), self.ranges])
        readings = dict(self.readings)
        for key, rows in earlier.readings.items():
            rows = _aged(rows, self.preintegration)
            readings[key] = np.concatenate([rows, readings[key]]) if key in readings else rows
        preintegration = self.preintegration.after(earlier.preintegration)
        raw, share = self.raw.copy(), earlier.preintegration.duration / preintegration.duration
        raw[:3] += share * (earlier.raw[:3] - raw[:3])
        return Step(self.stamp, preintegration, earlier.anchors + self.anchors, ranges, readings,
                    raw, self.rest, False, self.left_out | earlier.left_out,
                    self.stepped | earlier.stepped, self.released | earlier.released)

    def differences(self) -> dict[Key, Array]:
        """The readings of a tag that only listens, by their two anchors."""
        return {key[1:]: rows for key, rows in self.readings.items() if key[0] == TDOA}

    def heard(self) -> list[str]:
        """The anchors of its ranges and of its differences."""
        return self.anchors + [name for pair in self.differences() for name in pair]

    def without(self, anchors: set[str]) -> "Step":
        rows = [row for row, name in enumerate(self.anchors) if name not in anchors]
        return self._replace(anchors=[self.anchors[row] for row in rows], ranges=self.ranges[rows])


def _aged(rows: Array, preintegration: Preintegration) -> Array:
    rows = rows.copy()
    rows[:, AGE] += preintegration.duration
    rows[:, FALL] = rows[:, AGE] ** 2 / 2
    rows[:, POINT] = preintegration.carry_back(rows[:, POINT], rows[:, AGE])
    return rows
