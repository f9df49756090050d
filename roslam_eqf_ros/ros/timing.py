"""When messages arrived, and when the next one that matters will. Times are system time in ns."""

from collections import deque

MARGIN = 3_000_000  # for the work on a batch, a filter step included, and for waking late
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

    It goes by the shortest interval, so jitter, bursts and fast playback cost CPU, not latency.
    """

    def __init__(self) -> None:
        self._intervals: deque[int] = deque([0], MEMORY)
        self._latest = 0

    def add(self, arrival: int) -> None:
        self._intervals.append(arrival - self._latest)
        self._latest = arrival

    def rest(self, now: int) -> int:
        longest = min(min(self._intervals) - MARGIN, LONGEST_REST)
        return max(longest - max(now - self._latest, 0), 0)
