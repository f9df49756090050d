"""Decides, range by range, how much the filter should believe."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum

from ..factors.base import Settings
from ..factors.range import MULTIPATH
from ..geometry import Array
from ..graph.fit import Noise
from ..search.acceptance import Grade
from .monitors import BiasTest, InnovationScale

# Standard deviations. Beyond the first a range counts for less, and beyond the second a trusted
# filter rejects it. The third replaces the first while the anchor may be in the wrong basin.
SOFT_GATE, HARD_GATE, COLD_GATE = 2.0, 4.0, 6.0
SILENT_AFTER = 3.0  # s; even slow radios range more often
NOMINAL_MISFIT, MISFIT = 0.8, 2.2  # mean size of recent innovations, in standard deviations


class Trust(Enum):
    """What a filter's pose is worth."""

    NONE = "no search has vouched for it"
    INCONSISTENT = "most ranges disagree with the estimate: keep moving while it relocates"
    DRIFTING = "too few anchors are heard to hold the position"
    FULL = "it is trusted"


@dataclass
class Track:
    """One anchor, as one filter hears it."""

    grade: Grade = Grade()
    test: BiasTest = field(default_factory=BiasTest)
    misfit: float = NOMINAL_MISFIT
    heard_at: float = -math.inf
    distance: float = 0.0  # the last range, and where it was taken
    heard_from: Array | None = None

    def heard(self, time: float) -> bool:
        return time - self.heard_at < SILENT_AFTER

    @property
    def faulty(self) -> bool:
        return self.test.since is not None


def most_agree(witnesses: Iterable[Track]) -> bool:
    """One anchor that keeps disagreeing is at fault. If half of them do, the pose is wrong."""
    votes = [track.misfit > MISFIT for track in witnesses]
    return 2 * sum(votes) < len(votes) or len(votes) < 3


class RangeGate:
    def __init__(self, config: Settings, noise: Noise) -> None:
        self.scale = InnovationScale(max(noise.scatter, 0.7) * config["range.sigma"])
        self.retune(config, noise)

    def retune(self, config: Settings, noise: Noise) -> None:
        self._screen, self._adapt = config["range.screen"], config["range.adapt_sigma"]
        self._white = (noise.effective * config["range.sigma"]) ** 2
        self._scatter = (max(1.0, noise.scatter) * config["range.sigma"]) ** 2

    def weigh(self, track: Track, time: float, error: float, own: float, curvature: float,
              weight: float, trust: Trust) -> tuple[float, float]:
        """The variance with which to fuse a range, infinite to reject it; and its innovation's.

        `own` is the variance of the prediction, and `curvature` what linearising it leaves out.
        """
        is_gated, scale = trust is not Trust.NONE, self.scale
        scatter = scale.sigma**2 if is_gated and self._adapt else self._scatter
        own += curvature
        expected, variance = own + scatter, self._white / weight + curvature
        size = abs(error) / math.sqrt(expected)
        if self._screen and size > SOFT_GATE and is_gated:
            variance *= (size / SOFT_GATE) ** 2
        elif self._screen and size > SOFT_GATE:
            # Rejecting would lock a wrong map in, so even a wild range only counts for less.
            gate = SOFT_GATE if track.grade.rigid else COLD_GATE
            variance += expected * max(0.0, (size / gate) ** 2 - 1)
        if scatter < MULTIPATH**2:
            size = abs(error) / math.sqrt(own + MULTIPATH**2)
        if self._screen and is_gated:
            track.test.add(time, time - track.heard_at, error, (2 * own + scale.variance) / weight,
                           max(scale.fault, 3 * own**0.5))
            is_judge = trust is not Trust.INCONSISTENT
            is_faulty = track.test.since is not None
            if size >= HARD_GATE or (is_faulty and is_judge):
                variance = math.inf
            if is_judge and not is_faulty and own < scatter:
                scale.add(error)
        track.misfit += 0.2 * (min(HARD_GATE, size) - track.misfit)
        return variance, expected
