"""Tests each sensor and each assumption about the motion, as `BiasTest` does an anchor."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..factors.base import Source
from .monitors import ALARM, REPORT_AFTER

FAULT = 3.0  # standard deviations; the size of bias that is tested for
DIRECTION_MEMORY = 0.5  # s over which the direction of a bias is taken
LEAST_PROOF = 1.0  # s for which a source must agree to be taken back
# It must agree for longer by this share of the time for which it has lately been left out.
GRUDGE, GRUDGE_MEMORY = 0.25, 60.0
SUSPICION = 4.0  # s of that time, which an alarm that it may have caused counts for


@dataclass
class SourceTest:
    """Page's CUSUM test for a bias that keeps its direction, so that jolts raise no alarm."""

    source: Source
    evidence: float = 0.0
    since: float | None = None  # when the alarm was raised
    bias: Sequence[float] = ()  # the mean of recent innovations, in the source's units
    out_for: float = 0.0  # s, lately
    is_reported: bool = False  # since the alarm
    tested_at: float = math.inf

    def add(self, time: float, errors: Sequence[float], sigmas: Sequence[float],
            weight: float, must_stay_out: bool) -> None:
        """`weight` is the share of this reading that is news."""
        elapsed = min(max(time - self.tested_at, 0.0), LEAST_PROOF)  # silence proves nothing
        self.tested_at = time
        before = self.bias if len(self.bias) == len(errors) else errors
        share = min(elapsed / DIRECTION_MEMORY, 1.0)
        self.bias = [old + share * (new - old) for old, new in zip(before, errors, strict=True)]
        self.out_for += elapsed * ((self.since is not None) - self.out_for / GRUDGE_MEMORY)
        way = [old / sigma for old, sigma in zip(before, sigmas, strict=True)]
        size = sum(part * error / sigma
                   for part, error, sigma in zip(way, errors, sigmas, strict=True))
        size /= math.hypot(*way) + 1e-9
        if self.since is None:
            most = ALARM * min(elapsed / DIRECTION_MEMORY, 1 / 2)  # no one reading raises it
            gain = min(weight * FAULT * (size - FAULT / 2), most)
        else:
            # A long ride in a lift makes the next no likelier, and the height drifts meanwhile.
            proof = LEAST_PROOF + GRUDGE * self.out_for * self.source.may_last
            gain = ALARM * elapsed / proof * (max(size, 0.0) / (FAULT / 2) - 1)
        self.evidence = ALARM if must_stay_out else max(0.0, min(self.evidence + gain, ALARM))
        if not self.evidence:
            self.take_back()
        elif self.evidence == ALARM and self.since is None:
            self.since = time

    def take_back(self) -> None:
        self.evidence, self.since, self.is_reported = 0.0, None, False


class SourceTests:
    def __init__(self) -> None:
        self.by_name: dict[str, SourceTest] = {}
        self.left_out: frozenset[str] = frozenset()
        self.news: list[tuple[str, str]] = []  # faults to report: their keys and messages

    def of(self, source: Source) -> SourceTest:
        if source.name not in self.by_name:
            self.by_name[source.name] = SourceTest(source)
        return self.by_name[source.name]

    def add(self, source: Source, time: float, errors: Sequence[float], sigmas: Sequence[float],
            weight: float) -> None:
        """A vehicle that is carried at one height agrees with the ground, but its wheels do not."""
        test = self.of(source)
        alarms = (self.by_name[name].since for name in source.breaks if name in self.by_name)
        must_stay_out = test.since is not None and any(
            since is not None and since > test.since for since in alarms)
        test.add(time, errors, sigmas, weight, must_stay_out)

    def leave_out(self, sources: Iterable[Source], time: float) -> None:
        for source in sources:
            test = self.of(source)
            test.evidence, test.since = ALARM, time if test.since is None else test.since
        self.refresh()

    def suspect(self, source: Source, time: float) -> None:
        """Leave it out until it has shown that it is not the cause of another alarm."""
        self.of(source).out_for += SUSPICION
        self.leave_out([source], time)

    def suspect_again(self, time: float) -> None:
        """Those that were lately taken back. Dead wheels agree while the vehicle is slow, and then
        hold the filter to themselves, so that their own test sees nothing."""
        for test in self.by_name.values():
            if test.source.may_last and test.since is None and test.out_for > LEAST_PROOF:
                self.suspect(test.source, time)

    def inherit(self, other: "SourceTests") -> None:
        """How each source has behaved does not depend on the filter that saw it."""
        for old in other.by_name.values():
            test = self.of(old.source)
            test.out_for = old.out_for
            if test.since is not None and old.since is not None:
                test.since, test.is_reported = min(test.since, old.since), old.is_reported

    def refresh(self) -> bool:
        """Says whether a source has just been left out."""
        before = self.left_out
        self.left_out = frozenset(name for name, test in self.by_name.items()
                                  if test.since is not None)
        return not self.left_out <= before

    def review(self, time: float, is_held: bool) -> frozenset[str]:
        """Report the sources that keep disagreeing. Gives the zeros that are now to be estimated
        afresh, whose sources it takes back. `is_held` says that anchors vouch for the position."""
        zeros = set()
        for test in self.by_name.values():
            if test.since is None or test.evidence < ALARM:
                continue
            source, lasted = test.source, time - test.since
            steps = source.zero and lasted >= source.patience and (
                is_held or not source.needs_anchors)
            if (steps or lasted > REPORT_AFTER) and not test.is_reported:
                test.is_reported = True
                self.news.append((f"{source.name}_left_out",
                                  source.fault.format(size=math.hypot(*test.bias))))
            if steps:
                zeros.add(source.zero)
                test.take_back()
                test.bias = ()
        self.refresh()
        return frozenset(zeros)
