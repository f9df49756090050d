"""Message classes by name, and messages from nested dicts."""

import importlib
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

from ..io.messages.parts import Fields, header, xyz

FLOAT32_MAX = 3.4e38


@cache
def message_class(type_name: str) -> Any:
    """Accepts `package/Type` and `package/msg/Type`. Raises ImportError if it is not installed."""
    package, *_, name = type_name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), name)
    except AttributeError:
        raise ImportError(f"{package} has no message {name}") from None


def make_message(type_name: str, fields: Fields) -> Any:
    """A `messages.Factory` for the types of rclpy."""
    cls = message_class(type_name)
    types = cls.get_fields_and_field_types()
    return cls(**{name: _make_field(types[name], value) for name, value in fields.items()})


def _make_field(type_name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return make_message(type_name, value)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        item_type = type_name.removeprefix("sequence<").removesuffix(">")
        return [make_message(item_type, item) for item in value]
    return value


def range_message(stamp: int, anchor: str, distance: float) -> Any:
    """The node's default input. A radio has no beam and no fixed limits."""
    if abs(distance) > FLOAT32_MAX:  # rclpy would refuse it
        distance = math.copysign(math.inf, distance)
    return make_message("sensor_msgs/msg/Range", {
        "header": header(stamp, anchor), "range": distance,
        "field_of_view": math.tau, "max_range": FLOAT32_MAX})


def imu_message(stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> Any:
    message = make_message("sensor_msgs/msg/Imu", {
        "header": header(stamp, "imu_link"),
        "angular_velocity": xyz(gyro), "linear_acceleration": xyz(accel)})
    message.orientation_covariance[0] = -1  # no orientation, by REP 145
    return message
