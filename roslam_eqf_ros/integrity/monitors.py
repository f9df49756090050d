"""Sequential tests of a trusted filter: of each anchor, of the motion, and of the whole."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..factors.range import MULTIPATH
from ..geometry import Array
from ..types import Residual

LEAST_FAULT = 0.4  # m; the smallest bias that is looked for, however quiet the radio
ALARM = 14.0  # log of the odds for a fault; a sound anchor then raises no alarm in hours
WITNESSES = 4  # ranges that it takes at least, so that no few outliers raise one
REPORT_AFTER = 1.0  # s for which a source is left out before that is worth a message
BIAS_MEMORY = 2.0  # s over which an anchor's mean innovation is taken
SUDDEN = 0.4  # share of a step that this mean reaches in a second
ALIKE = 1.0  # m within which the anchors agree on a step that is the tag's
BIAS_JUMP = 30.0  # chi-square with three degrees of freedom, which chance gives once in a million
# s that a bias takes to show in the ranges. That of a gyroscope shows only as the vehicle
# accelerates, and in no one direction.
TRAVEL_MEMORY, TURN_MEMORY = 1.5, 4.0
EPOCH = 5.0  # s over which the ranges that are too short are counted
DISAGREEMENT_MEMORY = 60.0  # s
TOO_SHORT = 0.03  # share of an epoch's ranges; a map that has absorbed NLOS gives up to 0.02
MAX_DISAGREEMENT = 2.2  # such epochs within that memory; one passing fault can touch two


class InnovationScale:
    """How large the innovations usually are, which sets the size of fault that can be told."""

    def __init__(self, sigma: float) -> None:
        self.sigma = sigma
        self.refresh()

    def add(self, error: float) -> None:
        self.sigma *= 1.009 if abs(error) > 1.645 * self.sigma else 0.999  # the ninth decile

    def refresh(self) -> None:
        """Once in a step is often enough."""
        self.fault = max(LEAST_FAULT, 2.5 * self.sigma)
        self.variance = max(self.sigma, MULTIPATH * 2 / 3) ** 2


@dataclass
class BiasTest:
    """Page's CUSUM test on one anchor's innovations, between no bias and one of either sign."""

    evidence: float = 0.0  # for a bias, as the log of the odds
    since: float | None = None  # when the alarm was raised; it ends when the evidence is gone
    bias: float = 0.0  # m, the mean of recent innovations
    latest: float = 0.0  # m, the last of them

    def add(self, time: float, elapsed: float, error: float, variance: float, fault: float) -> None:
        """`fault` is the size of bias to test for."""
        self.latest, size, share = error, abs(error), elapsed / BIAS_MEMORY
        bounded = error if size < 5 * fault else math.copysign(5 * fault, error)
        self.bias += (share if share < 1 else 1) * (bounded - self.bias)
        if not self.evidence and size < fault / 2:  # as most ranges are
            return
        # It takes more than a range on the other side of zero to turn a lasting fault round.
        if size <= fault and self.evidence:
            size = math.copysign(1, self.bias) * error
        most = ALARM / WITNESSES
        gain = max(-most, min(fault * (size - fault / 2) / variance, most))
        self.evidence = max(0.0, min(self.evidence + gain, 2 * ALARM))
        if not self.evidence:
            self.since = None
        elif self.evidence >= ALARM and self.since is None:
            self.since = time

    def fault(self) -> str:
        if self.since is None:
            return ""
        if self.bias < 0:
            return "its ranges are too short for where the map has it: it is left out"
        return "it is blocked, as its ranges are too long: it is left out until they agree again"


def step_together(tests: Sequence[BiasTest]) -> bool:
    """Whether the ranges of all these anchors have just stepped alike. They vouch for each
    other, so each needs only more evidence than a single outlier gives."""
    affected = [test for test in tests if test.evidence > ALARM / WITNESSES]
    if len(tests) < 4 or 2 * len(affected) <= len(tests):
        return False
    least, most = min(test.latest for test in tests), max(test.latest for test in tests)
    is_common = least * most > 0 and most - least < ALIKE
    # The means follow a ramp, as on a lift, but lag far behind a step.
    is_sudden = all(abs(test.bias) < SUDDEN * abs(test.latest) for test in affected)
    return is_common and is_sudden


class BiasJumpTest:
    """Corrections of the velocity and of the attitude should be white. If they keep one direction
    over its `memory`, a bias has jumped, or the motion source has missed something."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._sum, self._variance = [0.0] * 3, [1e-12] * 3

    def add(self, duration: float, correction: Array, variance: Array) -> bool:
        keep = math.exp(-duration / self._memory)
        self._sum = [keep * a + b for a, b in zip(self._sum, correction.tolist(), strict=True)]
        self._variance = [keep**2 * a + b
                          for a, b in zip(self._variance, variance.tolist(), strict=True)]
        size = sum(a * a / (b + 1e-12) for a, b in zip(self._sum, self._variance, strict=True))
        if size >= BIAS_JUMP:
            self._sum = [0.0] * 3
        return size >= BIAS_JUMP


class DisagreementTest:
    """Each of the other alarms has an innocent explanation, under which the filter carries on.

    NLOS can have half of all ranges rejected, but it only ever lengthens them, and one anchor may
    have moved. Ranges that keep being too short for several anchors leave only a wrong estimate.
    """

    def __init__(self) -> None:
        self._ranges, self._too_short = 0, Counter[str]()  # in this epoch
        self._began, self._epochs = 0.0, 0.0

    def add(self, time: float, residuals: Sequence[Residual]) -> bool:
        """Says whether there have been too many."""
        self._ranges += len(residuals)
        for _, anchor, innovation, variance, _ in residuals:
            if innovation < -3 * MULTIPATH and innovation**2 > 9 * variance:
                self._too_short[anchor] += 1
        if time - self._began < EPOCH:
            return False
        unexplained = sum(sorted(self._too_short.values())[:-1])
        self._epochs *= math.exp((self._began - time) / DISAGREEMENT_MEMORY)
        self._epochs += unexplained > max(TOO_SHORT * self._ranges, WITNESSES)
        self._ranges, self._too_short, self._began = 0, Counter(), time
        return self._epochs > MAX_DISAGREEMENT
