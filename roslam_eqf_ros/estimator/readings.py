"""Takes in every stream but the IMU and the ranges."""

import math
from collections.abc import Sequence

from ..factors import STREAMS
from ..factors.base import Settings
from ..factors.model import Model
from ..factors.odometry import Leaping, Twists
from ..factors.stream import Unusable
from ..faults import FaultLog
from ..geometry.quaternion import conjugate, rotate
from ..types import Reading, Vector
from .clock import SECOND
from .intake import MAX_ID_LENGTH
from .steps import Measurement, Motion

ABSURD = 1e9
UNSEEN_TWIST = 1.0  # m/s and rad/s, across a jump of the odometry
TWO_SOURCES, CALM = "odometry_two_sources", 3 * SECOND  # after which one of them has stopped


class ReadingIntake:
    def __init__(self, model: Model, faults: FaultLog) -> None:
        self._model, self._faults = model, faults
        self._stamps: dict[tuple[str, ...], int] = {}

    def retune(self, config: Settings) -> None:
        for factor in self._model.factors.values():
            factor.retune(config)

    def origin(self) -> Vector | None:
        """That of the readings which are in east, north, up."""
        return next(
            (factor.origin for factor in self._model.factors.values() if factor.referenced), None
        )

    def check(self, stream: str, stamp: int, values: Sequence[float],
              ids: Sequence[str]) -> Reading | None:
        """Only a call that does not match the stream raises."""
        if stream not in STREAMS:
            raise ValueError(f"unknown stream {stream!r}; the streams are {', '.join(STREAMS)}")
        layout = STREAMS[stream]
        if (len(values), len(ids)) != (len(layout.columns), len(layout.ids)):
            raise ValueError(f"{stream} takes the values {layout.columns} and the ids {layout.ids}")
        reading = Reading(stream, int(stamp), tuple(map(float, values)), tuple(map(str, ids)))
        if not all(abs(value) < ABSURD for value in reading.values):  # NaN fails too
            self._faults.drop(f"{stream}_invalid", f"{stream} sample: it is not finite")
        elif len(set(reading.ids)) < len(ids) or not all(
                0 < len(name) <= MAX_ID_LENGTH for name in reading.ids):
            self._faults.drop(f"{stream}_invalid", f"{stream} sample: an id is empty or repeated")
        else:
            return reading
        return None

    def convert(self, reading: Reading) -> Measurement | bool:
        """True for one that only serves as a reference for the next."""
        factor = self._model.factors[reading.stream]
        try:
            converted = factor.convert(reading.stamp, reading.values)
        except Unusable as error:
            self._faults.drop(f"{reading.stream}_invalid", f"{reading.stream} sample: {error}")
            return False
        if converted is None:
            return True
        # A reading between anchors is the same from either end.
        ids = reading.ids if factor.on_path else sorted(reading.ids)
        (stamp, values), key = converted, (reading.stream, *ids)
        # The first weighs as little as the later ones will, whose spacing is not known yet.
        interval = abs(stamp - self._stamps.get(key, stamp - SECOND // 10)) / SECOND
        if len(self._stamps) > 10_000:
            self._stamps.clear()
        self._stamps[key] = stamp
        return Measurement(stamp, key, "", (*factor.arm, min(1.0, interval / factor.memory) + 1e-6,
                                            *values))


class OdometrySource:
    """Odometry that drives the estimate, as a sample of motion."""

    def __init__(self, faults: FaultLog) -> None:
        self._faults, self._twists = faults, Twists()
        self._twist: tuple[float, ...] = (0.0,) * 6
        self.up: Vector = (0.0, 0.0, 1.0)
        self.blind, self._leapt_at = 0.0, 0

    def follow(self, reading: Reading) -> Motion:
        """Across a jump, the vehicle is taken to carry on as it was."""
        self.blind = 0.0
        try:
            _, self._twist = self._twists.follow(reading.stamp, reading.values) or (0, self._twist)
            norm = math.hypot(*reading.values[3:])
            self.up = rotate(conjugate([part / norm for part in reading.values[3:]]), (0, 0, 1.0))
        except Unusable as error:
            self.blind = UNSEEN_TWIST
            if isinstance(error, Leaping):
                self._faults.diagnose(TWO_SOURCES, f"the odometry is unusable: {error}", {})
                self._leapt_at = reading.stamp
            else:
                self._faults.note("odometry_bridged", f"an odometry sample is bridged: {error}")
        if abs(reading.stamp - self._leapt_at) > CALM:
            self._faults.causes.pop(TWO_SOURCES, None)
        p, q, r, u, v, w = self._twist
        return Motion(reading.stamp, (p, q, r), (u, v, w))
