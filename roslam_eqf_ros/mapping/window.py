"""The sliding window: the keyframes that are still fitted as a whole, and how they are searched."""

import contextlib
from itertools import accumulate
from operator import or_

import numpy as np

from ..factors.level import LEVEL
from ..graph.fit import Noise, Prior
from ..graph.keyframes import Batch, Keyframe, Keyframes, stack
from ..graph.problem import Problem
from ..integrity.diagnosis import EXAMINED
from ..search import anchor_bias, starts
from ..search.acceptance import Solution, with_own_heading, within_map
from ..search.advice import has_moved
from ..search.search import History, search
from ..search.uncertainty import recently_heard
from .global_map import GlobalMap
from .submap import Submap

# Lengths of the window, in keyframes of about 0.5 s.
MIN_KEYFRAMES = 3  # the fewest that can be fitted
MAX_KEYFRAMES = 360  # one set of IMU biases holds for no longer than this
ROAMING_KEYFRAMES, KEPT_KEYFRAMES = 100, 40  # where it is cut on a large site, and what stays
RELOCALISING_KEYFRAMES = 120  # enough when every anchor is known
MAX_UNPLACED = 22  # anchors in a long window that is not trusted; more only add basins
NEARBY, ALL_NEARBY = 14, 32  # anchors in the filter; a map of up to the second stays whole


