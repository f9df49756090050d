"""Everything that corrects the estimate. A new factor is one file, and an entry in `FACTORS`."""

from .anchor_priors import AnchorHeight, AnchorSide
from .anchor_ranges import AnchorRanges
from .base import Factor
from .gnss import Gnss
from .height import Height
from .level import Level
from .magnetometer import Magnetometer
from .no_slip import NoSlip
from .odometry import Odometry
from .pose import Pose
from .range import Range
from .rangefinder import Rangefinder
from .rest import Rest
from .tdoa import Tdoa
from .upright import Upright

FACTORS: tuple[type[Factor], ...] = (
    Range, Rest, Level, Upright, NoSlip, Odometry, Height, Rangefinder, Gnss, AnchorRanges,
    Pose, Magnetometer, Tdoa, AnchorHeight, AnchorSide)
STREAMS = {factor.stream.name: factor.stream for factor in FACTORS if factor.stream}
TABLE = tuple(
    parameter for factor in FACTORS
    for parameter in (*factor.parameters, *(factor.stream.parameters() if factor.stream else ()))
)
