"""A rangefinder that looks along the body's down axis."""

import math
from typing import Any

import numpy as np

from ..filters.layout import Block
from ..filters.step import VALUES
from ..geometry import Array, so3
from ..spec import Parameter
from .base import Factor, Residual, Settings, Source, State, chained, of_mean
from .chassis import Mount
from .level import ANY_HEIGHT
from .stream import Stream, Unusable, Values

GROUND = Source("rangefinder", "the rangefinder is {size:.2f} m off, as over a table or a step: "
                "the ground's height is estimated afresh", zero="ground", patience=0.5)
SLOPE = Block("ground_slope", (0.003, 0.003), faulty=0.15, slope_of=GROUND.zero)


def _read(message: Any) -> Values:
    if not message.min_range <= message.range < (message.max_range or math.inf):
        raise Unusable("the ground is out of the rangefinder's reach")
    return (message.range,)


STREAM = Stream("rangefinder", "a downward rangefinder", ("range",),
                {"sensor_msgs/msg/Range": _read},
                lambda values: {"range": values[0], "max_range": math.inf})


class Rangefinder(Factor):
    """The ground below is a plane whose height wanders. A table is an outlier at first, and the
    new ground if it lasts."""

    name, stream, sources = "rangefinder", STREAM, (GROUND,)
    parameters = (
        Parameter("rangefinder.sigma", 0.05, "Noise of the rangefinder.", "m", (1e-3, 100)),
        Parameter("rangefinder.ground_drift", 0.02, "How fast the ground below changes height.",
                  "m/√s", (1e-5, 10)),
        Parameter("rangefinder.lever_arm", (0.0, 0.0, 0.0),
                  "Position of the rangefinder from the IMU, in the IMU's axes.", "m", (-20, 20)),
    )

    def __init__(self, config: Settings) -> None:
        drift = config["rangefinder.ground_drift"]
        self.blocks = (Block("ground", (ANY_HEIGHT,), drift, wanders=True, height=True), SLOPE)
        self.arm, self._sigma = config["rangefinder.lever_arm"], config["rangefinder.sigma"]
        self._up = Mount(config).rotation[2]

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        if values[0] <= 0:
            raise Unusable("its range is not positive")
        return stamp, values

    def residual(self, at: State, rows: Array) -> Residual:
        place, jacobians = at.locate(rows)
        axis, distance = at.rotation @ self._up, rows[:, VALUES:]
        axis = axis * np.sign(axis[:, 2:])  # it looks at the ground, whichever way up the body is
        jacobians["attitude"] += distance[..., None] * so3.skew(axis)
        # The tilt is that of the interval's end, not of the reading.
        tilt = np.hypot(*axis.T[:2]) + np.linalg.norm(at.intervals.turn, axis=1) / 10
        sigma, weight = of_mean(self._sigma, rows)
        spot, slope = place - distance * axis, at.block(SLOPE.name)
        normal = np.c_[-slope, np.ones(len(slope))]
        return Residual(
            (normal * spot).sum(1, keepdims=True) - at.block("ground"),
            np.hypot(sigma, distance * tilt[:, None] ** 2 / 2),
            {**chained(normal[:, None], jacobians), "ground": -np.ones((1, 1)),
             SLOPE.name: -spot[:, None, :2]}, weight)
