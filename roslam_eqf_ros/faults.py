"""Counts everything that goes wrong with the input, and says so without flooding the log."""

import time
from collections import Counter
from collections.abc import Callable, Mapping

# Seconds between two messages of one kind. The pause doubles, since some faults never stop.
FIRST_PAUSE, LONGEST_PAUSE = 10.0, 600.0
REPEATED, OUTLIER = ("range_repeated", "tdoa_repeated"), "_outlier"
MANY_OUTLIERS = 0.05  # of the samples that their input had used


def is_routine(kind: str) -> bool:
    """A repeated range, an outlier of any input, or a word on how a file was read."""
    return kind in REPEATED or kind.endswith(OUTLIER) or kind.startswith("assumed_")


def excess_outliers(used: Mapping[str, int], dropped: Mapping[str, int]) -> list[str]:
    """The kinds of outlier that are too many to be routine."""
    return [kind for kind, count in dropped.items() if kind.endswith(OUTLIER)
            and count > MANY_OUTLIERS * used.get(kind.removesuffix(OUTLIER), 0)]


class FaultLog:
    def __init__(self, on_notice: Callable[[str], object] | None = None) -> None:
        self.on_notice = on_notice
        self.on_information = on_notice  # for news, and for what is routine
        self.dropped: Counter[str] = Counter()
        self.events: Counter[str] = Counter()
        self.notices: dict[str, str] = {}
        self.causes: dict[str, str] = {}  # notices that explain why nothing can be trusted
        self.cures: dict[str, object] = {}  # parameters under which the data would fit
        self._last_said: dict[str, tuple[float, float]] = {}  # when, and the pause after it

    def drop(self, reason: str, message: str, count: int = 1) -> None:
        """Record lost samples."""
        self.dropped[reason] += count
        self._say(reason, message)

    def note(self, kind: str, message: str) -> None:
        """Record a fault that lost no sample."""
        self.events[kind] += 1
        self._say(kind, message)

    def diagnose(self, kind: str, message: str, cure: Mapping[str, object],
                 fatal: bool = True) -> None:
        """Record a fault of the set-up, with the parameters that mend it, if any do."""
        self.cures.update(cure)
        if fatal:
            self.causes[kind] = message
        self.note(kind, message)

    def inform(self, message: str) -> None:
        if self.on_information:
            self.on_information(message)

    def _say(self, kind: str, message: str) -> None:
        self.notices[kind] = message
        now = time.monotonic()
        said_at, pause = self._last_said.get(kind, (now, 0.0))
        tell = self.on_information if is_routine(kind) else self.on_notice
        if tell and now >= said_at + pause:
            self._last_said[kind] = now, min(max(2 * pause, FIRST_PAUSE), LONGEST_PAUSE)
            tell(message)
