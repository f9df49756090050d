"""What is believed before any data: about the IMU, the radios and a known map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..filters.base import CORE, Belief, landmark_rows
from ..geometry import Array
from ..parameters import Config
from ..types import Landmark

FIXED = 1e-12  # variance of a state that is switched off
HEIGHT_MEMORY = 2.0  # s over which a ground vehicle's height error stays the same


def calibration_variance(config: Config) -> Array:
    if not config["imu.estimate_bias"]:
        return np.full(9, FIXED)
    names = "imu.gyro_bias_sigma", "imu.accel_bias_sigma", "imu.accel_scale_sigma"
    return np.repeat([config[name] ** 2 for name in names], 3)


def calibration_drift(config: Config) -> Array:
    """Variance gained per second."""
    walks = config["imu.gyro_bias_walk"], config["imu.accel_bias_walk"], 0.0
    return np.repeat(walks, 3) ** 2 * config["imu.estimate_bias"]


def offset_covariance(config: Config, count: int) -> Array:
    own = config["range.offset_spread"] ** 2 + FIXED
    return config["range.offset_sigma"] ** 2 + own * np.eye(count)


class KnownMap(NamedTuple):
    """A Gaussian over the calibration and some anchors, which it ties to a frame."""

    anchors: list[str]
    calibration: Array  # (9,)
    landmarks: Array  # (n, 4)
    covariance: Array  # calibration first

    def only(self, anchors: Sequence[str]) -> "KnownMap":
        slots = np.array([self.anchors.index(anchor) for anchor in anchors], int)
        rows = np.r_[:9, landmark_rows(slots).ravel() - CORE + 9]
        covariance = self.covariance[np.ix_(rows, rows)]
        return KnownMap(list(anchors), self.calibration, self.landmarks[slots], covariance)

    def without(self, anchor: str) -> "KnownMap":
        return self.only([name for name in self.anchors if name != anchor])

    def uncalibrated(self, config: Config) -> "KnownMap":
        covariance = block_diag(np.diag(calibration_variance(config)), self.covariance[9:, 9:])
        return self._replace(calibration=np.zeros(9), covariance=covariance)


def _invertible(covariance: Array) -> Array:
    """A file may hold zeros, or a matrix that rounding has made indefinite."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * variances.clip(1e-8) @ axes.T


def map_from_landmarks(landmarks: Sequence[Landmark], config: Config) -> KnownMap:
    settled = [landmark for landmark in landmarks if landmark.state == "settled"]
    floor = config["map.survey_sigma"] ** 2 * np.eye(3)
    blocks = [
        block_diag(floor if mark.covariance is None else _invertible(mark.covariance),
                   (mark.offset_sigma or 0.0) ** 2 + FIXED)
        for mark in settled
    ]
    covariance = block_diag(np.diag(calibration_variance(config)), *blocks)
    unknown = [12 + 4 * slot for slot, mark in enumerate(settled) if mark.offset_sigma is None]
    covariance[np.ix_(unknown, unknown)] = offset_covariance(config, len(unknown))
    means = np.array([[*mark.position, mark.offset] for mark in settled], float).reshape(-1, 4)
    return KnownMap([mark.anchor for mark in settled], np.zeros(9), means, covariance)


def map_from_belief(belief: Belief, anchors: list[str], config: Config) -> KnownMap:
    """The map of a running filter. Its calibration is loosened: that may be what went wrong."""
    loose = 4 * belief.covariance[9:CORE, 9:CORE] + np.diag(calibration_variance(config)) / 100
    covariance = block_diag(loose, belief.covariance[CORE:, CORE:])
    covariance += FIXED * np.eye(len(covariance))
    return KnownMap(anchors, belief.calibration, belief.landmarks, covariance)
