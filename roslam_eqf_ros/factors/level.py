"""A ground vehicle stays near one height, the floor."""

from collections.abc import Container

import numpy as np

from ..filters.layout import Block
from ..geometry import Array
from ..spec import Parameter
from .base import MotionConstraint, Residual, Settings, Source, State, in_radio_units
from .no_slip import UPWARDS

ANY_HEIGHT = 300.0  # m
LEVEL = Source("level", "the vehicle has left the level of its floor, so it is taken to be on "
               "another. If the ground is only uneven, raise motion.height_sigma", zero="floor",
               may_last=False)
_UP = np.array([[0.0, 0.0, 1.0]])


class Level(MotionConstraint):
    """With a free height it still runs where anchors are placed from the floor, which is then
    the vehicle's mean height."""

    name, memory = "level", 2.0
    sources = (LEVEL,)
    parameters = (
        Parameter("motion.height_sigma", 0.0,
                  "How far a ground vehicle strays from one height. 0 leaves the height free.",
                  "m", (0, 100)),
    )

    def __init__(self, config: Settings) -> None:
        self.active = bool(config["motion.height_sigma"] or config["map.anchor_height_sigma"]
                           or config["map.anchor_side"] != "any")
        self.blocks = (Block("floor", (ANY_HEIGHT,), height=True),
                       Block("anchor_height", (config["map.anchor_height_sigma"],)))
        self._sigma = config["motion.height_sigma"] or ANY_HEIGHT / 10
        self._inertial = config["motion.source"] == "imu"

    def in_use(self, left_out: Container[str]) -> tuple[bool, ...]:
        return (LEVEL.name not in left_out and UPWARDS.name not in left_out,)

    def residual(self, at: State, rows: Array) -> Residual:
        residual = Residual(at.position[:, 2:] - at.block("floor"), self._sigma,
                            {"position": _UP, "floor": -_UP[:, 2:]},
                            at.intervals.duration / self.memory)
        # An IMU has a scale for each axis, so its heights do not shrink with the map.
        return residual if self._inertial else in_radio_units(at, residual, (True,))
