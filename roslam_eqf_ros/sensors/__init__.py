"""Everything that corrects the estimate. A new sensor is one file, and an entry in `SENSORS`."""

from .anchor_ranges import AnchorRanges
from .base import Sensor
from .gnss import Gnss
from .height import Height
from .level import Level
from .no_slip import NoSlip
from .odometry import Odometry
from .rangefinder import Rangefinder
from .rest import Rest
from .upright import Upright

SENSORS: tuple[type[Sensor], ...] = (
    Rest, Level, Upright, NoSlip, Odometry, Height, Rangefinder, Gnss, AnchorRanges)
STREAMS = {sensor.stream.name: sensor.stream for sensor in SENSORS if sensor.stream}
TABLE = tuple(
    parameter for sensor in SENSORS
    for parameter in (*sensor.parameters, *(sensor.stream.parameters() if sensor.stream else ()))
)
