"""Keeps checking a trusted estimate: each anchor against the rest, and the motion against all."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..filters.layout import VELOCITY
from ..geometry import Array, so3
from ..mapping.spread import MULTIPATH
from ..mapping.verdict import Grade

SILENT_AFTER = 3.0  # s
MISFIT = 2.2  # mean size of recent innovations, in standard deviations; 0.8 is nominal
LEAST_FAULT = 0.4  # m; the smallest step that is looked for, however quiet the radio
ALARM = 14.0  # log of the odds for a fault at which an anchor is left out
WITNESSES = 4  # ranges that it takes at least, either way
SETTLING = 2.0  # s over which an anchor's mean innovation is taken
JOLT = 30.0  # chi-square with three degrees of freedom
JOLT_MEMORY = 1.5  # s
_HOLD = np.diag([1e-3] * 3), np.diag([1e-3, 1e-3, 1e3])  # without ranges: in the air, on a floor


@dataclass
class Anchor:
    grade: Grade = Grade()
    misfit: float = 0.8
    evidence: float = 0.0  # for a fault, as the log of the odds
    faulty_since: float | None = None
    bias: float = 0.0  # m, the mean of recent innovations
    agreed: int = 0  # ranges that a trusted pose has accepted
    heard_at: float = -math.inf
    distance: float = 0.0  # the last range, and where it was taken
    heard_from: Array | None = None

    def heard(self, time: float) -> bool:
        return time - self.heard_at < SILENT_AFTER

    def test(self, time: float, error: float, variance: float, fault: float, weight: float) -> None:
        """Page's test between no error and one of `fault` metres, either way."""
        size, share = abs(error), (time - self.heard_at) / SETTLING
        bounded = error if size < 5 * fault else math.copysign(5 * fault, error)
        self.bias += (share if share < 1 else 1) * (bounded - self.bias)
        if not self.evidence and size < fault / 2:  # as most ranges are
            return
        # It takes more than a range on the other side of zero to turn a lasting fault round.
        if size <= fault and self.evidence:
            size = math.copysign(1, self.bias) * error
        gain = fault * (size - fault / 2) / variance * weight
        most = ALARM / WITNESSES
        self.evidence = max(0.0, min(self.evidence + max(-most, min(gain, most)), 2 * ALARM))
        if not self.evidence:
            self.faulty_since = None
        elif self.evidence >= ALARM and self.faulty_since is None:
            self.faulty_since = time

    def fault(self) -> str:
        if self.faulty_since is None:
            return ""
        if self.bias < 0:
            return "its ranges are too short for where the map has it: it is left out"
        return "it is blocked, as its ranges are too long: it is left out until they agree again"


def most_agree(anchors: Iterable[Anchor], time: float) -> bool:
    """One anchor that keeps disagreeing is at fault. If half of them do, the pose is wrong."""
    votes = [a.misfit > MISFIT for a in anchors if a.grade.usable and a.heard(time)]
    return 2 * sum(votes) < max(len(votes), 1) or len(votes) < 3


def too_many_faulty(anchors: Iterable[Anchor], time: float) -> bool:
    """Leaving out more than half would only keep a wrong pose from being mended."""
    votes = [a.faulty_since is not None for a in anchors if a.grade.usable and a.heard(time)]
    return len(votes) > 2 and 2 * sum(votes) > len(votes)


class Scatter:
    """How large the innovations usually are, which sets the size of fault that can be told."""

    def __init__(self, sigma: float) -> None:
        self.sigma = sigma

    def add(self, error: float) -> None:
        self.sigma *= 1.009 if abs(error) > 1.645 * self.sigma else 0.999  # the ninth decile

    @property
    def fault(self) -> float:
        return max(LEAST_FAULT, 2.5 * self.sigma)

    @property
    def variance(self) -> float:
        return max(self.sigma, MULTIPATH * 2 / 3) ** 2


class Jolts:
    """Corrections of the velocity should be white. If they keep one direction, a bias has stepped,
    or the motion source has missed something."""

    def __init__(self) -> None:
        self._sum, self._variance = [0.0] * 3, [1e-12] * 3

    def add(self, duration: float, step: Array, covariance: Array, rows: slice = VELOCITY) -> bool:
        keep = math.exp(-duration / JOLT_MEMORY)
        self._sum = [keep * a + b for a, b in zip(self._sum, step[rows].tolist(), strict=True)]
        news = covariance.diagonal()[rows].tolist()
        self._variance = [keep**2 * a + b for a, b in zip(self._variance, news, strict=True)]
        if sum(a * a / (b + 1e-12) for a, b in zip(self._sum, self._variance, strict=True)) < JOLT:
            return False
        self._sum = [0.0] * 3
        return True


def sensitivities(sights: Array, level: bool) -> tuple[Array, Array]:
    """If one anchor's ranges are off for long: how far the position moves for each metre, and
    the share of it that still shows in that anchor's innovations."""
    units = sights / (np.sqrt(so3.inner(sights, sights)) + 1e-9)[:, None]
    slopes = units.dot(lapack.dposv(units.T.dot(units) + _HOLD[level], so3.IDENTITY)[1])
    return slopes, np.maximum(1 - so3.inner(slopes, units), 0.02)
