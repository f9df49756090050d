"""Thins out what is done with each odometry, by the samples' own time."""

from .parts import SECOND


class Pace:
    """Picks stamps that are a period apart, and starts afresh when time goes back."""

    def __init__(self, period: float) -> None:
        self._period = round(period * SECOND)
        self.last: int | None = None

    def is_due(self, stamp: int) -> bool:
        if self.last is not None and 0 <= stamp - self.last < self._period:
            return False
        self.last = stamp
        return True
