"""The data that the search fits: steps merged into keyframes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..filters.increment import Increment
from ..filters.step import BLOCKED, Key, Step
from ..geometry import Array, so3
from ..sensors.base import Links

KEYFRAME = 0.48  # s, a little under five steps
KEPT_REST = 4.0  # s; more of one rest adds nothing


class Entry(NamedTuple):
    """A step, and what the filter made of it."""

    step: Step
    began: int
    poses: tuple[Array, Array]  # before and after
    trusted: bool


class Keyframe(NamedTuple):
    step: Step
    entries: tuple[Entry, ...]


class Batch(NamedTuple):
    """Keyframes as stacked arrays. Each is a link between two nodes."""

    stamps: Array  # by node
    poses: Array  # the filter's, by node
    trusted: Array  # likewise
    increments: Increment  # every field with a leading axis of links
    links: Links
    anchors: Array  # of each range
    ranges: Array  # as in `Step`
    range_links: Array
    readings: dict[Key, tuple[Array, Array]]  # rows, and their links

    def flagged(self, anchor: str) -> "Batch":
        """With all of this anchor's ranges left out."""
        ranges = self.ranges.copy()
        ranges[self.anchors == anchor, BLOCKED] = 1
        return self._replace(ranges=ranges)

    def heard(self) -> list[str]:
        between = (name for _, *names in self.readings for name in names)
        return list(dict.fromkeys([*self.anchors.tolist(), *between]))


class Window:
    def __init__(self, keep_rests: bool = False) -> None:
        self.keyframes: list[Keyframe] = []
        self._open: Keyframe | None = None
        self._keep_rests = keep_rests
        self.fixed = 0  # keyframes that a fit still refers to

    def add(self, entry: Entry) -> None:
        step, entries = entry.step, (entry,)
        if self._open:
            self._open = Keyframe(step.after(self._open.step), self._open.entries + entries)
        else:
            self._open = Keyframe(step, entries)
        if self._open.step.increment.duration >= KEYFRAME:
            self.close()

    def close(self) -> None:
        """End the open keyframe, however short."""
        if self._open:
            self.keyframes.append(self._open)
        self._open = None
        # Nothing moved in a keyframe from the middle of a long rest, so its neighbours still join.
        recent = self.keyframes[-round(KEPT_REST / KEYFRAME):]
        if (
            not self._keep_rests
            and len(self.keyframes) > max(2 * len(recent), self.fixed + len(recent))
            and all(frame.step.rest for frame in recent)
        ):
            del self.keyframes[-len(recent) // 2]

    def forget(self, name: str, whole: bool) -> None:
        """An anchor is elsewhere. Its left-out ranges count again, and the others are dropped
        unless it was there the `whole` time."""
        def kept(frame: Keyframe) -> Keyframe:
            step = frame.step
            own = np.array([anchor == name for anchor in step.anchors], bool)
            rows, ranges = ~own | whole | (step.ranges[:, BLOCKED] > 0), step.ranges.copy()
            ranges[own, BLOCKED] = 0
            return frame._replace(step=step._replace(
                anchors=np.array(step.anchors, object)[rows].tolist(), ranges=ranges[rows],
                readings={key: old for key, old in step.readings.items()
                          if whole or name not in key[1:]}))

        self.keyframes = list(map(kept, self.keyframes))
        self._open = self._open and kept(self._open)


def links_of(increments: Increment, raw: Array, still: Array) -> Links:
    """From stacked increments."""
    turns = so3.log(increments.motion[:, :3, :3])
    return Links(np.asarray(increments.duration), turns, so3.exp(-turns / 2),
                 np.sqrt(increments.covariance[:, 2, 2]), raw, still)


def stack(keyframes: list[Keyframe]) -> Batch:
    steps = [frame.step for frame in keyframes]
    fields = zip(*(step.increment for step in steps), strict=True)
    increments = Increment._make(map(np.array, fields))
    still, known_rest = np.zeros(len(steps), bool), 0.0
    for link in reversed(range(len(steps))):  # rest is known only some time after it began
        known_rest = max(known_rest, steps[link].rest) - steps[link].increment.duration
        still[link] = known_rest > -1e-6
    readings = defaultdict(list)
    for link, step in enumerate(steps):
        for key, rows in step.readings.items():
            readings[key].append((rows, np.full(len(rows), link)))
    first, lasts = keyframes[0].entries[0], [frame.entries[-1] for frame in keyframes]
    return Batch(
        np.array([first.began] + [step.stamp for step in steps]),
        np.array([first.poses[0]] + [entry.poses[1] for entry in lasts]),
        np.array([entry.trusted for entry in (first, *lasts)]),
        increments,
        links_of(increments, np.array([step.raw for step in steps]), still),
        np.array([anchor for step in steps for anchor in step.anchors], object),
        np.concatenate([step.ranges for step in steps]),
        np.repeat(np.arange(len(steps)), [len(step.anchors) for step in steps]),
        {key: (np.concatenate([rows for rows, _ in parts]),
               np.concatenate([links for _, links in parts])) for key, parts in readings.items()},
    )
