"""Odometry from wheels, lidar or cameras."""

from typing import Any

from .stream import Stream, Values


def _read(message: Any) -> Values:
    p, q = message.pose.pose.position, message.pose.pose.orientation
    return p.x, p.y, p.z, q.x, q.y, q.z, q.w


def _write(values: Values) -> dict[str, Any]:
    return {"pose": {"pose": {"position": dict(zip("xyz", values[:3], strict=True)),
                              "orientation": dict(zip("xyzw", values[3:], strict=True))}}}


STREAM = Stream("odometry", "the vehicle's own odometry", ("x", "y", "z", "qx", "qy", "qz", "qw"),
                {"nav_msgs/msg/Odometry": _read}, _write)
