"""What to simulate. The defaults are at the scale of the paper."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...factors import STREAMS
from ...io.config import load_config
from ...parameters import Config
from ...types import Array, Vector
from .motion import PATTERNS, VEHICLES
from .sites import SITES, Site

ZERO = (0.0, 0.0, 0.0)
ORIGIN = (47.0, 8.0, 450.0)  # of the truth on the earth; its axes are east, north, up
STEERINGS = ("differential", "ackermann")


class Fault(NamedTuple):
    """One of `faults.KINDS`, which says what `size` means. `faults.fault` fills in defaults."""

    kind: str
    size: float  # with its sign
    onset: float = 0.0  # s
    length: float = np.inf  # s
    anchor: str = "2"
    ramp: float = 0.0  # s that a fault with a size takes to reach it
    every: float = np.inf  # s after which it comes again

    def strength(self, t: Array) -> Array:
        """From 0 to 1."""
        since = np.fmod(t - self.onset, self.every)
        grown = (since / self.ramp).clip(0, 1) if self.ramp else 1.0
        return grown * ((t >= self.onset) & (since < self.length))


@dataclass(frozen=True)
class Scenario:
    """A field named like a parameter has that parameter's unit and meaning."""

    vehicle: str = "aerial"  # "ground" faces roughly where it goes; "wheeled" never slides
    pattern: str = "wander"  # see `motion.PATTERNS`; a site or wheels follow a route instead
    seed: int = 0
    seconds: float = 180.0
    rest: float = 3.0  # s of standing still at the start; 0 starts in motion
    size: float = 50.0  # m, the side of the square field
    start: int = 0  # ns; the first sample comes one IMU period later, so no stamp is zero

    imu_rate: float = 400.0
    gyro_noise: float = 5e-4
    accel_noise: float = 5e-3
    gyro_bias_sigma: float = 0.003  # each axis has a constant bias, drawn with this deviation
    accel_bias_sigma: float = 0.05
    accel_scale_error: float = 0.0  # 0.02 reads 2 % high
    mount_rpy: Vector = ZERO
    mount_position: Vector = ZERO  # from the middle of the axle, on wheels

    anchors: int = 8  # their ids are "1", "2", ...
    anchor_heights: tuple[float, float] = (1.6, 2.4)  # m, lowest and highest
    range_rate: float = 10.0  # per anchor
    range_sigma: float = 0.25
    range_offset_sigma: float = 0.0  # each anchor reads long by a constant, drawn with this
    lever_arms: tuple[Vector, ...] = (ZERO,)  # several tags, "T1", "T2", ..., take turns
    time_offset: float = 0.0  # the `range.time_offset` that undoes the error in the range stamps
    staggered: bool = False  # one anchor at a time, evenly spread over each epoch
    nearest: int = 0  # only this many anchors are heard in an epoch; 0 hears all
    outliers: float = 0.0  # share of ranges that are wild: mostly 1-8 m long, some short

    # Routes
    site: str = ""  # see `sites.SITES`; most set their own anchors
    visit: int = 0  # another visit has the seed's site and radios, and its own path and noise
    speed: float = 0.0  # m/s; 0 draws one
    steering: str = "differential"  # which may turn on the spot
    stops: float = 0.0  # a minute
    reversals: float = 0.0  # a minute
    slope: float = 0.0  # the ground's steepest gradient

    # More about the IMU
    imu: bool = True
    mount_known: bool = True  # if not, the estimator is not told, and the truth is the IMU's
    vibration: float = 0.0  # noise that motion adds on the roughest ground, in noises at rest
    surfaces: float = 1.0  # how many times less it is on the smoothest
    imu_scale_sigma: float = 0.0  # of each of the six axes
    gyro_bias_walk: float = 0.0
    accel_bias_walk: float = 0.0

    # More about the radios
    range_offset: float = 0.0  # m, common to all anchors
    range_scale_sigma: float = 0.0
    range_step: float = 0.0  # m to which ranges are rounded
    multipath: float = 0.0  # m, the deviation of an error that depends only on the place
    reach: float = np.inf  # m
    loss: float = 0.0  # share of ranges that never arrive
    ranging: bool = True  # if not, the tag only listens, and gives the stream `tdoa`

    # Other sensors
    streams: tuple[str, ...] = ()  # of `factors.STREAMS`
    odometry_3d: bool = False  # as from a lidar; otherwise from wheels, in a plane
    odometry_scale_sigma: float = 0.015  # of distance; twice that of the wheels' turn
    gnss_sigma: float = 0.02  # m across; twice that upwards
    pose_sigmas: tuple[float, float] = (0.03, 0.01)  # m and rad, of the pose input
    north: float = 90.0  # where magnetic north points, in degrees from x towards y

    # What the operator knows
    surveyed: bool = False  # the anchors, and with a magnetometer where north is
    given_pose_error: tuple[float, ...] = ()  # of a rough `start.pose`; empty gives none

    faults: tuple[Fault, ...] = ()
    presets: tuple[str, ...] = ()  # that an operator would choose; they then set the range noise
    settings: tuple[tuple[str, object], ...] = ()  # parameters to go with them

    def __post_init__(self) -> None:
        for name, choices in (("vehicle", VEHICLES), ("pattern", tuple(PATTERNS)),
                              ("steering", STEERINGS), ("site", ("", *SITES))):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(filter(None, choices))}")
        if set(self.streams) - set(STREAMS):
            raise ValueError(f"streams must be among {', '.join(STREAMS)}")
        for name in ("seconds", "size", "imu_rate", "anchors", "range_rate", "surfaces"):
            if not 0 < getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be above 0, not {getattr(self, name)}")
        for name in ("seed", "rest", "range_sigma", "nearest", "visit", "speed", "reach"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be 0 or more, not {getattr(self, name)}")
        if self.seconds * min(self.imu_rate, self.range_rate) < 2:
            raise ValueError(f"seconds is {self.seconds}, too short to hold two of each sample")
        for fault in self.faults:
            if not (np.isfinite([fault.size, fault.onset]).all() and fault.size
                    and fault.length > 0 and fault.every > 0 and fault.ramp >= 0):
                raise ValueError(f"fault {fault.kind} needs a finite size other than 0, a finite "
                                 "onset, and times above 0")
        if len(self.given_pose_error) not in (0, 4):
            raise ValueError("given_pose_error must hold x, y, z in m and yaw in degrees")
        if not self.ranging and "tdoa" not in self.streams:
            raise ValueError("ranging can be left out only where there is tdoa")
        if not self.imu and "odometry" not in self.streams:
            raise ValueError("imu can be left out only where there is odometry")

    def rng(self, part: int, by_visit: bool = True) -> np.random.Generator:
        """Each part has its own chance, so that changing one leaves the others as they are."""
        return np.random.default_rng([self.seed, part, self.visit * by_visit])

    @property
    def mount(self) -> Rotation:
        """From the IMU's axes to the body's."""
        return Rotation.from_euler("xyz", self.mount_rpy, degrees=True)

    @property
    def has_route(self) -> bool:
        return bool(self.site) or self.vehicle == "wheeled"

    @property
    def has_anchors(self) -> bool:
        """Whether the site places them."""
        return self.make_site(self.rng(0)).anchors is not None

    def make_site(self, rng: np.random.Generator) -> Site:
        return SITES[self.site or "yard"](self.size, rng, self.rng(6))

    @property
    def tags(self) -> list[str]:
        """The tags' ids. A lone tag has none."""
        count = len(self.lever_arms)
        return [f"T{number + 1}" for number in range(count)] if count > 1 else [""]

    def parameters(self) -> dict[str, object]:
        """What an operator would tell the estimator beside the presets."""
        told: dict[str, object] = {"range.lever_arm": self.lever_arms[0]}
        if len(self.lever_arms) > 1:
            told = {"range.tag_ids": self.tags, "range.tag_lever_arms": sum(self.lever_arms, ())}
        if not self.imu:
            told["motion.source"] = "odometry"
        elif self.mount_known:
            told |= {"imu.mount_rpy": self.mount_rpy, "imu.mount_position": self.mount_position}
        if not self.presets:
            told["range.sigma"] = max(self.range_sigma, 0.01)
        return told | dict(self.settings)

    def config(self) -> Config:
        return load_config(self.presets).replace(self.parameters())
