"""A barometer, or any height whose zero is unknown and drifts."""

from typing import Any

from .stream import Stream, Unusable, Values

# The standard atmosphere. A real day's differs mostly by an offset, which the zero takes up.
SEA_LEVEL, LAPSE_HEIGHT, EXPONENT = 101325.0, 44330.8, 5.25588  # Pa, m


def _from_pressure(message: Any) -> Values:
    if not 2e4 < message.fluid_pressure < 1.2e5:
        raise Unusable(f"{message.fluid_pressure:.6g} is no air pressure in pascals")
    return (LAPSE_HEIGHT * (1 - (message.fluid_pressure / SEA_LEVEL) ** (1 / EXPONENT)),)


STREAM = Stream(
    "height", "a barometer, or a height in metres", ("height",),
    {"sensor_msgs/msg/FluidPressure": _from_pressure,
     "geometry_msgs/msg/PointStamped": lambda message: (message.point.z,),
     "std_msgs/msg/Float64": lambda message: (message.data,),
     "std_msgs/msg/Float32": lambda message: (message.data,)},
    lambda values: {"fluid_pressure": SEA_LEVEL * abs(1 - values[0] / LAPSE_HEIGHT) ** EXPONENT},
)
