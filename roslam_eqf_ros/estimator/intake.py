"""Scales raw samples to SI units, and keeps out those that cannot be measurements."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..faults import FaultLog
from ..ids import match_ids
from ..integrity.anchor_faults import CALM_RANGES, has_calmed
from ..parameters import Config
from ..types import MAX_ANCHORS
from .anchor_table import AnchorTable
from .clock import SECOND
from .newcomers import CONFIRMATIONS, MAX_WAITING, Newcomers
from .steps import RANGE, Measurement, Motion

MAX_RATE, MAX_FORCE = 70.0, 400.0  # rad/s and m/s², beyond any flight IMU's full scale
MAX_IN_VIEW = 128  # anchors that are heard at one time, all of which the filter holds
IN_VIEW = 30 * SECOND
MAX_ID_LENGTH = 64
MAX_UNCONFIRMED = 16  # ids admitted on trust at one time
UNHEARD_AFTER = 10.0  # s


class ImuIntake:
    def __init__(self, config: Config, faults: FaultLog) -> None:
        self._faults = faults
        self._scales = [config[f"imu.{part}_scale"] * math.copysign(1, sign)
                        for part in ("gyro", "accel") for sign in config[f"imu.{part}_signs"]]

    def check(self, stamp: int, gyro: Sequence[float], accel: Sequence[float]) -> Motion | None:
        (a, b, c, d, e, f), (p, q, r), (x, y, z) = self._scales, gyro, accel
        p, q, r = gyro = float(p) * a, float(q) * b, float(r) * c
        x, y, z = accel = float(x) * d, float(y) * e, float(z) * f
        rate, force = math.hypot(p, q, r), math.hypot(x, y, z)
        if not (rate < MAX_RATE and 0 < force < MAX_FORCE):  # NaN fails too
            self._faults.drop(
                "imu_invalid",
                f"an IMU sample reads {rate:.3g} rad/s and {force:.3g} m/s²: check the driver, "
                "imu.gyro_scale and imu.accel_scale",
            )
            return None
        return tuple.__new__(Motion, (stamp, gyro, accel))  # the constructor is twice as slow


@dataclass
class _Heard:
    count: int = 0
    stamp: int = 0
    idle: float = 0.0  # s since its last range, kept only until it is confirmed
    latest: dict[int, tuple[int, float]] = field(default_factory=dict)  # stamp and range, by tag
    bunched: float = 0.0  # share of its ranges that are stamped together with the one before
    pause: int = 0  # the last interval of any other kind


class RangeIntake:
    """New ids join at once. When many do and fall silent, later ones must first be confirmed."""

    def __init__(self, config: Config, faults: FaultLog, table: AnchorTable) -> None:
        self._faults, self._status, self._elapsed = faults, table.status, 0.0
        self._loaded = dict.fromkeys(table.loaded.names)
        self._tags = {tag: index for index, tag in enumerate(config["range.tag_ids"])}
        arms = config["range.tag_lever_arms"] or config["range.lever_arm"]
        self._arms = [arms[start : start + 3] for start in range(0, len(arms), 3)]
        self._limit = MAX_ANCHORS if config["search.enabled"] else MAX_IN_VIEW
        self._spellings: dict[str, str] = {}
        self._members: dict[str, _Heard] = {}
        self._unconfirmed: set[str] = set()
        self._shared: dict[tuple[str, int], list[float]] = {}  # recent ranges, by id and tag
        self._newcomers = Newcomers()
        self._forgotten: deque[str] = deque(maxlen=MAX_WAITING)
        self.retune(config)

    def retune(self, config: Config) -> None:
        self._scale, self._longest = config["range.scale"], config["range.max"]
        self._shift = round(config["range.time_offset"] * SECOND)
        self._correlation = config["range.correlation_time"] * SECOND
        self._drop_repeats, self._sigma = config["range.screen"], config["range.sigma"]

    def check(self, stamp: int, anchor: str, distance: float, tag: str) -> Measurement | None:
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
        elif (anchor := self.spelling(anchor)) in self._status and self._status[anchor].shared_id:
            drop(
                "range_shared_id", f"ranges to {anchor!r} are left out, as two anchors have that id"
            )
            self._retest_shared(anchor, distance, index)
        elif heard := self._members.get(anchor) or self._admit(anchor, stamp):
            before, repeated = heard.latest.get(index, (None, None))
            if self._drop_repeats and repeated == distance:
                drop("range_repeated", "a range equals the one before and is not counted twice")
                return None
            weight = 1.0
            if before is not None:
                self._watch_bursts(heard, abs(stamp - before))
                if self._correlation:
                    # The margin keeps jitter at the nominal rate from costing any weight.
                    weight = min(1.0, 0.1 + abs(stamp - before) / self._correlation)
            heard.count, heard.stamp, heard.idle = heard.count + 1, stamp, 0.0
            heard.latest[index] = stamp, distance
            if heard.count == CONFIRMATIONS:
                self._unconfirmed.discard(anchor)
            row = (*self._arms[index], weight, distance, index, 0.0)
            return tuple.__new__(Measurement, (stamp + self._shift, RANGE, anchor, row))
        return None

    def _retest_shared(self, anchor: str, distance: float, tag: int) -> None:
        distances = self._shared.setdefault((anchor, tag), [])
        distances.append(distance)
        if len(distances) == CALM_RANGES:
            self._status[anchor].shared_id = not has_calmed(distances, self._sigma)
            distances.clear()

    def spelling(self, anchor: str) -> str:
        """The loaded map's, for a hexadecimal id that it writes another way."""
        if not self._loaded or anchor in self._members:
            return anchor
        if anchor not in self._spellings and len(self._spellings) < 2 * MAX_ANCHORS:
            known = match_ids(self._loaded, [anchor]).get(anchor, anchor)
            taken = known in self._members or known in self._spellings.values()
            self._spellings[anchor] = anchor if taken else known
        return self._spellings.get(anchor, anchor)

    def _watch_bursts(self, heard: _Heard, interval: int) -> None:
        together = interval < SECOND // 200
        heard.bunched += 0.02 * (together - heard.bunched)
        if not together:
            if heard.bunched > 0.55 and min(interval, heard.pause) > SECOND // 7:
                self._faults.diagnose(
                    "range_bursts",
                    f"ranges come in bursts {interval / SECOND:.2f} s apart, so their "
                    "stamps are those of arrival: stamp them in the tag, or send each at once",
                    {},
                    fatal=False,
                )
            heard.pause = interval
            self._newcomers.note_round(interval)

    def ghosts(self) -> set[str]:
        """Ids that are noise, or may yet turn out to be."""
        return self._unconfirmed | (set(self._forgotten) - self._members.keys())

    def mismatch(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Ids in the loaded map that have not been heard, and those heard that are not in it."""
        if not self._loaded or self._elapsed < UNHEARD_AFTER:
            return (), ()
        return (tuple(name for name in self._loaded if name not in self._members
                      and not (self._status[name].used or self._status[name].rejected)),
                tuple(name for name in self._members
                      if name not in self._loaded and name not in self._unconfirmed))

    def expire(self, duration: float) -> list[str]:
        """Let time pass, and give up the ids that turn out to be noise."""
        self._elapsed, before = self._elapsed + duration, self._elapsed
        if before < UNHEARD_AFTER <= self._elapsed and len(self._loaded) <= MAX_IN_VIEW:
            for names, text in zip(self.mismatch(), ("in the map and not heard so far", "heard and "
                                                     "not in the map"), strict=True):
                if names:
                    self._faults.note("map_ids", f"anchors {', '.join(names)} are {text}")
        for anchor in self._unconfirmed:
            self._members[anchor].idle += duration
        patience = self._newcomers.patience / SECOND
        ghosts = sorted(a for a in self._unconfirmed if self._members[a].idle > patience)
        for anchor in ghosts:
            del self._members[anchor]
            self._status.pop(anchor, None)
            self._unconfirmed.remove(anchor)
            self._forgotten.append(anchor)
            self._faults.note("anchor_forgotten", f"id {anchor!r} was barely heard: forgotten")
        return ghosts

    def _admit(self, anchor: str, stamp: int) -> _Heard | None:
        newcomers, count = self._newcomers, len(self._members)
        sightings = newcomers.sight(anchor, stamp)
        is_confirmed = anchor in self._loaded or sightings >= newcomers.needed
        is_trusted = (not newcomers.is_flooded and len(self._forgotten) <= count // 4
                      and len(self._unconfirmed) < MAX_UNCONFIRMED)
        if not (is_confirmed or is_trusted):
            self._faults.drop("range_unconfirmed_id", "many new anchor ids, as from a corrupt "
                              f"link: each must now be heard {newcomers.needed} times to join")
            return None
        if limit := self._limit_reached(stamp):
            self._faults.drop("range_too_many_anchors",
                              f"anchor {anchor!r} is beyond the limit of {limit}")
            return None
        newcomers.admit(anchor)
        if not is_confirmed:
            self._unconfirmed.add(anchor)
        return self._members.setdefault(anchor, _Heard(sightings - 1, stamp))

    def _limit_reached(self, stamp: int) -> str:
        if len(self._members) >= self._limit:
            return f"{self._limit} anchors"
        in_view = sum(abs(stamp - other.stamp) < IN_VIEW for other in self._members.values())
        return f"{MAX_IN_VIEW} in view" * (in_view >= MAX_IN_VIEW)
