"""The messages on the hot path, from their wire form.

rclpy takes several times longer to convert these than the estimator takes to use them. Tests hold
each function equal to rclpy's own result.
"""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

_HEAD = {order: struct.Struct(order + "4xiII") for order in "<>"}
_IMU_BODY = {order: struct.Struct(order + "104x3d72x3d") for order in "<>"}


class _Time(NamedTuple):
    sec: int
    nanosec: int


class _Header(NamedTuple):
    stamp: _Time
    frame_id: str


class _Vector(NamedTuple):
    x: float
    y: float
    z: float


class Imu(NamedTuple):
    """The fields of `sensor_msgs/Imu` that the estimator uses."""

    header: _Header
    angular_velocity: _Vector
    linear_acceleration: _Vector


class Range(NamedTuple):
    header: _Header
    radiation_type: int
    field_of_view: float
    min_range: float
    max_range: float
    range: float
    variance: float = 0.0


def _read_header(data: bytes) -> tuple[str, _Header, int]:
    """The byte order, the header, and where it ends."""
    order = "<" if data[1] & 1 else ">"
    sec, nanosec, length = _HEAD[order].unpack_from(data)
    frame = data[16:15 + length].decode(errors="surrogateescape")
    return order, _Header(_Time(sec, nanosec), frame), 16 + length


def read_imu(data: bytes) -> Imu:
    order, head, end = _read_header(data)
    wx, wy, wz, ax, ay, az = _IMU_BODY[order].unpack_from(data, 4 + (end + 3 & ~7))
    return Imu(head, _Vector(wx, wy, wz), _Vector(ax, ay, az))


def read_range(data: bytes) -> Range:
    """With or without `variance`. Humble has none, and a later rclpy drops such a message."""
    order, head, end = _read_header(data)
    start = end + 4 & ~3
    layout = "5f" if len(data) >= start + 20 else "4f"
    return Range(head, data[end], *struct.unpack_from(order + layout, data, start))


READERS: dict[str, Callable[[bytes], Any]] = {
    "sensor_msgs/msg/Imu": read_imu, "sensor_msgs/msg/Range": read_range}
