"""Notices, in wall time, that the estimate has stopped.

The estimator keeps time by its samples, so without any it would repeat its last state for good.
"""

from collections.abc import Callable
from dataclasses import replace

from ..estimator import FaultLog
from ..types import State, Status
from .estimation import Estimation

TIMEOUT = 0.3  # s; the loop may take 0.1 s more to notice, and users are promised 0.5 s
MISSED_SAMPLES = 3  # of a source that is slower than that


class Watchdog:
    """`on_change` is called when the samples of the motion source stop, and when they resume."""

    def __init__(self, estimation: Estimation, source: str, faults: FaultLog,
                 on_change: Callable[[], None]) -> None:
        self._estimation, self._source, self._faults = estimation, source, faults
        self._on_change = on_change
        self._count = self._invalid = 0  # samples used and samples refused, when it last ran
        self._ran_at = 0.0
        self.problem = ""

    def check(self, now: float) -> None:
        count, period = self._estimation.estimator.heartbeat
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

    @property
    def state(self) -> State:
        """The estimator's, unless that is out of date."""
        state = self._estimation.estimator.state
        return "lost" if self.problem and state != "searching" else state

    def status(self) -> Status:
        status = self._estimation.estimator.status()
        if not self.problem:
            return status
        return replace(status, state=self.state, reason=self.problem, bounds=None)
