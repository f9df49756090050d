"""Which time a sample gets: its own, or that of its arrival."""

from typing import Any

from ...estimator import FaultLog
from ...parameters import Config
from .parts import SECOND

OTHER_CLOCK = 86_400 * SECOND  # no delay is this long


def nanoseconds(time: Any) -> int:
    return int(time.sec) * 1_000_000_000 + int(time.nanosec)


class SourceClock:
    """How far the motion source's stamps are ahead of their arrival, while its last two agree."""

    def __init__(self) -> None:
        self.offset: int | None = None
        self._last: int | None = None

    def add(self, offset: int) -> None:
        agrees = self._last is not None and abs(offset - self._last) < OTHER_CLOCK
        self.offset, self._last = offset if agrees else None, offset


class Stamper:
    """Follows `<name>.stamp`, and falls back to arrival time where a stamp is zero.

    So it does where a stamp is on another clock than the motion source's, if the two share a
    `clock`. MAVROS gives such stamps to PX4's fixes: it adds the time of boot to their UTC.
    """

    def __init__(self, name: str, config: Config, faults: FaultLog,
                 clock: SourceClock | None = None) -> None:
        self._name, self._faults, self._clock = name, faults, clock or SourceClock()
        self._is_source = name == config["motion.source"]
        self._use_arrival = config[f"{name}.stamp"] == "arrival"

    def __call__(self, stamp: int, topic: str, arrival_ns: int) -> int:
        stamp, offset = self._chosen(stamp, topic, arrival_ns), self._clock.offset
        if self._is_source:
            self._clock.add(stamp - arrival_ns)
        elif offset is not None and abs(stamp - arrival_ns - offset) > OTHER_CLOCK:
            if not self._use_arrival:
                self._faults.note(
                    f"{self._name}_clock_offset", f"{topic} is stamped by another clock, so "
                    f"arrival time is used; set {self._name}.stamp to arrival to confirm")
            return arrival_ns + offset
        return stamp

    def _chosen(self, stamp: int, topic: str, arrival_ns: int) -> int:
        if self._use_arrival:
            return arrival_ns
        if not stamp:
            self._faults.note(
                f"{self._name}_unstamped", f"{topic} has no stamps, so arrival time is used "
                f"(record time, in a bag); set {self._name}.stamp to arrival to confirm")
        return stamp or arrival_ns
