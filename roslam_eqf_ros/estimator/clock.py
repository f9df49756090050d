"""Puts the samples of motion on one timeline. A jump counts only once later stamps agree."""

from typing import Any

from ..faults import FaultLog

SECOND = 1_000_000_000
WITNESSES = 3  # samples that must agree on a jump
MIN_JUMP = SECOND // 10
JUMP_PERIODS = 4
MAX_SHUFFLE = SECOND  # an older stamp than this may be a restart, not a straggler

Stamped = Any  # anything with a `stamp`


class Clock:
    def __init__(self, source: str, faults: FaultLog) -> None:
        self._source, self._faults = source, faults
        self._title = "IMU" if source == "imu" else source
        self._latest: int | None = None
        self._suspects: list[Stamped] = []
        self.period = 0.0  # ns, typical

    def accept(self, sample: Stamped) -> list[Stamped]:
        """The samples that can now be used. They go back in time only after a restart."""
        if self._latest is None:
            self._latest = sample.stamp
            return [sample]
        interval = sample.stamp - self._latest
        if (
            interval > MIN_JUMP and interval > JUMP_PERIODS * self.period
        ) or interval < -MAX_SHUFFLE:
            return self._witness(sample)
        if interval <= 0:
            self._faults.drop(
                f"{self._source}_out_of_order",
                f"an {self._title} stamp repeats or precedes the one before: check the driver",
            )
            return []
        if self._suspects:
            self.dismiss_suspects()
        self._latest = sample.stamp
        self.period += 0.02 * (interval - self.period) if self.period else interval
        return [sample]

    def dismiss_suspects(self) -> None:
        if self._suspects and self._latest is not None:
            offset = (self._suspects[0].stamp - self._latest) / SECOND
            message = f"an {self._title} stamp is {offset:+.6g} s from the rest: check the driver"
            self._faults.drop(f"{self._source}_wild_stamp", message, len(self._suspects))
            self._suspects = []

    def _witness(self, sample: Stamped) -> list[Stamped]:
        if self._suspects and not 0 <= sample.stamp - self._suspects[-1].stamp <= SECOND:
            self.dismiss_suspects()
        self._suspects.append(sample)
        if len(self._suspects) < WITNESSES:
            return []
        first, *rest = self._suspects
        self._suspects, self._latest = [], first.stamp
        self.period = max(self.period, (sample.stamp - first.stamp) / len(rest))
        return [first, *(usable for later in rest for usable in self.accept(later))]
