"""Keeps the filter on the right map: decides when to search, and re-seeds from the result."""

import contextlib
import copy
from collections import deque

import numpy as np

from ..faults import FaultLog
from ..filters.base import CORE
from ..parameters import Config
from ..types import Residual, State
from .health import SILENT_AFTER, USABLE_SPREAD, Anchor
from .intake import RangeIntake
from .priors import KnownMap
from .search.run import Request, Seed
from .search.runner import Runner
from .search.window import KEYFRAME, Window, stack
from .steps import Step
from .tracker import Diverged, Tracker

MAX_KEYFRAMES = 360
RELOCATION_KEYFRAMES = 40  # enough when every anchor is known
MIN_KEYFRAMES = 3
MIN_PAUSE, PAUSE_SHARE = 2.0, 0.2  # between searches: seconds, and share of the window's length
MAX_BACKLOG = 5000  # steps that may pass during one search
GIVE_UP_AFTER = 5  # searches in a row that cannot fit a self-made map


class Mapper:
    def __init__(
        self, config: Config, tracker: Tracker, loaded: KnownMap, runner: Runner | None,
        intake: RangeIntake, faults: FaultLog,
    ) -> None:
        self.config, self.tracker = config, tracker
        self._loaded, self._runner, self._intake, self._faults = loaded, runner, intake, faults
        self._reason = "no motion yet: move the vehicle"
        self.reseeds = 0
        self._window: Window | None = Window()
        self.known = loaded  # as of the window's start, so that no data counts twice
        self._may_move = len(loaded.anchors) // 4
        self._seed: Seed | None = None
        self._backlog: deque[Step] | None = None  # steps since a search that is still wanted began
        self.successor: Tracker | None = None
        self._busy, self._began, self._news, self._failures = False, 0.0, True, 0

    def retune(self, config: Config) -> None:
        self.config = config
        self.tracker.retune(config)

    def state(self) -> tuple[State, str]:
        tracker = self.tracker
        if tracker.pose_good:
            if unsettled := tracker.unsettled():
                return "tracking", f"anchors {', '.join(unsettled)} are not settled: pass near them"
            return "converged", ""
        reason = self._reason if self._runner else "the map search is off (search.enabled)"
        if all(tracker.time - a.heard_at > SILENT_AFTER for a in tracker.anchors.values()):
            reason = "no ranges are coming in: check the tag, the anchors and the dropped samples"
        elif tracker.placed and not tracker.locked:
            reason = "most ranges disagree with the estimate: keep moving while it relocates"
        elif tracker.placed:
            reason = "too few anchors are heard to hold the position"
        return "lost" if any(a.settled for a in tracker.anchors.values()) else "searching", reason

    def lose_pose(self) -> None:
        """The vehicle has moved unseen."""
        self._restart_window()
        self.tracker.lose()

    def apply(self, step: Step, began: int) -> list[Residual]:
        tracker, pose = self.tracker, self.tracker.filter.pose
        try:
            step, residuals = tracker.apply(step)
        except Diverged:
            self._faults.note("filter_diverged", "the filter diverged and restarts from its "
                              "settled anchors: check units, and that ranges are coming in")
            self._faults.drop("range_unusable", "ranges were lost with it", len(step.anchors))
            residuals = []
        for name in self._intake.expire(step.increment.duration):
            if name in tracker.anchors and not tracker.anchors[name].settled:
                self._forget(name)
        if self._runner is None:
            return residuals
        for name in [n for n, anchor in tracker.anchors.items() if anchor.moved]:
            self._announce_moved(name)
            self._forget(name)
        if self._backlog is not None:
            self._backlog.append(step)
            if len(self._backlog) > MAX_BACKLOG:
                self._abandon_search()
        if self._busy and self._runner.ready(tracker.time - self._began):
            self._collect(self._runner)

        if tracker.pose_good and not tracker.unsettled():
            self._window = self._seed = None
            self._abandon_search()
        elif self._window is None:
            self._restart_window()
        else:
            self._news |= not step.rest and any(
                not (
                    tracker.pose_good and name in tracker.anchors and tracker.anchors[name].settled
                )
                for name in step.anchors
            )
            if self._window.add(step, began, pose):
                self._on_keyframe(self._window, self._runner)
        return residuals

    def _restart_window(self) -> None:
        """Sum up the data so far as the filter's settled anchors, and gather afresh."""
        tracker = self.tracker
        if tracker.placed:
            self.known = tracker.settled_map()
            self._may_move = len(self.known.anchors) // 4
        self._window, self._seed, self._began, self._news = Window(), None, tracker.time, True
        self._abandon_search()

    def catch_up(self, steps: int) -> bool:
        """Replay a few steps on the re-seeded filter, so that no call takes long. Says whether
        that filter has now taken over."""
        if self.successor is None or self._backlog is None:
            return False
        for _ in range(min(steps, len(self._backlog))):
            with contextlib.suppress(Diverged):
                self.successor.apply(self._backlog.popleft())
        if self._backlog:
            return False
        old, new = self.tracker, self.successor
        for slot, (name, anchor) in enumerate(old.anchors.items()):
            if name not in new.anchors:  # the search had too little data on it
                rows = slice(CORE + 4 * slot, CORE + 4 * slot + 4)
                vague = Anchor(heard_from=anchor.heard_from, distance=anchor.distance)
                new.add(name, vague, old.filter.landmarks[slot], old.filter.covariance[rows, rows])
                continue
            heir = new.anchors[name]
            if heir.heard_from is None:
                heir.heard_from, heir.distance = anchor.heard_from, anchor.distance
            if anchor.settled and name in self.known.anchors:
                heir.spread = anchor.spread
        new.retune(self.config)
        self.tracker, self.reseeds = new, self.reseeds + 1
        self._abandon_search()
        return True

    def _abandon_search(self) -> None:
        self._backlog = self.successor = None

    def _announce_moved(self, name: str) -> None:
        self._faults.note("anchor_moved", f"anchor {name!r} is not where the map has it: "
                          "it was moved or is blocked, and is being mapped again")

    def _forget(self, name: str) -> None:
        self.tracker.remove(name)
        self.known = self.known.without(name)
        if self._window:
            self._window.forget(name)
        if self._seed and name in self._seed.anchors:
            self._seed = None
        self._abandon_search()

    def _on_keyframe(self, window: Window, runner: Runner) -> None:
        tracker = self.tracker
        window.shorten_rest()
        anchors = [name for name in tracker.anchors if self._intake.confirmed(name)]
        if len(window.keyframes) > MAX_KEYFRAMES and tracker.pose_good:
            self._restart_window()
            return
        all_known = set(anchors) <= set(self.known.anchors)
        del window.keyframes[: -(RELOCATION_KEYFRAMES if all_known else MAX_KEYFRAMES)]
        pause = max(MIN_PAUSE, PAUSE_SHARE * KEYFRAME * len(window.keyframes))
        if (
            self._busy or self.successor or not self._news or tracker.time - self._began < pause
            or len(window.keyframes) < MIN_KEYFRAMES
        ):
            return
        batch = stack(window.keyframes)
        self._news = False
        heard = set(batch.anchors)
        anchors = [name for name in anchors if name in heard]
        if anchors and (self.known.anchors or not batch.still.all()):
            runner.submit(
                Request(batch, anchors, self.known, self.config, self._seed, self._may_move)
            )
            self._busy, self._began, self._backlog = True, tracker.time, deque()

    def _collect(self, runner: Runner) -> None:
        self._busy, seed = False, None
        try:
            seed = runner.result()
        except (EOFError, OSError):
            self._faults.note("search_died", "the map search process ended and will be restarted")
        if seed is None or self._backlog is None:
            self._abandon_search()
            return
        self._seed, self._reason = seed, seed.reason
        for name in seed.moved if seed.placed else []:
            self._announce_moved(name)
            self.known, self._may_move = self.known.without(name), self._may_move - 1
        self._failures = 0 if seed.explains_data else self._failures + 1
        if self._failures >= GIVE_UP_AFTER and self.known.anchors and not self._loaded.anchors:
            self._faults.note("map_discarded", "the map no longer fits the ranges: mapping afresh")
            self.known, self._failures = self._loaded, 0
        if self._improves(seed):
            self.successor = Tracker(self.config, seed.belief, copy.deepcopy(seed.anchors))
            self.successor.placed, self.successor.noise = seed.placed, seed.noise
            self.successor.time, self.successor.height = self._began, seed.fit.height
        else:
            self._abandon_search()

    def _improves(self, seed: Seed) -> bool:
        """A good filter is replaced only by a fit that settles or relocates one of its anchors."""
        tracker = self.tracker
        if not tracker.pose_good:
            return seed.placed or not tracker.placed or (seed.explains_data and not tracker.locked)
        landmarks = tracker.filter.landmarks
        fitted = dict(zip(seed.anchors, seed.belief.landmarks, strict=True))
        for slot, (name, ours) in enumerate(tracker.anchors.items()):
            if theirs := seed.anchors.get(name):
                relocated = np.linalg.norm(fitted[name] - landmarks[slot]) > USABLE_SPREAD
                regraded = (theirs.settled, theirs.usable) != (ours.settled, ours.usable)
                if (relocated or regraded) if seed.placed else (relocated and ours.settled):
                    return seed.explains_data
        return False
