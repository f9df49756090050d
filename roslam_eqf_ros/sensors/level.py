"""A ground vehicle stays near one height, the floor."""

import numpy as np

from ..filters.layout import Block
from ..geometry import Array
from ..spec import Parameter
from .base import Residual, Sensor, Settings, State

ANY_HEIGHT = 300.0  # m
_UP = np.array([[0.0, 0.0, 1.0]])


class Level(Sensor):
    """With a free height it still runs where anchors are placed from the floor, which is then
    the vehicle's mean height."""

    name, memory = "level", 2.0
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
        self.zero_length = (config["motion.source"] != "imu",)  # an IMU has a scale for each axis

    def residual(self, at: State, rows: Array) -> Residual:
        sigma = self._sigma * np.sqrt(self.memory / at.links.duration)[:, None]
        return Residual(at.position[:, 2:] - at.block("floor"), sigma,
                        {"position": _UP, "floor": -_UP[:, 2:]})
