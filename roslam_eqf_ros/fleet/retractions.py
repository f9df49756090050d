"""Anchors that have left the common map, as when a vehicle's map turns out to disagree.

Subscribers keep the last word on each anchor, so one must not vanish while it is `settled`.
"""

from dataclasses import replace

from ..types import Landmark
from .groups import Group

TICKS = 20  # for which it is still listed
REASON = "the map that held it is no longer part of the common one"


class Retractions:
    def __init__(self) -> None:
        self._listed: dict[str, tuple[Landmark, int]] = {}  # and the ticks that are left

    def update(self, before: Group | None, after: Group | None) -> None:
        """At each tick."""
        self._listed = {name: (mark, left - 1) for name, (mark, left) in self._listed.items()
                        if left}
        if before and before is not after:
            for name, mark in before.marks.items():
                if not (after and name in after.marks):
                    unsettled = replace(mark, state="unsettled", reason=REASON, joint=None)
                    self._listed[name] = unsettled, TICKS

    def added_to(self, marks: list[Landmark]) -> list[Landmark]:
        if not self._listed:
            return marks
        names = {mark.anchor for mark in marks}
        return [*marks, *(mark for name, (mark, _) in self._listed.items() if name not in names)]
