"""The messages on the hot path, to and from their wire form.

rclpy takes several times longer to convert these than the estimator takes to use them. Tests hold
each function equal to rclpy's own result.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..io.messages.parts import split_stamp
from ..types import Odometry

_LITTLE_ENDIAN = b"\x00\x01\x00\x00"  # alignment counts from the end of this prefix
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


def _frames(offset: int, *names: str) -> bytes:
    """Strings that start at `offset`, padded so that doubles can follow."""
    data = b""
    for name in names:
        text = name.encode() + b"\0"
        data += bytes(-len(data) % 4) + struct.pack("<I", len(text)) + text
    return data + bytes(-(offset + len(data)) % 8)


class OdometryWriter:
    def __init__(self, frame: str, child_frame: str) -> None:
        self._frames = _frames(8, frame, child_frame)
        self._pack = struct.Struct(f"<4siI{len(self._frames)}s7d288s6d288s").pack

    def __call__(self, odometry: Odometry) -> bytes:
        return self._pack(
            _LITTLE_ENDIAN, *split_stamp(odometry.stamp), self._frames,
            *odometry.position, *odometry.orientation,
            odometry.pose_covariance.astype("<f8", copy=False).tobytes(),
            *odometry.velocity, *odometry.angular_velocity,
            odometry.twist_covariance.astype("<f8", copy=False).tobytes())


class TransformWriter:
    """Writes a `tf2_msgs/TFMessage` that holds one transform."""

    def __init__(self, frame: str, child_frame: str) -> None:
        self._frames = _frames(12, frame, child_frame)
        self._pack = struct.Struct(f"<4sIiI{len(self._frames)}s7d").pack

    def __call__(self, stamp: int, position: Sequence[float],
                 orientation: Sequence[float]) -> bytes:
        return self._pack(_LITTLE_ENDIAN, 1, *split_stamp(stamp), self._frames,
                          *position, *orientation)
