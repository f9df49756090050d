"""Records of a run that stay small however long it lasts."""

import heapq
from itertools import pairwise
from typing import Any

MAX_GAPS = 40  # per stream; the longest are kept
MIN_GAP = 0.06  # s
MAX_SPANS = 60


class Thinned:
    """Every k-th of the rows offered, where k doubles whenever `limit` is reached."""

    def __init__(self, limit: int) -> None:
        self.rows: list[Any] = []
        self._limit, self._stride, self._offered = limit, 1, -1

    def wants_next(self) -> bool:
        self._offered += 1
        if len(self.rows) >= self._limit:
            del self.rows[1::2]
            self._stride *= 2
        return self._offered % self._stride == 0


class Presence:
    """When a stream began and ended, and its longest silences."""

    def __init__(self, t: float) -> None:
        self.first, self.last, self.count = t, t, 1
        self.gaps: list[tuple[float, float]] = []  # a heap of length and start

    def add(self, t: float) -> None:
        if t - self.last > MIN_GAP:
            keep = heapq.heappush if len(self.gaps) < MAX_GAPS else heapq.heappushpop
            keep(self.gaps, (t - self.last, self.last))
        self.last, self.count = max(t, self.last), self.count + 1


class Spans:
    """The times in which something held. When there are too many, the closest two are joined."""

    def __init__(self) -> None:
        self.rows: list[list[float]] = []

    def add(self, start: float, end: float) -> None:
        if self.rows and start <= self.rows[-1][1]:
            self.rows[-1][1] = end
            return
        self.rows.append([start, end])
        if len(self.rows) > MAX_SPANS:
            gaps = [later[0] - earlier[1] for earlier, later in pairwise(self.rows)]
            place = gaps.index(min(gaps))
            self.rows[place][1] = self.rows.pop(place + 1)[1]
