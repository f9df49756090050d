"""The small pieces of ROS messages, as nested dicts of their fields."""

from collections.abc import Iterable
from typing import Any

from ...estimator.clock import SECOND

Fields = dict[str, Any]

_TIME_LIMIT = 2**31 * SECOND  # a ROS stamp holds its seconds in an int32


def split_stamp(stamp: int) -> tuple[int, int]:
    return divmod(min(max(stamp, -_TIME_LIMIT), _TIME_LIMIT - 1), SECOND)


def header(stamp: int, frame: str) -> Fields:
    sec, nanosec = split_stamp(stamp)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def xyz(values: Iterable[float]) -> Fields:
    """A point, a vector or, given four values, a quaternion."""
    return dict(zip("xyzw", map(float, values), strict=False))


def pose(position: Iterable[float], orientation: Iterable[float] = (0, 0, 0, 1)) -> Fields:
    return {"position": xyz(position), "orientation": xyz(orientation)}
