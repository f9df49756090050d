"""Counts everything that goes wrong with the input, and says so without flooding the log."""

import time
from collections import Counter
from collections.abc import Callable

NOTICE_PERIOD = 10.0  # s between two messages of one kind


class FaultLog:
    def __init__(self, on_notice: Callable[[str], None] | None = None) -> None:
        self.on_notice = on_notice
        self.dropped: Counter[str] = Counter()
        self.events: Counter[str] = Counter()
        self.notices: dict[str, str] = {}
        self._quiet_until: dict[str, float] = {}

    def drop(self, reason: str, message: str, count: int = 1) -> None:
        """Record lost samples."""
        self.dropped[reason] += count
        self._say(reason, message)

    def note(self, kind: str, message: str) -> None:
        """Record a fault that lost no sample."""
        self.events[kind] += 1
        self._say(kind, message)

    def _say(self, kind: str, message: str) -> None:
        self.notices[kind] = message
        now = time.monotonic()
        if self.on_notice and now >= self._quiet_until.get(kind, now):
            self._quiet_until[kind] = now + NOTICE_PERIOD
            self.on_notice(message)
