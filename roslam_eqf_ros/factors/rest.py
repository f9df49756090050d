"""A vehicle at rest has no velocity, and its gyroscope reads only its bias."""

from collections.abc import Container

import numpy as np

from ..geometry import Array
from .base import Intervals, MotionConstraint, Residual, Settings, State
from .no_slip import UPWARDS

RESTING_SPEED, RESTING_RATE = 0.03, 0.003  # m/s and rad/s
_VELOCITY, _BIAS = np.eye(6, 3), np.eye(6, 3, -3)


class Rest(MotionConstraint):
    name, dimension = "rest", 6

    def __init__(self, config: Settings) -> None:
        self.active = config["imu.detect_rest"] and config["motion.source"] == "imu"

    def applies(self, intervals: Intervals) -> Array:
        return intervals.still

    def in_use(self, left_out: Container[str]) -> tuple[bool, ...]:
        """A steady lift feels like rest."""
        return (UPWARDS.name not in left_out,) * self.dimension

    def residual(self, at: State, rows: Array) -> Residual:
        intervals = at.intervals
        error = np.hstack([at.velocity, at.block("gyro_bias") - intervals.raw[:, :3]])
        sigma = np.full(error.shape, RESTING_SPEED)
        sigma[:, 3:] = np.hypot(intervals.turn_sigma / intervals.duration, RESTING_RATE)[:, None]
        return Residual(error, sigma, {"velocity": _VELOCITY, "gyro_bias": _BIAS})
