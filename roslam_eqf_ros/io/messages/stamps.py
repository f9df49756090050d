"""Which time a sample gets: its own, or that of its arrival."""

from typing import Any

from ...estimator import FaultLog
from ...parameters import Config


def nanoseconds(time: Any) -> int:
    return int(time.sec) * 1_000_000_000 + int(time.nanosec)


class Stamper:
    """Follows `<name>.stamp`, and falls back to arrival time where a stamp is zero."""

    def __init__(self, name: str, config: Config, faults: FaultLog) -> None:
        self._name, self._faults = name, faults
        self._use_arrival = config[f"{name}.stamp"] == "arrival"

    def __call__(self, stamp: int, topic: str, arrival_ns: int) -> int:
        if self._use_arrival:
            return arrival_ns
        if not stamp:
            self._faults.note(
                f"{self._name}_unstamped", f"{topic} has no stamps, so arrival time is used "
                f"(record time, in a bag); set {self._name}.stamp to arrival to confirm")
        return stamp or arrival_ns
