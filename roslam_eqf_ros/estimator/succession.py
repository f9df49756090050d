"""Whether a search's result should replace the filter, and what the new filter keeps of the old."""

import numpy as np

from ..geometry import Array
from ..mapping.seed import Seed
from ..mapping.spread import USABLE_SPREAD
from .tracker import Hold, Tracker


def improves(seed: Seed, tracker: Tracker, asked_at: Array, has_map: bool, waiting: bool) -> bool:
    """A good filter is replaced only by a fit that regrades or relocates one of its anchors.
    It was `asked_at` that position, and may be `waiting` for some anchors to settle."""
    judged = seed.verdict
    if not tracker.trusted:
        if tracker.hold is Hold.NONE and not has_map:
            return True
        return judged.placed or (judged.explains and tracker.hold is not Hold.LOOSE)
    if not judged.explains:
        return False
    if judged.placed and np.linalg.norm(seed.belief.pose[:3, 4] - asked_at) > USABLE_SPREAD:
        return True
    fitted = dict(zip(seed.grades, seed.belief.landmarks, strict=True))
    for name, slot in tracker.slots.items():
        if theirs := seed.grades.get(name):
            ours = tracker.anchors[name].grade
            way = np.linalg.norm(fitted[name] - tracker.filter.landmarks[slot])
            regraded = (theirs.settled, theirs.usable) != (ours.settled, ours.usable)
            if (way > USABLE_SPREAD and (judged.placed or ours.settled)) or (
                    judged.placed and (regraded or ours.rough)):
                return True
    held = sum(a.grade.usable and a.heard(tracker.time) for a in tracker.anchors.values())
    return judged.placed and (held < 4 and waiting or seed.on_earth != tracker.on_earth)


def inherit(heir: Tracker, old: Tracker) -> None:
    """What the monitor has learnt does not depend on the seed."""
    if not old.trusted:
        return
    heir.scatter.sigma = old.scatter.sigma
    for name, anchor in heir.anchors.items():
        if before := old.anchors.get(name):
            anchor.agreed = before.agreed
            if before.faulty_since is not None:
                anchor.evidence, anchor.faulty_since = before.evidence, before.faulty_since
                anchor.bias = before.bias
