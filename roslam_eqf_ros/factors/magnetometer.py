"""A magnetometer. Steel and motors bend its field unseen, so it never corrects a pose: it only
gives a heading where nothing else does, in `estimator/compass.py`."""

import math
from typing import Any

from ..spec import Parameter
from .base import Factor, Settings
from .stream import Stream, Unusable, Values

MICROTESLA = 1e-6
NO_NORTH = 999.0  # ROS has no parameter without a value


def _read(message: Any) -> Values:
    field = message.magnetic_field
    return field.x, field.y, field.z


STREAM = Stream("magnetometer", "a magnetometer", ("mx", "my", "mz"),
                {"sensor_msgs/msg/MagneticField": _read},
                lambda values: {"magnetic_field": dict(zip("xyz", values, strict=True))})


class Magnetometer(Factor):
    name, stream, corrects = "magnetometer", STREAM, False
    parameters = (
        Parameter("magnetometer.offset", (0.0, 0.0, 0.0),
                  "The vehicle's own field, in the IMU's axes. It is taken off each reading.", "µT",
                  (-1000, 1000)),
        Parameter("map.north", NO_NORTH,
                  "Where magnetic north points in the map, from x towards y. 999 takes the loaded "
                  "map's, or else learns it from the magnetometer.", "deg", (-360, NO_NORTH)),
    )

    def __init__(self, config: Settings) -> None:
        self._offset = config["magnetometer.offset"]

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        """To µT, less the offset."""
        if not 1 < (strength := math.hypot(*values)) / MICROTESLA < 2000:
            raise Unusable(f"{strength:.3g} is no field in tesla, as the earth's is about 0.00005")
        return stamp, tuple(value / MICROTESLA - offset
                            for value, offset in zip(values, self._offset, strict=True))
