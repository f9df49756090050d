"""What a factor is. The filter, the search and the smoother all use this one definition."""

from collections.abc import Container, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..filters.layout import Block, Jacobians, Layout
from ..filters.step import AGE, FALL, POINT, WEIGHT
from ..geometry import Array, so3
from ..spec import Parameter
from .stream import Stream, Values

Settings = Mapping[str, Any]


class Intervals(NamedTuple):
    """What the motion source says of each interval: a filter step, or a keyframe of the search."""

    duration: Array
    turn: Array  # rotation vector, in the IMU's axes
    midway: Array  # the attitude halfway through, in the axes at the end
    turn_sigma: Array
    raw: Array  # as in `Step`
    still: Array

    def take(self, index: Array) -> "Intervals":
        return Intervals._make(field[index] for field in self)


NO_INTERVALS = Intervals._make(np.zeros((len(Intervals._fields), 0)))


class State(NamedTuple):
    """The estimate at the end of each row's interval, in the map frame.

    Each array has a line for each row, or one line that all rows share.
    """

    rotation: Array
    velocity: Array
    position: Array
    travel: Array  # the change of position over the interval
    pace: Array  # the velocity by odometry, where that drives and `velocity` is held at zero
    acceleration: Array
    calibration: Array
    anchors: Array  # (n, ids, 4): those that each row names
    intervals: Intervals
    layout: Layout
    gravity: Array

    @classmethod
    def of_anchors(cls, layout: Layout, calibration: Array, anchors: Array) -> "State":
        """For a factor that is not on the path."""
        none = np.zeros((0, 3))
        return cls(none, none, none, none, none, none, calibration, anchors, NO_INTERVALS, layout,
                   none)

    def block(self, name: str) -> Array:
        return self.calibration[:, self.layout[name]]

    def locate(self, rows: Array) -> tuple[Array, Jacobians]:
        """Where the sensor was when it measured."""
        arm, age = so3.rotate(self.rotation, rows[:, POINT]), rows[:, AGE, None]
        place = self.position - age * self.velocity + rows[:, FALL, None] * self.gravity + arm
        return place, {"attitude": -so3.skew(arm), "velocity": -age[..., None] * so3.IDENTITY,
                       "position": so3.IDENTITY}


class Residual(NamedTuple):
    """Predicted less measured, (n, dimension).

    `sigma` is how large the error really is, so gates and robust losses go by it. `weight` is the
    share of a row that is news, which is below 1 where successive errors are correlated.
    """

    error: Array
    sigma: Array | float
    jacobians: Jacobians
    weight: Array | float = 1.0


class Source(NamedTuple):
    """A sensor or an assumption that can be wrong. It is left out while it disagrees."""

    name: str
    fault: str  # what to tell the user then. `{size}` is how far off it is
    zero: str = ""  # the block that is estimated afresh if it keeps disagreeing
    patience: float = 0.0  # s, before that
    needs_anchors: bool = False  # to say that its zero has stepped, and the vehicle has not
    may_last: bool = True  # it can be wrong for good, so that a search tries doing without it
    # Other sources that its fault also breaks. It stays out while one that failed after it does.
    breaks: tuple[str, ...] = ()


class Factor:
    """A measurement, which has a row wherever its `stream` has readings."""

    name: ClassVar[str]
    stream: ClassVar[Stream | None] = None
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    memory: ClassVar[float] = 0.1  # s for which an error lasts; readings within it share a weight
    referenced: ClassVar[bool] = False  # it is a fix: its first values are a place in its own frame
    needs_heading: ClassVar[bool] = False  # it misleads a filter whose heading is arbitrary
    corrects: ClassVar[bool] = True  # if not, it has no residual, and only its readings are kept
    on_path: ClassVar[bool] = True  # it involves the vehicle, and not only anchors

    active = True
    dimension = 1
    sources: tuple[Source, ...] = ()  # for each dimension, unless it is not tested
    origin: Any = None  # of east, north, up: latitude, longitude and height
    blocks: tuple[Block, ...] = ()
    arm: Values = (0.0, 0.0, 0.0)  # from the IMU, in its axes

    def __init__(self, config: Settings) -> None:
        pass

    def retune(self, config: Settings) -> None:
        """Take up the live parameters that `convert` uses."""

    def convert(self, stamp: int, values: Values) -> tuple[int, Values] | None:
        """From a reading to the time and the values that `residual` wants. None if it is only a
        reference for the next; `Unusable` if it is bad."""
        return stamp, values

    def in_use(self, left_out: Container[str]) -> tuple[bool, ...]:
        """For each dimension, while these sources are left out."""
        in_use = tuple(source.name not in left_out for source in self.sources)
        return in_use or (True,) * self.dimension

    def residual(self, at: State, rows: Array) -> Residual:
        """`rows` hold each interval's weighted mean reading, and the sum of the weights."""
        raise NotImplementedError


class MotionConstraint(Factor):
    """An assumption about the vehicle, which has a row for each interval where it `applies`."""

    def applies(self, intervals: Intervals) -> Array:
        return np.ones(len(intervals.duration), bool)


class AnchorPrior(Factor):
    """What the user has said of all anchors, which has a row for each. It has no outliers."""

    on_path = False
    # A bound keeps a fit on one side, but says nothing of how far off the fit is there.
    is_bound: ClassVar[bool] = False

    def bounded(self, at: State, floor_known: bool) -> Array:
        """The indices of those among these mapped anchors that a bound still holds for."""
        raise NotImplementedError


def of_mean(sigma: Array | float, rows: Array) -> tuple[Array, Array]:
    """The `sigma` and the `weight` of mean readings, if one reading has this deviation."""
    count = rows[:, WEIGHT]
    return sigma / np.sqrt(np.maximum(count, 1.0))[:, None], np.minimum(count, 1.0)


def chained(outer: Array, jacobians: Jacobians) -> Jacobians:
    return {name: outer @ jacobian for name, jacobian in jacobians.items()}


def in_radio_units(at: State, residual: Residual, axes: tuple[bool, ...]) -> Residual:
    """For the `axes` of a residual which say that a length is zero.

    In metres, a smaller map would meet them better, and over a whole site that would outweigh the
    prior on the radio's scale. As the radio measures them, they do not depend on that scale.
    """
    scale = 1 + at.block("range_scale") * axes
    jacobians = {name: scale[..., None] * jacobian for name, jacobian in residual.jacobians.items()}
    jacobians["range_scale"] = (residual.error * axes)[..., None]
    return residual._replace(error=scale * residual.error, jacobians=jacobians)
