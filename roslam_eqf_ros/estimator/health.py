"""What is known of the anchors and the radios beyond the filter's Gaussian."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..geometry import Array

MISFIT = 2.2  # mean size of recent innovations, in standard deviations; 0.8 is nominal
DOUBT_AFTER, MOVED_AFTER = 2.0, 8.0  # s of misfit
SILENT_AFTER = 3.0  # s
USABLE_SPREAD = 1.0  # m; a vaguer anchor may not move a good pose


class Noise(NamedTuple):
    """Factors on `range.sigma`, as the search measured them."""

    scatter: float = 1.0
    effective: float = 1.0  # of white noise that would say as little as the real, correlated noise


@dataclass
class Anchor:
    settled: bool = False
    spread: float = math.inf  # m by which it could be off, beyond what the filter believes
    rigid: bool = False  # the search finds it well inside one basin, though rivals may remain
    reason: str = "its bearing is unknown: move around"
    misfit: float = 0.8
    strikes: float = 0.0  # s of misfit, which leak away
    heard_at: float = -math.inf
    distance: float = 0.0  # the last range, and where it was taken
    heard_from: Array | None = None

    @classmethod
    def known(cls, spread: float = 0.0) -> "Anchor":
        return cls(settled=True, spread=spread, rigid=True, reason="")

    @property
    def usable(self) -> bool:
        return self.settled or self.spread < USABLE_SPREAD

    @property
    def doubted(self) -> bool:
        return self.strikes > DOUBT_AFTER

    @property
    def moved(self) -> bool:
        return self.strikes > MOVED_AFTER

    def observe(self, time: float, size: float, accountable: bool) -> None:
        """Take note of an innovation's size. It counts against the anchor only if the pose is
        beyond suspicion."""
        self.misfit += 0.2 * (size - self.misfit)
        if accountable and (self.strikes or self.misfit > MISFIT):
            interval = min(time - self.heard_at, 1.0)
            change = interval if self.misfit > MISFIT else -interval / 4
            self.strikes = max(0.0, self.strikes + change)
        self.heard_at = time


def most_agree(anchors: Iterable[Anchor], time: float) -> bool:
    """One anchor that keeps disagreeing has moved. If half of them do, the pose is wrong."""
    votes = [a.misfit > MISFIT for a in anchors if a.rigid and time - a.heard_at < SILENT_AFTER]
    return 2 * sum(votes) < max(len(votes), 1)
