"""Scales raw samples to SI units, and keeps out those that cannot be measurements."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..faults import FaultLog
from ..parameters import Config
from ..types import ImuSample
from .clock import SECOND

MAX_RATE, MAX_FORCE = 70.0, 400.0  # rad/s and m/s², beyond any flight IMU's full scale
MAX_ANCHORS = 128
MAX_ID_LENGTH = 64
CONFIRMATIONS = 5  # ranges that show an id to be a real anchor
MAX_UNCONFIRMED = 16  # ids admitted on trust at one time
MAX_CANDIDATES = 256
GHOST_LIFETIME = 60.0  # s for which an unconfirmed id stays in the map
UNIT_CHECK_PERIOD = 2 * SECOND


class Range(NamedTuple):
    stamp: int  # on the IMU's clock
    anchor: str
    distance: float
    weight: float  # 1 for a range whose error is independent of the one before
    tag: int  # index among the vehicle's tags


class ImuIntake:
    def __init__(self, config: Config, faults: FaultLog) -> None:
        self._faults, self._gravity = faults, config["gravity"]
        self._gyro_scale, self._accel_scale = config["imu.gyro_scale"], config["imu.accel_scale"]
        self._since: int | None = None
        self._count, self._rate, self._force = 0, 0.0, 0.0

    def check(self, stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> ImuSample | None:
        g, a, (p, q, r), (x, y, z) = self._gyro_scale, self._accel_scale, gyro, accel
        p, q, r = gyro = float(p) * g, float(q) * g, float(r) * g
        x, y, z = accel = float(x) * a, float(y) * a, float(z) * a
        rate, force = math.hypot(p, q, r), math.hypot(x, y, z)
        if not (rate < MAX_RATE and 0 < force < MAX_FORCE):  # NaN fails too
            self._faults.drop(
                "imu_invalid",
                f"an IMU sample reads {rate:.3g} rad/s and {force:.3g} m/s²: check the driver, "
                "imu.gyro_scale and imu.accel_scale",
            )
            return None
        self._count += 1
        self._rate += rate
        self._force += force
        if self._since is None:
            self._since = stamp
        elif abs(stamp - self._since) > UNIT_CHECK_PERIOD and self._count > 20:
            self._check_units(self._rate / self._count, self._force / self._count)
            self._since, self._count, self._rate, self._force = stamp, 0, 0.0, 0.0
        return tuple.__new__(ImuSample, (stamp, gyro, accel))  # the constructor is twice as slow

    def _check_units(self, rate: float, force: float) -> None:
        if not 0.5 < force / self._gravity < 3:
            cause = (
                "it is probably in g: set imu.accel_scale to 9.80665" if 0.9 < force < 1.15
                else "gravity seems to be removed: use the raw IMU topic" if force < self._gravity
                else "check imu.accel_scale"
            )
            self._faults.note("accel_units", f"acceleration averages {force:.2f} m/s²; {cause}")
        if rate > 4:
            self._faults.note(
                "gyro_units",
                f"the turn rate averages {rate:.1f} rad/s; it is probably in deg/s: "
                "set imu.gyro_scale to 0.0174533",
            )


@dataclass
class _Heard:
    count: int = 0
    stamp: int = 0
    idle: float = 0.0  # s since its last range, kept only until it is confirmed
    distances: dict[int, float] = field(default_factory=dict)  # the latest, by tag


class RangeIntake:
    """New ids join at once. When many do and fall silent, later ones must first be confirmed."""

    def __init__(self, config: Config, faults: FaultLog) -> None:
        self._faults = faults
        self._tags = {tag: index for index, tag in enumerate(config["range.tag_ids"])}
        self._members: dict[str, _Heard] = {}
        self._unconfirmed: set[str] = set()
        self._candidates: OrderedDict[str, int] = OrderedDict()
        self._trusting = True
        self.retune(config)

    def retune(self, config: Config) -> None:
        self._scale, self._longest = config["range.scale"], config["range.max"]
        self._shift = round(config["range.time_offset"] * SECOND)
        self._correlation = config["range.correlation_time"] * SECOND
        self._drop_repeats = config["range.screen"]

    def check(self, stamp: int, anchor: str, distance: float, tag: str) -> Range | None:
        distance, drop = float(distance) * self._scale, self._faults.drop
        index = self._tags.get(tag, -1) if self._tags else 0
        if not (0 < distance < math.inf and 0 < len(anchor) <= MAX_ID_LENGTH):
            drop("range_invalid", f"anchor {anchor[:MAX_ID_LENGTH]!r} gave a range of {distance}: "
                 f"a range must be positive, with an id of 1 to {MAX_ID_LENGTH} characters")
        elif distance > self._longest:
            drop("range_too_long", f"a range of {distance:.6g} m is beyond range.max; "
                 "if ranges are in mm, set range.scale to 0.001")
        elif index < 0:
            drop("range_unknown_tag", f"tag {tag[:MAX_ID_LENGTH]!r} is not in range.tag_ids")
        elif heard := self._members.get(anchor) or self._admit(anchor):
            if self._drop_repeats and heard.distances.get(index) == distance:
                drop("range_repeated", "a range equals the one before and is not counted twice")
                return None
            weight = 1.0
            if heard.count and self._correlation:
                # The margin keeps jitter at the nominal rate from costing any weight.
                weight = min(1.0, 0.1 + abs(stamp - heard.stamp) / self._correlation)
            heard.count, heard.stamp, heard.idle = heard.count + 1, stamp, 0.0
            heard.distances[index] = distance
            if heard.count == CONFIRMATIONS:
                self._unconfirmed.discard(anchor)
            return tuple.__new__(Range, (stamp + self._shift, anchor, distance, weight, index))
        return None

    def confirmed(self, anchor: str) -> bool:
        return anchor not in self._unconfirmed

    def expire(self, duration: float) -> list[str]:
        """Let time pass, and give up the ids that turn out to be noise."""
        for anchor in self._unconfirmed:
            self._members[anchor].idle += duration
        ghosts = sorted(a for a in self._unconfirmed if self._members[a].idle > GHOST_LIFETIME)
        for anchor in ghosts:
            del self._members[anchor]
            self._unconfirmed.remove(anchor)
            self._trusting = False
            self._faults.note("anchor_forgotten", f"id {anchor!r} was barely heard: forgotten")
        return ghosts

    def _admit(self, anchor: str) -> _Heard | None:
        if len(self._members) >= MAX_ANCHORS:
            self._faults.drop("range_too_many_anchors",
                              f"anchor {anchor!r} is beyond the limit of {MAX_ANCHORS} anchors")
            return None
        sightings = self._candidates.pop(anchor, 0) + 1
        trusted = self._trusting and len(self._unconfirmed) < MAX_UNCONFIRMED
        if sightings < CONFIRMATIONS and not trusted:
            self._candidates[anchor] = sightings
            if len(self._candidates) > MAX_CANDIDATES:
                self._candidates.popitem(last=False)
            self._faults.drop("range_unconfirmed_id", "many new anchor ids, as from a corrupt "
                              f"link: each must now be heard {CONFIRMATIONS} times to join")
            return None
        if sightings < CONFIRMATIONS:
            self._unconfirmed.add(anchor)
        return self._members.setdefault(anchor, _Heard(sightings - 1))
