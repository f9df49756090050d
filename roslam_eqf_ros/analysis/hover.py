"""A multirotor that holds its position on the estimator's own output, so that errors feed back."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..estimator import Estimator
from ..geometry import so3
from ..parameters import Config
from ..types import Array, Landmark
from .audit import TRUSTED
from .simulation.motion import GRAVITY, smooth_step

IMU_RATE, RANGE_RATE = 100, 10  # Hz
PILOTED = 30.0  # s of flight on the truth: a climb, some turns, and then a halt
POSITION_GAIN, SPEED_GAIN = 2.0, 2.0  # 1/s² and 1/s
THRUST_LAG = 0.2  # s
GYRO_SIGMA, ACCEL_SIGMA, RANGE_SIGMA = 0.002, 0.02, 0.1  # of one sample: rad/s, m/s² and m
UP = np.array([0.0, 0.0, GRAVITY])


class Hover(NamedTuple):
    stray: float  # m; the largest true distance from the spot
    trusted: float  # share of the seconds


class Multirotor:
    """A point mass that tilts towards the acceleration that it is asked for."""

    def __init__(self) -> None:
        self.position, self.velocity, self.force = np.zeros(3), np.zeros(3), UP
        self.attitude = so3.IDENTITY

    def step(self, acceleration: Array) -> Array:
        """Advance by one IMU sample, and give the true turn rate and specific force."""
        dt, before = 1 / IMU_RATE, self.attitude
        self.force = self.force + (acceleration + UP - self.force) * dt / THRUST_LAG
        self.attitude = so3.levelling(self.force).T
        self.position = self.position + (self.velocity + (self.force - UP) * dt / 2) * dt
        self.velocity = self.velocity + (self.force - UP) * dt
        return np.r_[so3.log(before.T @ self.attitude) / dt, self.force @ self.attitude]


def _piloted_goal(t: float) -> Array:
    start, end = smooth_step(np.array([(t - 2) / 4, (t - PILOTED + 8) / 4]))
    return start * ((1 - end) * np.sin(t * np.array([0.6, 0.9, 1.1])) * [4, 3, 1] + [0, 0, 3])


def hover(config: Config, seed: int, seconds: float) -> Hover:
    """Hold one spot in still air, among eight surveyed anchors, for so long."""
    rng = np.random.default_rng(seed)
    angles = np.pi / 4 * (np.arange(8) + rng.random(8))
    anchors = np.column_stack([12 * np.cos(angles), 12 * np.sin(angles), [2, 5] * 4])
    survey = [Landmark(str(slot), place) for slot, place in enumerate(anchors)]
    estimator = Estimator(config, survey)
    bias = rng.normal(0, np.repeat([0.003, 0.05], 3))
    drone, spot = Multirotor(), np.zeros(3)
    strays, trust = [], []

    for sample in range(1, round((PILOTED + seconds) * IMU_RATE)):
        t, stamp = sample / IMU_RATE, sample * 10**9 // IMU_RATE
        if t < PILOTED or not (seen := estimator.odometry()):
            spot = _piloted_goal(t)
            wanted = POSITION_GAIN * (spot - drone.position) - SPEED_GAIN * drone.velocity
        else:  # the autopilot knows the map's axes only through the estimated attitude
            ahead = (spot - seen.position) @ Rotation.from_quat(seen.orientation).as_matrix()
            wanted = drone.attitude @ (POSITION_GAIN * ahead - SPEED_GAIN * np.array(seen.velocity))
            strays.append(np.linalg.norm(drone.position - spot))
            if sample % IMU_RATE == 0:
                trust.append(estimator.status().state in TRUSTED)
        reading = rng.normal(drone.step(wanted.clip(-4, 4)) + bias,
                             np.repeat([GYRO_SIGMA, ACCEL_SIGMA], 3)).tolist()
        estimator.add_imu(stamp, reading[:3], reading[3:])
        if sample % (IMU_RATE // RANGE_RATE) == 0:
            ranges = rng.normal(np.linalg.norm(anchors - drone.position, axis=1), RANGE_SIGMA)
            for slot, distance in enumerate(ranges.tolist()):
                estimator.add_range(stamp, str(slot), distance)
    estimator.close()
    return Hover(float(max(strays)), float(np.mean(trust)))
