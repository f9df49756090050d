"""What goes into the estimator and what comes out. Stamps are integer nanoseconds."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .geometry import Array

MAX_ANCHORS = 4096  # in one map

Vector = tuple[float, float, float]

State = Literal["waiting", "searching", "position_only", "tracking", "converged", "lost"]
LandmarkState = Literal["unknown_bearing", "unsettled", "settled"]


def deviations(covariance: Array) -> tuple[float, float]:
    """Horizontal and vertical, of a position. The first is the root of the sum over x and y."""
    x, y, z = covariance.diagonal()[:3].clip(0).tolist()
    return (x + y) ** 0.5, z**0.5


class ImuSample(NamedTuple):
    stamp: int
    gyro: Vector
    accel: Vector


class RangeSample(NamedTuple):
    stamp: int
    anchor: str
    distance: float
    tag: str = ""


class Reading(NamedTuple):
    """A sample of any other input, laid out as its entry in `factors.STREAMS` says."""

    stream: str
    stamp: int
    values: tuple[float, ...]
    ids: tuple[str, ...] = ()


# The stream of a reading that tells of the IMU's next sample. Its values are 0 or 1: the
# gyroscope's bias has stepped, the accelerometer's has, the gyroscope clips, the other does.
IMU_FLAGS = "imu_flags"

Sample = ImuSample | RangeSample | Reading


class Odometry(NamedTuple):
    """The body frame in the map frame, laid out as `nav_msgs/Odometry` wants it.

    The covariances are the same array objects from one filter step to the next.
    """

    stamp: int
    position: Vector
    orientation: tuple[float, float, float, float]  # x, y, z, w
    velocity: Vector  # body frame
    angular_velocity: Vector  # body frame
    pose_covariance: Array  # 6x6: position, then rotation about the map's axes
    twist_covariance: Array  # 6x6, body frame


@dataclass(frozen=True)
class Landmark:
    """An anchor in the map frame. Only `settled` ones serve as a known map."""

    anchor: str
    position: Array
    covariance: Array | None = None  # 3x3; None in a survey that gives no accuracy
    state: LandmarkState = "settled"
    offset: float = 0.0  # what the radio adds to the true distance
    offset_sigma: float | None = None  # None in a survey: the offset is unknown
    reason: str = ""  # why it is not settled
    shell: tuple[Array, float] | None = None  # centre and radius, while the bearing is unknown
    used: int = 0
    rejected: int = 0
    # The error of position and offset is `joint @ noise`, for unit noise whose first four entries
    # are this anchor's own, and whose others are the same for all anchors of the map.
    joint: Array | None = None  # (4, 4 + shared)
    origin: Vector | None = None  # latitude, longitude and height, if the axes are east, north, up
    fault: str = ""  # why its ranges are left out just now
    unconfirmed: bool = False  # not settled only because no range agrees just now; still mapped
    north: float | None = None  # where magnetic north points, in rad from x towards y, if known

    @property
    def sigmas(self) -> tuple[float, float] | None:
        """The horizontal and the vertical deviation, in m."""
        return None if self.covariance is None else deviations(self.covariance)

    @property
    def mapped(self) -> bool:
        """Its place is known, so it serves as a known map and is saved as settled."""
        return self.state == "settled" or self.unconfirmed


@dataclass(frozen=True)
class Status:
    """How far the estimate can be trusted, and what happened to every sample.

    `waiting`: no IMU data yet. `searching`: neither pose nor map is settled. `position_only`: the
    horizontal position and the tilt are good, and the heading is not known. `tracking`: the
    pose is good, but some anchors are not settled. `converged`: everything is. `lost`: the map
    is known and the pose in it is not.
    """

    state: State
    reason: str  # what the operator can do about it; empty when converged
    converged_at: float | None  # seconds from the first sample to the first convergence
    reseeds: int
    resets: int  # each starts a new map frame, so paths and markers are void
    used: dict[str, int]  # "imu", "range", and each other stream that has been heard
    dropped: dict[str, int]  # by reason
    events: dict[str, int]  # faults that cost no sample, by kind
    notices: dict[str, str]  # the latest message for each key of `dropped` and `events`
    gyro_bias: Vector
    accel_bias: Vector
    jumps: int = 0  # of the output, for any reason, since the estimator was made
    bounds: tuple[float, float] | None = None  # m, horizontal and vertical, under one faulty anchor
    unheard: tuple[str, ...] = ()  # ids of the loaded map
    unmapped: tuple[str, ...] = ()  # ids that are heard, and not in the loaded map
    calibration: dict[str, tuple[float, ...]] = field(default_factory=dict)  # by state block
    cures: dict[str, object] = field(default_factory=dict)  # parameters under which the data fits
    sigmas: tuple[float, float] | None = None  # m, horizontal and vertical, of the position

    @property
    def converged(self) -> bool:
        return self.state == "converged"


class Residual(NamedTuple):
    """One range against the filter's prediction of it."""

    stamp: int
    anchor: str
    innovation: float  # measured less predicted
    variance: float  # predicted variance of the innovation
    used: bool


class Smoothed(NamedTuple):
    """The best path and map in hindsight."""

    stamps: list[int]
    positions: Array
    orientations: Array  # x, y, z, w
    landmarks: list[Landmark]
