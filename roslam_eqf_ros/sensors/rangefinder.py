"""A rangefinder that looks along the body's down axis."""

import math
from typing import Any

from .stream import Stream, Unusable, Values


def _read(message: Any) -> Values:
    if not message.min_range <= message.range < (message.max_range or math.inf):
        raise Unusable("the ground is out of the rangefinder's reach")
    return (message.range,)


STREAM = Stream("rangefinder", "a downward rangefinder", ("range",),
                {"sensor_msgs/msg/Range": _read},
                lambda values: {"range": values[0], "max_range": math.inf})
