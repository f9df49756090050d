"""When messages arrived, and when the next one that matters will. Times are system time in ns."""

from collections import deque
from itertools import count
from operator import add, sub

MARGIN = 1_800_000  # for the work on a batch, a filter step included, and for waking late
LONGEST_REST = 50_000_000
MEMORY = 16  # outputs


class Arrivals:
    """The times at which one subscription's messages arrived.

    Cyclone DDS reports none on Humble, and the time of the take from Jazzy on. The sender's stamp
    then serves, shifted as little as will put it after the queue was last empty and before now.
    """

    def __init__(self, now: int) -> None:
        self.earliest = now  # for the next message; to be set whenever the queue is found empty
        self._is_reported = False
        self._shift = 0

    def of(self, sent: int, reported: int, before_take: int, after_take: int) -> int:
        self._is_reported = self._is_reported or 0 < reported < before_take
        if self._is_reported:
            return reported
        arrival = min(max(sent + self._shift, self.earliest), after_take)
        self._shift, self.earliest = arrival - sent, arrival + 1
        return arrival


class Rhythm:
    """Foresees how long no output will be due, from the arrivals that led to the last few.

    Each of them, carried on at the usual interval, names a time, and the earliest counts. So a
    late message changes nothing, and bursts and fast playback cost CPU, not latency.
    """

    def __init__(self) -> None:
        self._arrivals: deque[int] = deque(maxlen=MEMORY)

    def add(self, arrival: int) -> None:
        self._arrivals.appendleft(arrival)

    def rest(self, now: int) -> int:
        arrivals = list(self._arrivals)
        if len(arrivals) < MEMORY:
            return 0
        intervals = sorted(map(sub, arrivals, arrivals[1:]))
        usual = min(intervals[MEMORY // 2 - 1], sum(intervals) // len(intervals))
        due = min(map(add, arrivals, count(usual, usual)))
        return max(min(due - MARGIN, arrivals[0] + LONGEST_REST) - max(now, arrivals[0]), 0)
