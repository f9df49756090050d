"""The frequent and the long outputs, straight in their wire form.

rclpy and rosbags both take several times longer to convert these than the estimator takes to find
them. Tests hold each writer equal to rclpy's own result.
"""

import struct
from collections import deque
from collections.abc import Sequence
from itertools import islice

from ...types import Odometry
from .parts import Fields, split_stamp

_LITTLE_ENDIAN = b"\x00\x01\x00\x00"  # alignment counts from the end of this prefix
_STAMP, _POSE, _COUNT = struct.Struct("<iI"), struct.Struct("<7d"), struct.Struct("<I")


def _strings(*names: str) -> bytes:
    data = b""
    for name in names:
        text = name.encode() + b"\0"
        data += _COUNT.pack(len(text)) + text + bytes(-len(text) % 4)
    return data


def _frames(offset: int, *names: str) -> bytes:
    """Strings that start at `offset`, padded so that doubles can follow."""
    data = _strings(*names)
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


class PathWriter:
    """Keeps the last `length` poses, and writes them as a `nav_msgs/Path`."""

    def __init__(self, frame: str, length: int) -> None:
        self._frame, self._padded_frame = frame, _frames(8, frame)
        self.poses: deque[bytes] = deque(maxlen=length)

    def add(self, odometry: Odometry) -> None:
        self.poses.append(_STAMP.pack(*split_stamp(odometry.stamp)) + self._padded_frame
                          + _POSE.pack(*odometry.position, *odometry.orientation))

    def __call__(self, stamp: int) -> bytes:
        head = (_STAMP.pack(*split_stamp(stamp)) + _strings(self._frame)
                + _COUNT.pack(len(self.poses)))
        if self.poses:  # only the first may start off a boundary of eight bytes
            first = self.poses[0]
            head += first[:8] + _frames(len(head) + 8, self._frame) + first[-_POSE.size:]
        return b"".join([_LITTLE_ENDIAN, head, *islice(self.poses, 1, None)])


def diagnostic_array(stamp: int, entries: Sequence[Fields]) -> bytes:
    """A `diagnostic_msgs/DiagnosticArray` of what `diagnostics.diagnostic` gives."""
    data = bytearray(_STAMP.pack(*split_stamp(stamp)))

    def append(*items: str | int) -> None:
        """Each is padded before it, not after, as a lone byte may follow."""
        for item in items:
            text = b"" if isinstance(item, int) else item.encode(errors="replace") + b"\0"
            data.extend(bytes(-len(data) % 4) + _COUNT.pack(len(text) or item) + text)

    append("", len(entries))
    for entry in entries:
        data.extend(entry["level"])
        append(entry["name"], entry["message"], entry["hardware_id"], len(entry["values"]),
               *(pair[part] for pair in entry["values"] for part in ("key", "value")))
    return _LITTLE_ENDIAN + data
