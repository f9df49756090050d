"""Field paths such as `ranges[].id`, read from any object that has those attributes."""

import re
from collections.abc import Callable
from operator import attrgetter
from typing import Any

UNREADABLE = (AttributeError, IndexError, TypeError, ValueError, OverflowError)

_STEP = r"[A-Za-z]\w*(\[\d*\])?"
_PATH = re.compile(rf"\.?{_STEP}(\.{_STEP})*")


def is_path(path: str) -> bool:
    """Whether `path` is well formed, with at most one `[]`."""
    return bool(_PATH.fullmatch(path)) and path.count("[]") <= 1


def getter(path: str) -> Callable[[Any], Any]:
    """A function from a message to the field, or to a list of them if the path holds `[]`."""
    head, bracket, rest = path.lstrip(".").partition("[")
    outer = attrgetter(head) if head else lambda value: value
    if not bracket:
        return outer
    index, _, tail = rest.partition("]")
    inner = getter(tail)
    if index:
        return lambda message: inner(outer(message)[int(index)])
    return lambda message: [inner(element) for element in outer(message)]


def leaves(value: Any, path: str = "") -> list[tuple[str, Any]]:
    """Every number and text in an rclpy or rosbags message, with its path."""
    if hasattr(value, "get_fields_and_field_types"):
        names = list(value.get_fields_and_field_types())
    elif hasattr(value, "_fields"):  # a named tuple, as read from the wire
        names = list(value._fields)
    elif hasattr(value, "__dict__"):
        # rosbags keeps constants, which are upper case, among the fields.
        names = [name for name in vars(value) if name[0] != "_" and not name.isupper()]
    elif hasattr(value, "__len__") and not isinstance(value, str | bytes):
        return [leaf for element in value[:64] for leaf in leaves(element, path + "[]")]
    else:
        return [(path.lstrip("."), value)]
    return [leaf for name in names for leaf in leaves(getattr(value, name), f"{path}.{name}")]
