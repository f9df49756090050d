"""What of the estimate an autopilot can fuse safely.

Without our heading, an autopilot goes by its compass. It then needs a position in axes that face
north, and takes a quaternion of NaN for no attitude. PX4 must also be told that they face north,
which MAVROS's odometry cannot do: PX4 would turn the position by a rotation that it never learns.
"""

import math

import numpy as np

from ...estimator import Estimator
from ...geometry import quaternion, so3
from ...parameters import Config
from ...types import Odometry
from .heading import about_z
from .pace import Pace

HEADING_KNOWN = ("tracking", "converged")
POSITION_KNOWN = ("position_only", *HEADING_KNOWN)
MAVROS_TOPIC = "/odometry/out"  # under the name of the MAVROS node
MOUNT_PERIOD = 1.0  # s between looks at the estimator's status, which is slow to build

_UPSIDE_DOWN = "the body started upside down; set imu.mount_rpy, or right it and reset the node"
_TURNED = "the IMU is not mounted as imu.mount_rpy says"
_NO_HEADING = "the heading is not known (give a pose, or set magnetometer.topic)"
_NO_NORTH = "the map has no north (set map.north)"
_NO_FORM = "a position alone is not safe on this topic with output.autopilot: {}"


class Feed:
    """One topic that an autopilot reads. `position_taker` names the one that can take a position
    alone from it. `missing` says why the last odometry was not sent, if it was not."""

    def __init__(self, config: Config, position_taker: str) -> None:
        self._autopilot = config["output.autopilot"]
        self._takes_position = self._autopilot == position_taker
        self._mount_pace, self._is_turned = Pace(MOUNT_PERIOD), False
        self._north: float | None = None
        self._north_since: int | None = None  # the estimator's resets when it was first used
        self.faces_north, self.missing = False, ""
        self.is_mount_wrong = False  # so the body's attitude is too

    def shape(self, odometry: Odometry, estimator: Estimator) -> Odometry | None:
        """The odometry to send, in east, north, up if `faces_north`. None if no form is safe."""
        north = self._north_to_turn_to(estimator)
        self.faces_north = north is not None or estimator.origin is not None
        doubt = self._doubt_of_heading(odometry.stamp, estimator)
        self.is_mount_wrong = estimator.upside_down or self._is_turned
        self.missing = _UPSIDE_DOWN if estimator.upside_down else self._obstacle(doubt)
        if self.missing:
            return None
        self._north_since = estimator.resets
        if north is not None:
            odometry = _turned(odometry, math.pi / 2 - north)
        if doubt:  # the velocity is in the body's axes, so it rests on the heading too
            nan = math.nan
            return odometry._replace(orientation=(nan, nan, nan, nan), velocity=(nan, nan, nan))
        return odometry

    def _north_to_turn_to(self, estimator: Estimator) -> float | None:
        """It stays as it was first sent: a turn of the axes would move the vehicle in them."""
        if self._north_since != estimator.resets:
            self._north = estimator.north
        return None if self._autopilot == "none" or estimator.origin else self._north

    def _doubt_of_heading(self, stamp: int, estimator: Estimator) -> str:
        if self._mount_pace.is_due(stamp):
            self._is_turned = "imu_turned" in estimator.status().events
        if self._is_turned:
            return _TURNED
        return _NO_HEADING if estimator.state == "position_only" else ""

    def _obstacle(self, doubt: str) -> str:
        """Why a position cannot go without the heading that is in `doubt`."""
        if doubt and not self._takes_position:
            return f"{doubt}, and {_NO_FORM.format(self._autopilot)}"
        if doubt and not self.faces_north:
            return f"{doubt}, and {_NO_NORTH}"
        return ""


def _turned(odometry: Odometry, angle: float) -> Odometry:
    turn = about_z(angle)
    matrix = np.kron(np.eye(2), so3.exp(np.array([0.0, 0.0, angle])))
    return odometry._replace(position=quaternion.rotate(turn, odometry.position),
                             orientation=quaternion.multiply(turn, odometry.orientation),
                             pose_covariance=matrix @ odometry.pose_covariance @ matrix.T)
