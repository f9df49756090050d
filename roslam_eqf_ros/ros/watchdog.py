"""Notices, in wall time, that the estimate has stopped.

The estimator keeps time by its samples, so without any it would repeat its last state for good.
"""

from collections.abc import Callable
from dataclasses import replace

from ..estimator import Estimator, FaultLog
from ..types import State, Status

TIMEOUT = 0.3  # s; the loop may take 0.1 s more to notice, and users are promised 0.5 s
MISSED_SAMPLES = 3  # of a source that is slower than that


class Watchdog:
    """`on_change` is called when the samples of the motion source stop, and when they resume."""

    def __init__(self, estimator: Estimator, source: str, faults: FaultLog,
                 on_change: Callable[[], None]) -> None:
        self._estimator, self._source, self._faults = estimator, source, faults
        self._on_change = on_change
        self._count = self._invalid = 0  # samples used and samples refused, when it last ran
        self._ran_at = 0.0
        self.problem = ""

    def check(self, now: float) -> None:
        count, period = self._estimator.heartbeat
        invalid, problem = self._faults.dropped[f"{self._source}_invalid"], self.problem
        if count != self._count:
            self._count, self._invalid, self._ran_at, problem = count, invalid, now, ""
        elif count and now - self._ran_at > max(TIMEOUT, MISSED_SAMPLES * period):
            title = "IMU" if self._source == "imu" else self._source
            problem = (f"the {title} sends only invalid samples: check its driver"
                       if invalid > self._invalid
                       else f"no usable {title} data is coming in: check its driver and its topic")
        if problem != self.problem:
            self.problem = problem
            if problem:
                self._faults.note(f"{self._source}_stopped", problem)
            self._on_change()

    def status(self) -> Status:
        """The estimator's, unless that is out of date."""
        status = self._estimator.status()
        if not self.problem:
            return status
        state: State = "searching" if status.state == "searching" else "lost"
        return replace(status, state=state, reason=self.problem, bounds=None)
