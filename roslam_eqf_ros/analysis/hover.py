"""A multirotor that holds its position on the estimator's own output, so that errors feed back."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..estimator import Estimator
from ..geometry import so3
from ..parameters import Config
from ..types import Array, Landmark, Odometry
from .audit import DEVIATIONS, FAR, FAR_ANGLE, TRUSTED
from .simulation.aids import wandering
from .simulation.motion import GRAVITY, smooth_step

IMU_RATE, RANGE_RATE = 100, 10  # Hz
PILOTED = 30.0  # s of flight on the truth: a climb, some turns, and then a halt
AIRBORNE = 5.0  # s, from which the wind moves it
POSITION_GAIN, SPEED_GAIN = 2.0, 2.0  # 1/s² and 1/s
THRUST_LAG = 0.2  # s
RANGE_SIGMA = 0.1  # m
GUST_TIME = 1.0  # s for which a gust lasts
OUTAGE_ONSET = 20.0  # s into the hover
FLOWN_AWAY = 10.0  # m from the spot, at which a flight ends
UP = np.array([0.0, 0.0, GRAVITY])


class Conditions(NamedTuple):
    gyro_sigma: float = 0.002  # rad/s, of one sample
    accel_sigma: float = 0.02  # m/s², of one sample
    gusts: float = 0.0  # m/s², the deviation of the wind's push on each axis
    warming: float = 0.0  # rad/s², at which the gyroscope's z bias drifts during the hover
    outage: float = 0.0  # s with no ranges


CASES = {
    "calm": Conditions(),
    "shaking": Conditions(gyro_sigma=0.02, accel_sigma=0.4),
    "gusts": Conditions(gusts=0.42),
    "warming": Conditions(warming=np.radians(0.1) / 300),
    "outage": Conditions(gusts=0.42, outage=12),
}


class Hover(NamedTuple):
    stray: float  # m; the largest true distance from the spot
    trusted: float  # share of the seconds
    error: float  # m, the RMSE of the estimated position
    attitude: float  # rad, the largest error of the estimated one
    lies: int  # seconds, as in `audit` but with no alignment


class Multirotor:
    """A point mass that tilts towards the acceleration that it is asked for."""

    def __init__(self) -> None:
        self.position, self.velocity, self.force = np.zeros(3), np.zeros(3), UP
        self.attitude = so3.IDENTITY

    def step(self, acceleration: Array, wind: Array) -> Array:
        """Advance by one IMU sample, and give the true turn rate and specific force."""
        dt, before = 1 / IMU_RATE, self.attitude
        self.force = self.force + (acceleration + UP - self.force) * dt / THRUST_LAG
        self.attitude = so3.levelling(self.force).T
        felt = self.force + wind
        self.position = self.position + (self.velocity + (felt - UP) * dt / 2) * dt
        self.velocity = self.velocity + (felt - UP) * dt
        return np.r_[so3.log(before.T @ self.attitude) / dt, felt @ self.attitude]


def _piloted_goal(t: float) -> Array:
    start, end = smooth_step(np.array([(t - 2) / 4, (t - PILOTED + 8) / 4]))
    return start * ((1 - end) * np.sin(t * np.array([0.6, 0.9, 1.1])) * [4, 3, 1] + [0, 0, 3])


def _judged(seen: Odometry, drone: Multirotor, state: str) -> tuple[float, float, bool, bool]:
    """The errors of the position and the attitude, whether they are trusted, and if in a lie."""
    turn = Rotation.from_quat(seen.orientation) * Rotation.from_matrix(drone.attitude.T)
    errors = np.array([np.linalg.norm(drone.position - seen.position), turn.magnitude()])
    sigmas = np.sqrt(seen.pose_covariance.diagonal().reshape(2, 3).sum(axis=1))
    is_off = bool((errors > np.maximum([FAR, FAR_ANGLE], DEVIATIONS * sigmas)).any())
    return errors[0], errors[1], state in TRUSTED, state in TRUSTED and is_off


def hover(config: Config, seed: int, seconds: float,
          conditions: Conditions = CASES["calm"]) -> Hover:
    """Hold one spot among eight surveyed anchors, for so long."""
    if not seconds >= 1:
        raise ValueError(f"seconds must be 1 or more, not {seconds}")
    rng = np.random.default_rng(seed)
    angles = np.pi / 4 * (np.arange(8) + rng.random(8))
    anchors = np.column_stack([12 * np.cos(angles), 12 * np.sin(angles), [2, 5] * 4])
    survey = [Landmark(str(slot), place) for slot, place in enumerate(anchors)]
    estimator = Estimator(config, survey)
    bias = rng.normal(0, np.repeat([0.003, 0.05], 3))
    drone, spot = Multirotor(), np.zeros(3)
    noise = np.repeat([conditions.gyro_sigma, conditions.accel_sigma], 3)
    count = round((PILOTED + seconds) * IMU_RATE)
    wind = conditions.gusts * wandering((count, 3), GUST_TIME * IMU_RATE,
                                        np.random.default_rng([seed, 1]))
    stray, judged = 0.0, []

    for sample in range(1, count):
        t, stamp = sample / IMU_RATE, sample * 10**9 // IMU_RATE
        if t < PILOTED or not (seen := estimator.odometry()):
            spot = _piloted_goal(t)
            wanted = POSITION_GAIN * (spot - drone.position) - SPEED_GAIN * drone.velocity
        else:  # the autopilot knows the map's axes only through the estimated attitude
            ahead = (spot - seen.position) @ Rotation.from_quat(seen.orientation).as_matrix()
            wanted = drone.attitude @ (POSITION_GAIN * ahead - SPEED_GAIN * np.array(seen.velocity))
            stray = max(stray, float(np.linalg.norm(drone.position - spot)))
            bias[2] += conditions.warming / IMU_RATE
            if sample % IMU_RATE == 0:
                judged.append(_judged(seen, drone, estimator.status().state))
            if stray > FLOWN_AWAY:
                break
        felt = drone.step(wanted.clip(-4, 4), wind[sample] * (t > AIRBORNE))
        reading = rng.normal(felt + bias, noise).tolist()
        estimator.add_imu(stamp, reading[:3], reading[3:])
        is_out = 0 <= t - PILOTED - OUTAGE_ONSET < conditions.outage
        if sample % (IMU_RATE // RANGE_RATE) == 0 and not is_out:
            ranges = rng.normal(np.linalg.norm(anchors - drone.position, axis=1), RANGE_SIGMA)
            for slot, distance in enumerate(ranges.tolist()):
                estimator.add_range(stamp, str(slot), distance)
    estimator.close()
    error, turn, trusted, lies = np.array(judged).T
    return Hover(stray, trusted.mean(), np.sqrt(np.mean(error**2)), turn.max(), int(lies.sum()))
