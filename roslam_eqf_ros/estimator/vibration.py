"""Measures from the IMU's own samples how much noise is left of vibration once it is integrated.

White noise all stays, while a motor's tone averages out. The jitter from sample to sample holds
both. The jitter of the steps' means holds the white noise and the quickest of the true motion.
So each is an upper bound, and the lesser one counts.
"""

import math
from collections import deque

import numpy as np

from ..geometry import Array

MEMORY = 5.0  # s over which the two are compared
FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])  # leaves little of a smooth motion
_BY_SENSOR = np.repeat(np.eye(2), 3, 0) / 3  # the mean of each one's axes


class Vibration:
    def __init__(self) -> None:
        self._means: deque[Array] = deque(maxlen=len(FOURTH_DIFFERENCE))
        self._rates: deque[float] = deque(maxlen=len(FOURTH_DIFFERENCE))  # of those steps
        self._of_samples = self._of_steps = np.full(2, 1e-20)

    def add(self, samples: Array, duration: float) -> tuple[float, float]:
        """The squared noise densities of gyroscope and accelerometer in this step."""
        changes, count = samples[1:] - samples[:-1], len(samples) - 1
        jitter = (changes * changes).sum(0).dot(_BY_SENSOR) * (duration / 2 / count**2)
        self._means.append(samples[1:].sum(0) / count)
        self._rates.append(1 / duration)
        if len(self._means) == len(FOURTH_DIFFERENCE):
            of_steps = (FOURTH_DIFFERENCE.dot(self._means) ** 2).dot(_BY_SENSOR)
            of_steps /= (FOURTH_DIFFERENCE**2).dot(self._rates)
            keep = math.exp(-duration / MEMORY)
            self._of_samples = keep * self._of_samples + jitter
            self._of_steps = keep * self._of_steps + of_steps
        # As a share of this step's jitter, so that the noise follows a knock at once.
        gyro, accel = (jitter * np.minimum(self._of_steps / self._of_samples, 1)).tolist()
        return gyro, accel
