"""A barometer, or any height whose zero is unknown and drifts."""

from typing import Any

import numpy as np

from ..filters.layout import Block
from ..filters.step import VALUES
from ..geometry import Array, so3
from ..spec import Parameter
from .base import Factor, Residual, Settings, Source, State, chained, of_mean
from .level import ANY_HEIGHT
from .stream import Stream, Unusable, Values

# The standard atmosphere. A real day's differs mostly by an offset, which the zero takes up.
SEA_LEVEL, LAPSE_HEIGHT, EXPONENT = 101325.0, 44330.8, 5.25588  # Pa, m
# MAVROS gives Pa, hPa or hundredths of Pa, by its release and the autopilot. Air fits only one.
TO_PASCALS = (1.0, 100.0, 0.01)
HEIGHTS = Source("height", "the height input is {size:.2f} m off, as when a door changes the air's "
                 "pressure: its zero is estimated afresh", zero="height_zero", patience=0.5)


def _from_pressure(message: Any) -> Values:
    for scale in TO_PASCALS:
        if 2e4 < (pressure := scale * message.fluid_pressure) < 1.2e5:
            return (LAPSE_HEIGHT * (1 - (pressure / SEA_LEVEL) ** (1 / EXPONENT)),)
    raise Unusable(f"{message.fluid_pressure:.6g} is no air pressure in Pa or hPa")


STREAM = Stream(
    "height", "a barometer, or a height in metres", ("height",),
    {"sensor_msgs/msg/FluidPressure": _from_pressure,
     "geometry_msgs/msg/PointStamped": lambda message: (message.point.z,),
     "std_msgs/msg/Float64": lambda message: (message.data,),
     "std_msgs/msg/Float32": lambda message: (message.data,)},
    lambda values: {"fluid_pressure": SEA_LEVEL * abs(1 - values[0] / LAPSE_HEIGHT) ** EXPONENT},
)


class Height(Factor):
    name, stream, sources = "height", STREAM, (HEIGHTS,)
    parameters = (
        Parameter("height.source", "barometer",
                  "What `height.csv` or `height.topic` holds. A rangefinder's readings then go to "
                  "that input.", choices=("barometer", "rangefinder")),
        Parameter("height.sigma", 0.15, "Noise of the height.", "m", (1e-3, 100)),
        Parameter("height.drift", 0.04, "Drift of its zero.", "m/√s", (1e-5, 10)),
    )

    def __init__(self, config: Settings) -> None:
        drift = config["height.drift"]
        self.blocks = (Block("height_zero", (ANY_HEIGHT,), drift, wanders=True, height=True),)
        self._sigma = config["height.sigma"]
        self._first: float | None = None

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        if self._first is None:
            self._first = values[0]
        return stamp, (values[0] - self._first,)

    def residual(self, at: State, rows: Array) -> Residual:
        place, jacobians = at.locate(rows)
        sigma, weight = of_mean(self._sigma, rows)
        return Residual(
            place[:, 2:] - at.block("height_zero") - rows[:, VALUES:], sigma,
            {**chained(so3.IDENTITY[2:], jacobians), "height_zero": -np.ones((1, 1))}, weight)
