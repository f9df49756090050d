"""A tag that only listens: the range to one anchor, minus that to another.

It is the same radio as in `range.py`, with its parameters and its states. Only the offset that all
anchors share drops out.
"""

import numpy as np

from ..filters.step import TDOA, VALUES
from ..geometry import Array
from .base import Factor, Residual, Settings, State
from .chassis import Mount
from .range import Range
from .stream import Stream, Values

STREAM = Stream(TDOA, "differences of distance (TDoA)", ("difference",), ids=("anchor", "other"))


class Tdoa(Factor):
    name, stream = TDOA, STREAM

    def __init__(self, config: Settings) -> None:
        self._range, self.arm = Range(config), tuple(Mount(config).tag.tolist())
        self.retune(config)

    def retune(self, config: Settings) -> None:
        self._scale, self._shift = config["range.scale"], round(config["range.time_offset"] * 1e9)

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        return stamp + self._shift, (values[0] * self._scale,)

    def residual(self, at: State, rows: Array) -> Residual:
        one, other = (self._range.residual(at._replace(anchors=at.anchors[:, end, None]), rows)
                      for end in (0, 1))
        jacobians = {name: jacobian - other.jacobians[name]
                     for name, jacobian in one.jacobians.items()}
        jacobians["anchors"] = np.dstack([one.jacobians["anchors"], -other.jacobians["anchors"]])
        return one._replace(error=one.error - other.error - rows[:, VALUES, None],
                            jacobians=jacobians)
