"""Odometry that drives the estimate also says which way is up, as an accelerometer would."""

import numpy as np

from ..geometry import Array, so3
from .base import Residual, Sensor, Settings, State

TILT_SIGMA = 0.01  # rad


class Upright(Sensor):
    name = "upright"
    memory = 5.0

    def __init__(self, config: Settings) -> None:
        self.active = config["motion.source"] == "odometry"

    def residual(self, at: State, rows: Array) -> Residual:
        up = so3.rotate(at.rotation, at.links.raw[:, 3:])
        sigma = TILT_SIGMA * np.sqrt(self.memory / at.links.duration)[:, None]
        return Residual(up[:, :2], sigma, {"attitude": -so3.skew(up)[:, :2]})
