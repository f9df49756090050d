"""What a sensor is. The filter, the search and the smoother all use this one definition."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..filters.layout import Block, Layout
from ..filters.step import AGE, FALL, POINT
from ..geometry import Array, so3
from ..spec import Parameter
from .stream import Stream, Values

Settings = Mapping[str, Any]
Jacobians = dict[str, Array]


class Links(NamedTuple):
    """What the motion source says of each interval: a filter step, or a keyframe of the search."""

    duration: Array
    turn: Array  # rotation vector, in the IMU's axes
    midway: Array  # the attitude halfway through, in the axes at the end
    turn_sigma: Array
    raw: Array  # as in `Step`
    still: Array

    def take(self, index: Array) -> "Links":
        return Links._make(field[index] for field in self)


class State(NamedTuple):
    """The estimate at the end of each of a batch of intervals, in the map frame."""

    rotation: Array
    velocity: Array
    position: Array
    travel: Array  # the change of position over the interval
    calibration: Array
    anchors: Array  # (n, ids, 4): those that each reading is about
    links: Links
    layout: Layout
    gravity: Array

    def block(self, name: str) -> Array:
        return self.calibration[:, self.layout[name]]

    def locate(self, rows: Array) -> tuple[Array, Jacobians]:
        """Where the sensor was when it measured."""
        arm, age = so3.rotate(self.rotation, rows[:, POINT]), rows[:, AGE, None]
        place = self.position - age * self.velocity + rows[:, FALL, None] * self.gravity + arm
        return place, {"attitude": -so3.skew(arm), "velocity": -age[..., None] * so3.IDENTITY,
                       "position": so3.IDENTITY}


class Residual(NamedTuple):
    """Predicted less measured, (n, d).

    Jacobians broadcast to (n, d, size). They go by `attitude` (a turn about the map's axes),
    `velocity`, `position`, `travel`, the name of a block, or `anchors`.
    """

    error: Array
    sigma: Array | float
    jacobians: Jacobians


class Sensor:
    """With a `stream`, it measures wherever that has readings; without, wherever it `applies`."""

    name: ClassVar[str]
    stream: ClassVar[Stream | None] = None
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    memory: ClassVar[float] = 0.1  # s for which an error lasts; readings within it share a weight
    on_earth: ClassVar[bool] = False  # it needs the map to be in east, north, up

    active = True
    # For each entry: it says that a length is zero which the map's scale would shrink.
    zero_length: tuple[bool, ...] = ()
    origin: Any = None  # of that frame: latitude, longitude and height
    blocks: tuple[Block, ...] = ()
    arm: Values = (0.0, 0.0, 0.0)  # from the IMU, in its axes

    def __init__(self, config: Settings) -> None:
        pass

    def convert(self, stamp: int, values: Values) -> tuple[int, Values] | None:
        """From a reading to the time and the values that `residual` wants. None if it is only a
        reference for the next; `Unusable` if it is bad."""
        return stamp, values

    def applies(self, links: Links) -> Array:
        return np.ones(len(links.duration), bool)

    def residual(self, at: State, rows: Array) -> Residual:
        """`rows` hold each interval's weighted mean reading, and the sum of the weights."""
        raise NotImplementedError


def chained(outer: Array, jacobians: Jacobians) -> Jacobians:
    return {name: outer @ jacobian for name, jacobian in jacobians.items()}
