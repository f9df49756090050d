"""The data that the search fits: steps merged into keyframes."""

from typing import NamedTuple

import numpy as np

from ...filters.increment import Increment
from ...geometry import Array
from ..steps import Step

KEYFRAME = 0.48  # s, a little under five steps
KEPT_REST = 4.0  # s; more of one rest adds nothing


class Batch(NamedTuple):
    """Keyframes as stacked arrays, which are quick to send to another process."""

    start: Array  # the filter's pose at the first node
    stamps: Array  # of the nodes, of which there is one more than of links
    increments: Increment  # every field with a leading axis of links
    still: Array  # by link
    anchors: list[str]
    ranges: Array  # as in `Step`
    links: Array  # the link that each range belongs to


class Keyframe(NamedTuple):
    stamp: int  # at its start
    pose: Array  # likewise
    step: Step


class Window:
    def __init__(self) -> None:
        self.keyframes: list[Keyframe] = []
        self._open: Keyframe | None = None

    def add(self, step: Step, stamp: int, pose: Array) -> bool:
        """Add a step that began at `stamp` and `pose`. Says whether that closed a keyframe."""
        merged = Keyframe(stamp, pose, step)
        if self._open:
            merged = self._open._replace(step=step.after(self._open.step))
        self._open = merged if merged.step.increment.duration < KEYFRAME else None
        if not self._open:
            self.keyframes.append(merged)
        return not self._open

    def shorten_rest(self) -> None:
        """Cut a keyframe out of a long rest. Nothing moved in it, so its neighbours still join."""
        recent = self.keyframes[-round(KEPT_REST / KEYFRAME):]
        if len(self.keyframes) > len(recent) and all(frame.step.rest for frame in recent):
            del self.keyframes[-len(recent) // 2]

    def forget(self, anchor: str) -> None:
        self.keyframes = [k._replace(step=k.step.without({anchor})) for k in self.keyframes]
        if self._open:
            self._open = self._open._replace(step=self._open.step.without({anchor}))


def stack(keyframes: list[Keyframe]) -> Batch:
    steps = [keyframe.step for keyframe in keyframes]
    fields = zip(*(step.increment for step in steps), strict=True)
    still, known_rest = np.zeros(len(steps), bool), 0.0
    for link in reversed(range(len(steps))):  # rest is known only some time after it began
        known_rest = max(known_rest, steps[link].rest) - steps[link].increment.duration
        still[link] = known_rest > -1e-6
    return Batch(
        keyframes[0].pose,
        np.array([keyframes[0].stamp] + [step.stamp for step in steps]),
        Increment._make(map(np.array, fields)),
        still,
        [anchor for step in steps for anchor in step.anchors],
        np.concatenate([step.ranges for step in steps]),
        np.repeat(np.arange(len(steps)), [len(step.anchors) for step in steps]),
    )
