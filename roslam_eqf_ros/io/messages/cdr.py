"""The messages on the hot path, from their wire form.

rclpy takes several times longer to convert these than the estimator takes to use them. Tests hold
each function equal to rclpy's own result.
"""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from ...types import Vector
from .parts import SECOND

_HEAD = {order: struct.Struct(order + "4xiII") for order in "<>"}
_IMU_BODY = {order: struct.Struct(order + "104x3d72x3d") for order in "<>"}


class _Time(NamedTuple):
    sec: int
    nanosec: int


class _Header(NamedTuple):
    stamp: _Time
    frame_id: str


class Imu(NamedTuple):
    """What the estimator uses of `sensor_msgs/Imu`. It is flat, as nesting doubles its cost."""

    stamp: int
    frame: str
    gyro: Vector
    accel: Vector


class Range(NamedTuple):
    header: _Header
    radiation_type: int
    field_of_view: float
    min_range: float
    max_range: float
    range: float
    variance: float = 0.0


def _read_header(data: bytes) -> tuple[str, int, int, str, int]:
    """The byte order, the header's fields, and where it ends."""
    order = "<" if data[1] & 1 else ">"
    sec, nanosec, length = _HEAD[order].unpack_from(data)
    return order, sec, nanosec, data[16:15 + length].decode(errors="surrogateescape"), 16 + length


def read_imu(data: bytes) -> Imu:
    order, sec, nanosec, frame, end = _read_header(data)
    values = _IMU_BODY[order].unpack_from(data, 4 + (end + 3 & ~7))
    return tuple.__new__(Imu, (sec * SECOND + nanosec, frame, values[:3], values[3:]))


def read_range(data: bytes) -> Range:
    """With or without `variance`. Humble has none, and a later rclpy drops such a message."""
    order, sec, nanosec, frame, end = _read_header(data)
    start = end + 4 & ~3
    layout = "5f" if len(data) >= start + 20 else "4f"
    return Range(_Header(_Time(sec, nanosec), frame), data[end],
                 *struct.unpack_from(order + layout, data, start))


READERS: dict[str, Callable[[bytes], Any]] = {
    "sensor_msgs/msg/Imu": read_imu, "sensor_msgs/msg/Range": read_range}