class Window:
    def __init__(self, stepped: frozenset[str] = frozenset()) -> None:
        self.keyframes = Keyframes()
        self.joined = False  # it begins where the last submap ends
        self.stepped = stepped  # since that submap, as `Layout.jump` takes it
        self.latest: Solution | None = None
        self.accepted: Solution | None = None  # the last that was, until it is marginalised
        self.prior: Prior  # of the latest search, with the anchors nearby that it did not hear
        self._before: list[Keyframe] = []

    def __len__(self) -> int:
        return len(self.keyframes.closed)

    @property
    def end(self) -> int:
        return self.keyframes.closed[-1].step.stamp if self.keyframes.closed else 0

    def with_past(self) -> list[Keyframe]:
        return self._before * self.joined + self.keyframes.closed

    def accept(self, solution: Solution) -> None:
        self.accepted, self.keyframes.fixed = solution, len(self)

    def trim(self, global_map: GlobalMap, has_failed: bool) -> None:
        """Drop the oldest keyframes of a window that is not tracking, and so cannot be kept."""
        frames, kept = self.keyframes.closed, MAX_KEYFRAMES
        if all(name in global_map.places for frame in frames for name in frame.step.heard()):
            kept = RELOCALISING_KEYFRAMES
            if has_failed and global_map.submaps:  # what lost the pose may still be in it
                kept = max(len(frames) // 2, 2 * MIN_KEYFRAMES)
        # An unambiguous path is marginalised soon, and a cut would part it from the submaps.
        if not (self.joined and self.latest and self.latest.verdict.unambiguous):
            heard = accumulate((set(frame.step.anchors) for frame in reversed(frames)), or_)
            few = sum(len(anchors) <= MAX_UNPLACED for anchors in heard)
            kept = min(kept, max(KEPT_KEYFRAMES, few))
        if len(frames) > kept:
            self.drop(len(frames) - kept)

    def drop(self, count: int) -> None:
        del self.keyframes.closed[:count]
        self.joined = False

    def search(self, global_map: GlobalMap, batch: Batch, anchors: list[str], noise: Noise,
               tracking: bool) -> Solution:
        """`batch` is its keyframes, stacked. Raises `LinAlgError` if they allow no fit."""
        earlier, pose = self.latest, batch.poses[0]
        if earlier and batch.stamps[0] in (stamps := earlier.problem.batch.stamps):
            pose = earlier.fit.poses()[stamps == batch.stamps[0]][0]
        else:
            earlier = None
        count = ALL_NEARBY if len(global_map.places) <= ALL_NEARBY else NEARBY + 2
        wanted = dict.fromkeys(anchors + global_map.nearest(batch.poses[-1, :3, 4], count))
        self.prior = global_map.prior(list(wanted), pose, batch.stamps[0], self.joined,
                                      self.stepped)
        if LEVEL.zero in self.stepped:  # new anchors are first looked for from there
            floor = global_map.model.layout[LEVEL.zero]
            self.prior.belief.calibration[floor] = batch.poses[-1, 2, 4]
        problem = Problem(global_map.model, batch, anchors, self.prior, noise,
                          global_map.referenced)
        if not (problem.heard.any() and (global_map.places or has_moved(problem))):
            raise np.linalg.LinAlgError("nothing has moved")

        if earlier and global_map.places and (
                problem.gauge.origin_observed > earlier.problem.gauge.origin_observed):
            earlier = None  # it had not heard the map, so it lies anywhere
        guesses = []
        if earlier:
            guesses = [starts.from_earlier(problem, earlier.problem, earlier.fit)]
        elif tracking or self.joined:
            guesses = [starts.from_filter(problem)]
        # A window that is cut off from the past tracks only as far as known anchors hold it.
        tracking &= self.joined or not global_map.places or problem.gauge.start_heading_free
        settled = global_map.settled() | (earlier.settled() if earlier and tracking else set())
        is_final = self.is_long(earlier, global_map, tracking)
        self.latest = search(problem, guesses, History(settled, tracking, is_final))
        if global_map.places and not (self.joined or tracking):
            self.latest = within_map(self.latest, len(global_map.places))
        # A new window inherits no heading, and finds none while the vehicle rests or hovers.
        if global_map.places and not (self.joined or (earlier and earlier.verdict.heading)):
            self.latest = with_own_heading(self.latest)
        return self.latest

    def is_long(self, solution: Solution | None, global_map: GlobalMap, tracking: bool) -> bool:
        """Enough so to have its older part marginalised."""
        is_roaming = solution and self.is_roaming(solution, global_map, tracking)
        return len(self) > (ROAMING_KEYFRAMES if is_roaming else MAX_KEYFRAMES)

    def is_roaming(self, solution: Solution, global_map: GlobalMap, tracking: bool) -> bool:
        """The vehicle leaves anchors behind, so a longer window would not settle them."""
        if (self.joined or tracking) and global_map.is_wide:
            return True
        problem, path = solution.problem, solution.fit.positions
        extent = np.linalg.norm(np.ptp(path, axis=0))
        length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        reach = np.median(problem.bins.distance[problem.heard])
        return bool(extent > max(3 * reach, length / 2) and (~recently_heard(problem)).sum() > 1)

    def secure(self, global_map: GlobalMap) -> bool:
        """Marginalise the last accepted fit, so that no later fault can bend it."""
        accepted, frames = self.accepted, self.keyframes.closed
        if not (accepted and frames
                and frames[0].entries[0].began == accepted.problem.batch.stamps[0]):
            return False
        self.marginalise(global_map, accepted, len(accepted.problem.durations))
        return True

    def marginalise(self, global_map: GlobalMap, solution: Solution, count: int) -> None:
        """Make a submap of the first `count` keyframes, unless they add nothing to the map."""
        whole, frames = solution.problem, self.keyframes.closed
        grades = dict(zip(whole.anchors, solution.grades, strict=True))
        batch = stack(frames[:count])
        anchors = [name for name in whole.anchors if name in batch.heard()]
        landmarks = solution.fit.landmarks[[whole.anchors.index(name) for name in anchors]]
        fit = solution.fit.nodes(slice(count + 1))._replace(landmarks=landmarks)
        was_joined, self.joined = self.joined, False
        if anchors and global_map.wants(fit.positions, anchors, grades):
            with contextlib.suppress(np.linalg.LinAlgError):
                part = Problem(whole.model, batch, anchors, whole.prior, whole.noise,
                               global_map.referenced)
                part = part.with_ranges(anchor_bias.screened(part, fit))
                global_map.add(Submap(part, fit, was_joined, self.stepped, whole.gauge), grades)
                self.joined, self.stepped = True, frozenset()
        self._before = (self._before * was_joined + frames[:count])[-EXAMINED:]
        del frames[:count]
        self.accepted, self.keyframes.fixed = None, 0
