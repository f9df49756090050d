"""An odometry that never jumps, in a frame of its own that drifts, as REP 105 has it."""

import math

import numpy as np

from ..geometry import so3
from ..geometry.quaternion import Quaternion, conjugate, from_vector, multiply, rotate
from ..types import Odometry, Vector
from .clock import SECOND

LONGEST_STEP = 1.0  # s; across a longer gap, the vehicle is taken to have stood still
SLEW = 0.1  # rad/s by which the attitude may follow the estimate's, beyond what was measured
LEVELLING = 1.0  # s in which an error of the tilt is mostly gone
UP = (0.0, 0.0, 1.0)


class ContinuousOdometry:
    """Give it each `Odometry` of an estimator. It adds up their velocities, so that no correction,
    re-seed or change of map moves it. It starts at the origin, facing along x."""

    def __init__(self) -> None:
        self._last: Odometry | None = None  # as it was given
        self._position: Vector = (0.0, 0.0, 0.0)
        self._orientation: Quaternion = (0.0, 0.0, 0.0, 1.0)
        self._variances = np.zeros(6)

    def follow(self, odometry: Odometry) -> Odometry:
        """The same in the drifting frame. The twist and its covariance are unchanged."""
        last, self._last = self._last, odometry
        if last is None:
            levelled = so3.levelling(np.array(_up_in_body(odometry.orientation)))
            x, y, z, w = so3.to_quaternion(levelled).tolist()
            self._orientation = x, y, z, w
        elif 0 < (interval := (odometry.stamp - last.stamp) / SECOND) <= LONGEST_STEP:
            (x, y, z), (u, v, w) = self._position, rotate(self._orientation, last.velocity)
            self._position = x + u * interval, y + v * interval, z + w * interval
            self._turn(last, odometry, interval)
            # An error of the twist lasts for about as long as one of the tilt.
            self._variances += last.twist_covariance.diagonal() * interval * LEVELLING
        self._variances[3:5] = odometry.pose_covariance.diagonal()[3:5]
        return odometry._replace(position=self._position, orientation=self._orientation,
                                 pose_covariance=np.diag(self._variances))

    def _turn(self, last: Odometry, now: Odometry, interval: float) -> None:
        """As the estimate did, which has used every sample of the gyroscope. What the rates at
        both ends cannot explain of that is a jump."""
        *axis, w = multiply(conjugate(last.orientation), now.orientation)
        turn = np.array(axis) * math.copysign(2, w)
        measured = np.add(last.angular_velocity, now.angular_velocity) * interval / 2
        slack = (SLEW + math.dist(last.angular_velocity, now.angular_velocity)) * interval
        if math.dist(turn, measured) > slack:
            turn = measured
        orientation = multiply(self._orientation, from_vector(*turn))
        tilt = np.cross(_up_in_body(now.orientation), _up_in_body(orientation))
        x, y, z, w = multiply(orientation, from_vector(*tilt * interval / LEVELLING))
        norm = math.hypot(x, y, z, w)
        self._orientation = x / norm, y / norm, z / norm, w / norm


def map_to_odom(in_map: Odometry, in_odom: Odometry) -> tuple[Vector, Quaternion]:
    """The correction between one instant's two poses."""
    turn = multiply(in_map.orientation, conjugate(in_odom.orientation))
    (x, y, z), (a, b, c) = in_map.position, rotate(turn, in_odom.position)
    return (x - a, y - b, z - c), turn


def _up_in_body(orientation: Quaternion) -> Vector:
    return rotate(conjugate(orientation), UP)
