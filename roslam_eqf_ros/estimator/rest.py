"""Tells rest from motion. An IMU cannot tell rest from a steady cruise, so ranges must agree."""

import math
from collections import deque

import numpy as np

from ..filters.step import AGE, DISTANCE, TAG, VALUES, WEIGHT, Step
from ..geometry import Array
from ..sensors.rest import RESTING_SPEED

RECENT = 0.3  # s of IMU data that is compared with the whole stretch
MIN_REST = 1.0  # s
MAX_GYRO_BIAS = 0.2  # rad/s
# m/s, in the air and on wheels. Rest is declared once the ranges would have shown this speed.
SLOWEST_CRUISE = 0.3, 0.1


class RestDetector:
    def __init__(self, wheeled: bool) -> None:
        self._slowest = SLOWEST_CRUISE[wheeled]
        self._recent: deque[tuple[float, Array]] = deque()
        self.restart()

    def restart(self) -> None:
        self._duration, self._total = 0.0, np.zeros(6)
        self._sums: dict[tuple[str, float], list[float]] = {}

    def update(self, step: Step, range_sigma: float) -> float:
        """For how long the vehicle has been still, or 0 unless that is beyond doubt."""
        duration, noise = step.increment.duration, step.increment.covariance
        reading = duration * step.raw
        self._recent.append((duration, reading))
        span = sum(length for length, _ in self._recent)
        if span > RECENT + self._recent[0][0]:
            span -= self._recent.popleft()[0]
        self._duration, self._total = self._duration + duration, self._total + reading
        recent = sum((value for _, value in self._recent), np.zeros(6)) / span
        change = (recent - self._total / self._duration).tolist()
        odometry = step.readings.get(("odometry",))
        if (
            (odometry is not None and np.abs(odometry[:, VALUES:].mean(0)).max() > RESTING_SPEED)
            or math.hypot(*reading[:3]) > MAX_GYRO_BIAS * duration
            or math.hypot(*change[:3])
            > max(0.008, 3 * math.sqrt(noise[0, 0] / (duration * RECENT)))
            or math.hypot(*change[3:]) > max(0.08, 4 * math.sqrt(noise[3, 3] / (duration * RECENT)))
        ):
            self.restart()
            return 0.0
        self._collect(step)
        still = self._duration >= MIN_REST and self._ranges_steady(range_sigma)
        return self._duration if still else 0.0

    def _collect(self, step: Step) -> None:
        for anchor, row in zip(step.anchors, step.ranges.tolist(), strict=True):
            t, y, w = self._duration - row[AGE], row[DISTANCE], row[WEIGHT]
            sums = self._sums.setdefault((anchor, row[TAG]), [0.0] * 6)
            for index, term in enumerate((1, t, y, t * t, t * y, y * y)):
                sums[index] += w * term

    def _ranges_steady(self, sigma: float) -> bool:
        """Fit a line to each anchor's ranges: are the slopes noise, and could a cruise show?"""
        evidence = sensitivity = 0.0
        for count, t, y, tt, ty, yy in self._sums.values():
            spread, trend = tt - t * t / count, ty - t * y / count
            if count > 2 and spread > 0:
                scatter = (yy - y * y / count - trend**2 / spread) / (count - 2)
                variance = max(sigma**2, scatter)
                # Real ranges wander, so a slope under the resting speed is no evidence.
                evidence += trend**2 / spread**2 / (variance / spread + RESTING_SPEED**2)
                sensitivity += spread / variance
        if evidence > len(self._sums) + 5 * math.sqrt(2 * len(self._sums)):
            self.restart()
            return False
        return sensitivity * self._slowest**2 / 3 > 10
