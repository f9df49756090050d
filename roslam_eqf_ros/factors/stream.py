"""How a sensor's readings look in a CSV file and in a ROS message."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..spec import MessageType, Parameter

Values = tuple[float, ...]


class Unusable(ValueError):
    """A message that says itself that it holds no measurement."""


@dataclass(frozen=True)
class Stream:
    """An input beside the IMU and the ranges.

    `name` is also its file's stem and its parameters' prefix. `readers` give the values of each
    message type, from attributes alone; the first type is the default, and `write` gives its
    fields, less the header. A stream with `ids` has no readers: it is read by field paths.
    """

    name: str
    title: str
    columns: tuple[str, ...]  # of the values, which follow `t` and the ids in a file
    readers: Mapping[str, Callable[[Any], Values]] = field(default_factory=dict)
    write: Callable[[Values], dict[str, Any]] | None = None
    ids: tuple[str, ...] = ()

    def parameters(self) -> tuple[Parameter, ...]:
        if not self.readers:
            return ()
        types = tuple(self.readers)
        return (
            Parameter(f"{self.name}.topic", "", f"Topic of {self.title}. Empty for none."),
            MessageType(f"{self.name}.type", types[0], "Its message type.", choices=types),
            Parameter(f"{self.name}.stamp", "header",
                      "Time of a reading: its `header`, or its `arrival`.",
                      choices=("header", "arrival")),
        )
