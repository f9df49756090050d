"""Odometry that drives the estimate also says which way is up, as an accelerometer would."""

from ..geometry import Array, so3
from .base import MotionConstraint, Residual, Settings, State

TILT_SIGMA = 0.01  # rad


class Upright(MotionConstraint):
    name, dimension, memory = "upright", 2, 5.0

    def __init__(self, config: Settings) -> None:
        self.active = config["motion.source"] == "odometry"

    def residual(self, at: State, rows: Array) -> Residual:
        up = so3.rotate(at.rotation, at.intervals.raw[:, 3:])
        return Residual(up[:, :2], TILT_SIGMA, {"attitude": -so3.skew(up)[:, :2]},
                        at.intervals.duration / self.memory)
