"""Corrections that come from how the vehicle moves, not from a sensor."""

import numpy as np

from ..filters.base import RangeFilter, parallax
from ..parameters import Config
from . import priors, rest
from .steps import Step

MAX_SURPRISE = 25.0  # chi-square with six degrees of freedom


def apply_rest(state: RangeFilter, step: Step, config: Config, insist: bool) -> bool:
    """Zero velocity and zero turn rate. Says False if the filter knows better."""
    matrix = np.zeros((6, len(state.covariance)))
    matrix[range(6), (3, 4, 5, 9, 10, 11)] = 1
    drift = rest.mean_reading(step)[:3] - state.calibration[:3]
    innovation = np.concatenate([-state.pose[:3, 3], drift])
    rate_variance = config["imu.gyro_noise"] ** 2 / step.increment.duration + rest.RATE_SIGMA**2
    variance = np.repeat([rest.SPEED_SIGMA**2, rate_variance], 3)
    prediction = state.compare(matrix, innovation)
    total = prediction.covariance + np.diag(variance)
    if not insist and innovation @ np.linalg.solve(total, innovation) > MAX_SURPRISE:
        return False
    state.correct(prediction, variance)
    return True


def apply_height(state: RangeFilter, step: Step, config: Config, height: float) -> None:
    """A ground vehicle stays near one height."""
    matrix = np.zeros((1, len(state.covariance)))
    matrix[0, :9] = -parallax(state.pose[None, :3, 4])[0, 2]
    variance = config["motion.height_sigma"] ** 2 * priors.HEIGHT_MEMORY / step.increment.duration
    state.correct(state.compare(matrix, height - state.pose[2:3, 4]), np.array([variance]))
