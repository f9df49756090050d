"""A vehicle at rest has no velocity, and its gyroscope reads only its bias."""

import numpy as np

from ..geometry import Array
from .base import Links, Residual, Sensor, Settings, State

RESTING_SPEED, RESTING_RATE = 0.03, 0.003  # m/s and rad/s
_VELOCITY, _BIAS = np.eye(6, 3), np.eye(6, 3, -3)


class Rest(Sensor):
    name = "rest"

    def __init__(self, config: Settings) -> None:
        self.active = config["imu.detect_rest"] and config["motion.source"] == "imu"

    def applies(self, links: Links) -> Array:
        return links.still

    def residual(self, at: State, rows: Array) -> Residual:
        links = at.links
        error = np.hstack([at.velocity, at.block("gyro_bias") - links.raw[:, :3]])
        sigma = np.full(error.shape, RESTING_SPEED)
        sigma[:, 3:] = np.hypot(links.turn_sigma / links.duration, RESTING_RATE)[:, None]
        return Residual(error, sigma, {"velocity": _VELOCITY, "gyro_bias": _BIAS})
