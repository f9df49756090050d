"""Takes a given pose from `initialpose`, where RViz's "2D Pose Estimate" and Nav2 publish it."""

import math
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile

from ..estimator import FaultLog
from ..io.messages.heading import yaw_of
from .estimation import Estimation
from .loop import Loop

TOPIC = "initialpose"


def take_initial_poses(node: Node, loop: Loop, estimation: Estimation, map_frame: str,
                       faults: FaultLog) -> None:
    def handle(message: Any, _: int) -> None:
        try:
            position, yaw, sigmas = _read(message, map_frame)
            estimation.estimator.set_pose(position, yaw, **sigmas)
        except ValueError as error:
            faults.note("initial_pose_ignored", f"ignored the pose on {TOPIC}: {error}")
        else:
            node.get_logger().info(f"given the pose x {position[0]:.2f} m, y {position[1]:.2f} m, "
                                   f"yaw {math.degrees(yaw):.0f} degrees")

    loop.subscribe(PoseWithCovarianceStamped, TOPIC, QoSProfile(depth=1), handle)


def _read(message: Any, map_frame: str) -> tuple[tuple[float, float], float, dict[str, float]]:
    """The height is left out, as these tools send 0. So is a variance of 0, which means unknown."""
    if (frame := message.header.frame_id.lstrip("/")) != map_frame:
        raise ValueError(f"it is in the frame {frame!r}, not {map_frame!r}; set RViz's fixed frame")
    p, q = message.pose.pose.position, message.pose.pose.orientation
    xx, yy, turn = (float(message.pose.covariance[index]) for index in (0, 7, 35))
    if not all(map(math.isfinite, (p.x, p.y, xx, yy, turn))):
        raise ValueError("it is not finite")
    if not 0.9 < math.hypot(q.x, q.y, q.z, q.w) < 1.1:
        raise ValueError("its orientation is no unit quaternion")
    variances = {"position_sigma": max(xx, yy), "yaw_sigma": turn}
    sigmas = {name: math.sqrt(variance) for name, variance in variances.items() if variance > 0}
    return (p.x, p.y), yaw_of((q.x, q.y, q.z, q.w)), sigmas
