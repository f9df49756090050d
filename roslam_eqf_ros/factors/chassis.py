"""The IMU's place on the vehicle: as configured, and as far as the data corrects that."""

import math

import numpy as np

from ..filters.layout import Block, Jacobians
from ..geometry import Array, se23, so3
from .base import Settings, State

# Pitch and yaw of the direction of travel, and where the point that does not slide is. Real
# rovers have their IMU turned any way, so only the accelerometer may say which way that is.
BLOCKS = (Block("mount_pitch", (0.05,), faulty=0.3), Block("mount_yaw", (2.0,)),
          Block("axle", (0.2, 0.1), faulty=1.0))


class Mount:
    """As configured. With no IMU, the state is the body's own."""

    def __init__(self, config: Settings) -> None:
        inertial = config["motion.source"] == "imu"
        self.rotation = so3.from_rpy(*np.radians(config["imu.mount_rpy"]) * inertial)
        self.position = np.array(config["imu.mount_position"]) * inertial
        self.arm = -self.position @ self.rotation  # to the body's origin, in the IMU's axes
        tags = np.reshape(config["range.tag_lever_arms"] or config["range.lever_arm"], (-1, 3))
        self.tag = tags.mean(0)  # likewise, to the middle of the tags
        self.tag_scatter = float(tags.var(0).sum())  # m², about that

    def tag_from_body(self, yaw: float) -> Array:
        """In the map, for a level body."""
        return so3.from_rpy(0, 0, yaw) @ self.rotation @ (self.tag - self.arm)

    def first_pose(self, up: Array, yaw: float = 0.0) -> Array:
        """The IMU's pose when the body is at the origin, tilted as `up` says."""
        body = so3.from_rpy(0, 0, yaw) @ so3.levelling(self.rotation @ up)
        return se23.from_parts(body @ self.rotation, np.zeros(3), body @ self.position)

    def axle_travel(self, at: State) -> tuple[Array, Jacobians]:
        """How far the axle went in each interval: ahead, to the left and up. Exact on an arc."""
        inward = self.rotation @ (at.rotation @ at.intervals.midway).swapaxes(1, 2)
        swing = so3.skew(at.intervals.turn @ self.rotation.T)
        (ahead, left), (up,), (aside,) = (
            at.block(name)[0].tolist() for name in ("axle", "mount_pitch", "mount_yaw"))
        travel = so3.rotate(inward, at.travel) + swing @ ((ahead, left, 0.0) - self.position)
        (a, b), (c, d) = ((math.cos(angle), math.sin(angle)) for angle in (up, aside))
        back = np.array([[a * c, a * d, -b], [-d, c, 0.0], [b * c, b * d, a]])
        travel, inward = travel @ back.T, back @ inward
        across = so3.skew(travel)
        return travel, {
            "travel": inward, "attitude": inward @ so3.skew(at.travel),
            "axle": back @ swing[:, :, :2], "mount_pitch": across[:, :, 1:2],
            "mount_yaw": across @ back[:, 2:],
        }
