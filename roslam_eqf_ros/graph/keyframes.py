"""The data that the search fits: steps merged into keyframes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..factors.base import Intervals
from ..filters.preintegration import Preintegration
from ..filters.step import EXCLUDED, Key, Step
from ..geometry import Array, so3

KEYFRAME = 0.48  # s, a little under five steps
KEPT_REST = 4.0  # s; more of one rest adds nothing
UNNOTICED = 8  # keyframes for which a source may have been wrong before that was found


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
    """Keyframes as stacked arrays. Each is the interval between two nodes."""

    stamps: Array  # by node
    poses: Array  # the filter's, by node
    trusted: Array  # likewise
    preintegrations: Preintegration  # every field with a leading axis of intervals
    intervals: Intervals
    anchors: Array  # of each range
    ranges: Array  # as in `Step`
    range_intervals: Array
    readings: dict[Key, tuple[Array, Array]]  # rows, and their intervals
    left_out: list[frozenset[str]]  # sources, by interval
    released: dict[int, frozenset[str]]  # as in `Step`, for the intervals that have any

    def heard(self) -> list[str]:
        between = (name for _, *names in self.readings for name in names)
        return list(dict.fromkeys([*self.anchors.tolist(), *between]))


class Keyframes:
    """Merges steps into keyframes, and leaves out the middle of a long rest."""

    def __init__(self, keep_rests: bool = False) -> None:
        self.closed: list[Keyframe] = []
        self._open: Keyframe | None = None
        self._keep_rests = keep_rests
        self.fixed = 0  # keyframes that a fit still refers to

    def add(self, entry: Entry) -> None:
        step, entries = entry.step, (entry,)
        if self._open:
            self._open = Keyframe(step.after(self._open.step), self._open.entries + entries)
        else:
            self._open = Keyframe(step, entries)
        if self._open.step.preintegration.duration >= KEYFRAME:
            self.close()

    def close(self) -> None:
        """End the open keyframe, however short."""
        if self._open:
            self.closed.append(self._open)
        self._open = None
        # Nothing moved in a keyframe from the middle of a long rest, so its neighbours still join.
        recent = self.closed[-round(KEPT_REST / KEYFRAME):]
        if (
            not self._keep_rests
            and len(self.closed) > max(2 * len(recent), self.fixed + len(recent))
            and all(frame.step.rest for frame in recent)
        ):
            del self.closed[-len(recent) // 2]

    def leave_out(self, source: str) -> None:
        self.close()
        self.closed[:] = (frame._replace(step=frame.step._replace(
            left_out=frame.step.left_out | {source})) for frame in self.closed)

    def forget(self, name: str, until: int) -> None:
        """An anchor was elsewhere `until` that stamp. Its later ranges count again."""
        def kept(frame: Keyframe) -> Keyframe:
            step = frame.step
            if step.stamp <= until:
                readings = {key: rows for key, rows in step.readings.items() if name not in key[1:]}
                return frame._replace(step=step.without({name})._replace(readings=readings))
            ranges = step.ranges.copy()
            ranges[[anchor == name for anchor in step.anchors], EXCLUDED] = 0
            return frame._replace(step=step._replace(ranges=ranges))

        self.closed[:] = map(kept, self.closed)
        self._open = self._open and kept(self._open)


def intervals_of(preintegrations: Preintegration, raw: Array, still: Array) -> Intervals:
    """From stacked preintegrations."""
    turns = so3.log(preintegrations.motion[:, :3, :3])
    return Intervals(np.asarray(preintegrations.duration), turns, so3.exp(-turns / 2),
                     np.sqrt(preintegrations.covariance[:, 2, 2]), raw, still)


def stack(keyframes: list[Keyframe]) -> Batch:
    steps = [frame.step for frame in keyframes]
    fields = zip(*(step.preintegration for step in steps), strict=True)
    preintegrations = Preintegration._make(map(np.array, fields))
    still, known_rest = np.zeros(len(steps), bool), 0.0
    for interval in reversed(range(len(steps))):  # rest is known only some time after it began
        known_rest = max(known_rest, steps[interval].rest) - steps[interval].preintegration.duration
        still[interval] = known_rest > -1e-6
    readings = defaultdict(list)
    for interval, step in enumerate(steps):
        for key, rows in step.readings.items():
            readings[key].append((rows, np.full(len(rows), interval)))
    first, lasts = keyframes[0].entries[0], [frame.entries[-1] for frame in keyframes]
    return Batch(
        np.array([first.began] + [step.stamp for step in steps]),
        np.array([first.poses[0]] + [entry.poses[1] for entry in lasts]),
        np.array([entry.trusted for entry in (first, *lasts)]),
        preintegrations,
        intervals_of(preintegrations, np.array([step.raw for step in steps]), still),
        np.array([anchor for step in steps for anchor in step.anchors], object),
        np.concatenate([step.ranges for step in steps]),
        np.repeat(np.arange(len(steps)), [len(step.anchors) for step in steps]),
        {key: (np.concatenate([rows for rows, _ in parts]),
               np.concatenate([index for _, index in parts])) for key, parts in readings.items()},
        [frozenset[str]().union(*(step.left_out for step in steps[index : index + UNNOTICED + 1]))
         for index in range(len(steps))],
        {index: step.released for index, step in enumerate(steps) if step.released},
    )
