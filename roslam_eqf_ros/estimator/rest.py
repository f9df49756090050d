"""Tells rest from motion. An IMU cannot tell rest from a steady cruise, so ranges must agree."""

import math
from collections import deque

import numpy as np

from ..factors.odometry import YAW_RATE
from ..factors.rest import RESTING_SPEED
from ..filters.step import AGE, DISTANCE, TAG, VALUES, WEIGHT, Step
from ..geometry import Array

RECENT = 0.3  # s of IMU data that is compared with the whole stretch
MIN_REST = 1.0  # s; a shorter lull is common in any motion
MAX_GYRO_BIAS = 0.2  # rad/s; a larger reading is a turn
# m/s, in the air and on wheels. Rest is declared once the ranges would have shown this speed.
SLOWEST_CRUISE = 0.3, 0.1
HOVER_STEPS = 20  # about 2 s, in which a position controller makes several corrections
# The variance of the steps' means over what the noise within a step explains. It is 1 for white
# noise; the margin is for the IMU's own low-pass filter.
MAX_VARIANCE_RATIO = 4.0


class RestDetector:
    def __init__(self, wheeled: bool, can_fly: bool) -> None:
        self._slowest, self._can_fly = SLOWEST_CRUISE[wheeled], can_fly
        self._has_turned = False
        self._recent: deque[tuple[float, Array]] = deque()
        self._samples: deque[Array] = deque(maxlen=HOVER_STEPS)
        self.restart()

    def restart(self) -> None:
        self._duration, self._total = 0.0, np.zeros(6)
        self._sums: dict[tuple, list[float]] = {}
        self._samples.clear()

    def update(self, step: Step, samples: Array, range_sigma: float, is_trusted: bool) -> float:
        """For how long the vehicle has been still, or 0 unless that is beyond doubt.

        `samples` are the step's IMU readings. A vehicle could be hovering if the output
        `is_trusted`, or if it has moved since it was switched on.
        """
        is_turning = math.hypot(*step.raw[:3]) > MAX_GYRO_BIAS
        self._has_turned |= is_turning
        may_hover = self._can_fly and (is_trusted or self._has_turned)
        if self._imu_changes(step) or is_turning or _wheels_turn(step):
            self.restart()
            return 0.0
        self._collect(step)
        self._samples.append(samples)
        if self._duration < MIN_REST or not self._ranges_steady(range_sigma):
            return 0.0
        if may_hover and len(self._samples) < HOVER_STEPS:
            return 0.0
        if may_hover and self._sways():
            self.restart()
        return self._duration

    def _imu_changes(self, step: Step) -> bool:
        """Whether the latest readings differ from those of the whole stretch."""
        duration, noise = step.preintegration.duration, step.preintegration.covariance
        reading = duration * step.raw
        self._recent.append((duration, reading))
        span = sum(length for length, _ in self._recent)
        if span > RECENT + self._recent[0][0]:
            span -= self._recent.popleft()[0]
        self._duration, self._total = self._duration + duration, self._total + reading
        recent = sum((value for _, value in self._recent), np.zeros(6)) / span
        change = (recent - self._total / self._duration).tolist()
        rate_sigma, force_sigma = (math.sqrt(noise[k, k] / (duration * RECENT)) for k in (0, 3))
        return (math.hypot(*change[:3]) > max(0.008, 3 * rate_sigma)
                or math.hypot(*change[3:]) > max(0.08, 4 * force_sigma))

    def _sways(self) -> bool:
        """An F-test for the small corrections that keep a hover on its spot.

        They are far below any fixed threshold. But to take a hover for rest would pin the
        estimate, and the controller would then let the vehicle drift away. A slow turn on the
        spot would also pass for the gyroscope's bias.
        """
        between = np.var([samples.mean(0) for samples in self._samples], 0, ddof=1)
        within = np.mean([samples.var(0, ddof=1) / len(samples) for samples in self._samples], 0)
        by_sensor = (between - MAX_VARIANCE_RATIO * within).reshape(2, 3).sum(1)
        return bool(by_sensor.max() > 1e-12)  # rounding, in a simulator with no noise

    def _collect(self, step: Step) -> None:
        rows = step.ranges.tolist()
        series: list[tuple] = list(zip(step.anchors, step.ranges[:, TAG].tolist(), strict=True))
        for pair, table in step.differences().items():  # which are steady where ranges are
            series += [pair] * len(table)
            rows += table.tolist()
        for key, row in zip(series, rows, strict=True):
            t, y, w = self._duration - row[AGE], row[DISTANCE], row[WEIGHT]
            sums = self._sums.setdefault(key, [0.0] * 6)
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


def _wheels_turn(step: Step) -> bool:
    odometry = step.readings.get(("odometry",))
    if odometry is None:
        return False
    return bool(np.abs(odometry[:, VALUES:YAW_RATE].mean(0)).max() > RESTING_SPEED)
