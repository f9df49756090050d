"""A pose from a lidar localiser or motion capture, which puts the map in that pose's frame."""

import math
from typing import Any

import numpy as np

from ..filters.step import AGE, VALUES
from ..geometry import Array, so3
from ..geometry.quaternion import rotate
from .base import Factor, Residual, Settings, Source, State, chained, of_mean
from .chassis import Mount
from .stream import Stream, Unusable, Values

UNSTATED_SIGMAS = 0.05, 0.03  # m and rad, of a source that gives no covariance
LEAST_SIGMAS = 0.02, 0.01  # however exact the source, its timing and its mounting are not
COSINE, SINE, YAW_SIGMA = range(VALUES + 6, VALUES + 9)  # after the place and its deviations
POSES = Source("pose", "the pose input disagrees with the ranges, so it is left out until it "
               "agrees. Either its localiser is lost, or the map is not in its frame")


def _of_pose(pose: Any, sigma: float = 0.0, yaw_sigma: float = 0.0) -> Values:
    p, q = pose.position, pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w, sigma, yaw_sigma


def _read(message: Any) -> Values:
    x, y, *_, yaw = (max(float(value), 0.0) for value in message.pose.covariance[::7])
    return _of_pose(message.pose.pose, max(x, y) ** 0.5, yaw**0.5)


def _write(values: Values) -> dict[str, Any]:
    *pose, sigma, yaw_sigma = values
    return {"pose": {
        "pose": {"position": dict(zip("xyz", pose[:3], strict=True)),
                 "orientation": dict(zip("xyzw", pose[3:], strict=True))},
        "covariance": np.diag(np.repeat([sigma, yaw_sigma], 3) ** 2).ravel().tolist()}}


STREAM = Stream("pose", "a pose in the frame that the map is to have",
                ("x", "y", "z", "qx", "qy", "qz", "qw", "sigma", "sigma_yaw"),
                {"geometry_msgs/msg/PoseWithCovarianceStamped": _read,
                 "geometry_msgs/msg/PoseStamped": lambda message: _of_pose(message.pose),
                 "nav_msgs/msg/Odometry": _read}, _write)


class Pose(Factor):
    """The body's position and heading. The IMU knows the tilt better."""

    name, stream, memory, referenced, dimension = "pose", STREAM, 2.0, True, 4
    needs_heading, sources = True, (POSES,) * 4

    def __init__(self, config: Settings) -> None:
        mount = Mount(config)
        self.arm, self._ahead = tuple(mount.arm.tolist()), mount.rotation[0]

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        if abs(math.hypot(*values[3:7]) - 1) > 0.1:
            raise Unusable("its orientation is no unit quaternion")
        x, y, _ = rotate(values[3:7], (1.0, 0.0, 0.0))
        sigma, yaw_sigma = (max(stated, least) if stated > 0 else usual for stated, least, usual
                            in zip(values[7:], LEAST_SIGMAS, UNSTATED_SIGMAS, strict=True))
        return stamp, (*values[:3], sigma, sigma, sigma, x, y, yaw_sigma)

    def residual(self, at: State, rows: Array) -> Residual:
        place, jacobians = at.locate(rows)
        ahead, intervals = at.rotation @ self._ahead, at.intervals
        share = rows[:, AGE] / intervals.duration
        turned = so3.rotate(at.rotation, intervals.turn) * share[:, None]  # in the map's axes
        yaw = np.arctan2(ahead[:, 1], ahead[:, 0]) - turned[:, 2]
        yaw = (yaw - np.arctan2(rows[:, SINE], rows[:, COSINE]) + np.pi) % (2 * np.pi) - np.pi
        level = (ahead[:, :2] ** 2).sum(1, keepdims=True) + 1e-6
        jacobians = chained(np.eye(4, 3), jacobians)
        jacobians["attitude"][:, 3, :2] = -ahead[:, :2] * ahead[:, 2:] / level
        jacobians["attitude"][:, 3, :2] += turned[:, [1, 0]] * [-1, 1]
        jacobians["attitude"][:, 3, 2] = 1
        sigma, weight = of_mean(rows[:, [*range(VALUES + 3, VALUES + 6), YAW_SIGMA]], rows)
        return Residual(np.c_[place - rows[:, VALUES : VALUES + 3], yaw], sigma, jacobians, weight)
