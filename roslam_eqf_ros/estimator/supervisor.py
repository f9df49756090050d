"""Keeps the filter on the right map: asks for searches, re-seeds from them, and gives the state."""

from collections.abc import Callable, Container
from dataclasses import replace

import numpy as np

from ..faults import FaultLog
from ..filters.layout import FIXED
from ..filters.step import Step
from ..geometry import Array, se23
from ..mapping.chart import chart_of
from ..mapping.jobs import Break, Outcome
from ..mapping.surveyor import ALL_NEARBY
from ..mapping.verdict import MAPPED
from ..mapping.window import Entry
from ..sensors.model import Model
from ..types import Landmark, State
from .intake import MAX_IN_VIEW, RangeIntake
from .monitor import MISFIT, WITNESSES, Anchor
from .register import Register, belief_in
from .runner import Runner
from .schedule import Phase, Schedule
from .succession import improves, inherit
from .tracker import Applied, Diverged, Hold, Tracker

LOST_POSE = np.array([0.2, 0.2, 1.0, 3, 3, 3, 30, 30, 30])  # standard deviations
SLIP_PATIENCE = 2.0  # s for which most ranges may disagree before the pose counts as lost
OBJECTIONS = 3  # searches in a row that fit nothing, which end the filter's trust as well
SUSPECT_AFTER = 8.0  # s for which an anchor is left out before it is looked for elsewhere


class Supervisor:
    """`marks` gives a tracker's anchors as they would be published."""

    def __init__(self, model: Model, pose: Array, register: Register, runner: Runner | None,
                 intake: RangeIntake, faults: FaultLog,
                 marks: Callable[[Tracker], list[Landmark]]) -> None:
        self.model, self.register, self._intake, self._faults = model, register, intake, faults
        self.schedule = Schedule(runner, register, faults) if runner else None
        self.tracker = self._first_tracker(pose, 0.0)
        self.successor: Tracker | None = None
        self.reseeds, self.moved = 0, dict[str, int]()  # by anchor, the stamp when that was found
        self._marks, self._reason = marks, "no motion yet: move the vehicle"
        self._news, self._slipped, self._stamp = True, 0.0, 0
        self._unchecked = False  # no search has placed the pose since the data broke off
        self._asked_at, self._objections = np.zeros(3), 0  # the position then; searches in a row
        self._left_out: set[str] = set()

    def _first_tracker(self, pose: Array, time: float, near: Container[str] = ()) -> Tracker:
        """At the origin, or amid the known map: if possible, `near` these anchors. It holds that
        map if it is small enough."""
        model, config, chart = self.model, self.model.config, self.register.chart()
        sigmas = np.repeat([config["start.tilt_sigma"], 1e-4, config["start.speed_sigma"], 1e-4],
                           [2, 1, 3, 3])
        if chart.names:
            around = chart.means[:, :3][[name in near or not near for name in chart.names]]
            pose = se23.from_parts(pose[:3, :3], np.zeros(3), around.mean(0))
            sigmas = LOST_POSE.copy()
        if self.schedule and len(chart.names) > ALL_NEARBY:
            chart = chart_of([], model, np.zeros(3))
        sigmas[3:6] *= model.velocity_freedom
        belief = belief_in(model, chart, pose, sigmas)
        if not chart.names:  # beside anchors of unknown bearing, these would only soak up errors
            rows = np.r_[tuple(model.layout.rows(f"range_{name}") for name in ("scale", "delay"))]
            belief.covariance[rows, rows] = FIXED**2
        tracker = Tracker(model, belief, dict.fromkeys(chart.names, MAPPED), time=time)
        tracker.hints = self.register.hints
        return tracker

    def retune(self, model: Model) -> None:
        self.model = model
        self.tracker.retune(model)

    def waiting_for(self) -> list[str]:
        """The anchors that are heard and not settled. One that is silent holds nothing up."""
        tracker = self.tracker
        return [name for name, anchor in tracker.anchors.items()
                if not anchor.grade.settled and anchor.heard(tracker.time)
                and name not in self._intake.excluded]

    def state(self) -> tuple[State, str]:
        tracker = self.tracker
        if tracker.trusted:
            if names := self.waiting_for():
                return "tracking", f"anchors {', '.join(names)} are not settled: pass near them"
            return "converged", ""
        reason = self._reason if self.schedule else "the map search is off (search.enabled)"
        if self._faults.causes:
            reason = next(iter(self._faults.causes.values()))
        elif not any(anchor.heard(tracker.time) for anchor in tracker.anchors.values()):
            reason = "no ranges are coming in: check the tag, the anchors and the dropped samples"
        elif tracker.hold is not Hold.NONE:
            reason = tracker.hold.value
        return "lost" if self.register.has_map() else "searching", reason

    def lose_pose(self, tainted: bool = False) -> None:
        """The vehicle has moved unseen. If that was noticed late, the last steps are `tainted`."""
        tracker = self.tracker
        if tracker.trusted:
            self.register.keep(mark for mark in self._marks(tracker) if mark.state == "settled")
        tracker.loosen(LOST_POSE)
        tracker.hold, self._news, self._slipped = Hold.NONE, True, 0.0
        self._reason = "the pose was lost: keep moving while it relocates"
        self._break_off(tainted)

    def _break_off(self, tainted: bool) -> None:
        self._unchecked = True
        if self.schedule:
            self.schedule.interrupt(self.tracker.time, Break(lost=True, stepped=tainted), tainted)
            if self.successor:
                self.successor = None
                self.schedule.done()

    def expect_step(self) -> None:
        """The biases are known to have changed."""
        self.tracker.loosen(np.zeros(len(LOST_POSE)))
        if self.schedule:
            self.schedule.interrupt(self.tracker.time, Break(stepped=True))

    def apply(self, step: Step, began: int) -> tuple[Applied, Entry]:
        tracker, schedule, self._stamp = self.tracker, self.schedule, step.stamp
        if not tracker.anchors and (known := self.register.mapped(step.anchors)):
            tracker = self.tracker = self._first_tracker(tracker.filter.pose, tracker.time, known)
        before, unheld = tracker.filter.pose, self._unchecked or not tracker.trusted
        try:
            applied = tracker.apply(step)
        except Diverged:
            applied = Applied(step, [], [], False)
            tracker = self._restart(step)
        entry = Entry(applied.step, began, (before, tracker.filter.pose), tracker.trusted)
        for name in self._intake.expire(step.increment.duration):
            if name in tracker.anchors and not tracker.anchors[name].grade.settled:
                tracker.remove(name)
        if schedule is None:
            return applied, entry
        if len(tracker.anchors) > MAX_IN_VIEW:  # no search has picked the nearby ones for long
            name = min(tracker.anchors, key=lambda name: tracker.anchors[name].heard_at)
            self.register.keep(mark for mark in self._marks(tracker) if mark.anchor == name
                               and name not in self.register.marks)
            tracker.remove(name)
        schedule.add(tracker.time, entry, step)
        self._watch(applied, schedule)
        if outcome := schedule.collect(tracker.time):
            self._take(outcome, schedule)
        suspects = {name for name in self._left_out & tracker.anchors.keys() if tracker.time - (
            tracker.anchors[name].faulty_since or tracker.time) > SUSPECT_AFTER}
        if step.anchors and not (step.rest or self._news):
            self._news = bool(
                unheld or not tracker.trusted or applied.jolted or suspects or self.waiting_for()
                or self._needs_earth(step)
                or any(a.grade.rough and a.heard(tracker.time) for a in tracker.anchors.values()))
        self._news &= not self._faults.causes
        if self._news and schedule.due(tracker.time, urgent=self._unheld(tracker)):
            self._news, self._asked_at = False, tracker.filter.pose[:3, 4]
            schedule.submit(tracker.time, self.model.config, self._intake.ghosts(), suspects)
        return applied, entry

    def _unheld(self, tracker: Tracker) -> bool:
        """The pose is drifting, or a new anchor has just shown that it is in the wrong basin."""
        return tracker.hold is Hold.LOOSE or (
            tracker.trusted
            and any(
                anchor.misfit > MISFIT and not anchor.grade.usable
                for anchor in tracker.anchors.values()
                if anchor.heard(tracker.time)
            )
        )

    def _needs_earth(self, step: Step) -> bool:
        return not (self.tracker.on_earth or self.register.loaded.names) and any(
            self.model.sensors[name].on_earth for name, *_ in step.readings)

    def _restart(self, step: Step) -> Tracker:
        self._faults.note("filter_diverged", "the filter diverged and restarts from its settled "
                          "anchors: check units, and that ranges are coming in")
        self._faults.drop("range_unusable", "ranges were lost with it", len(step.anchors))
        old, self.reseeds = self.tracker, self.reseeds + 1
        if old.hold is not Hold.NONE:
            self.lose_pose(tainted=True)
        level = se23.from_parts(old.filter.pose[:3, :3], np.zeros(3), np.zeros(3))
        self.tracker = self._first_tracker(level, old.time)
        for name, anchor in old.anchors.items():
            if name not in self.tracker.anchors:
                self.tracker.join(name, anchor.distance, np.zeros(3))
        return self.tracker

    def _watch(self, applied: Applied, schedule: Schedule) -> None:
        """Act on what the monitor has found in this step."""
        tracker, register = self.tracker, self.register
        slipping = tracker.hold is Hold.SLIPPED
        before = self._slipped
        self._slipped = (before + applied.step.increment.duration) * slipping
        if before <= SLIP_PATIENCE < self._slipped:
            # The filter coasts on, as it may be the ranges that are wrong. A search must say.
            self._break_off(tainted=True)
        elif applied.jolted:
            self._faults.note("motion_mismatch", "the ranges show a motion that the IMU or the "
                              "odometry did not, as after a step in a bias: it is estimated afresh")
            schedule.interrupt(tracker.time, Break(stepped=True))
        if not tracker.trusted:
            return
        for name in applied.step.anchors:
            anchor = tracker.anchors.get(name) or Anchor()
            if anchor.faulty_since is None:
                self._left_out.discard(name)
                if name in register.unconfirmed and anchor.agreed >= WITNESSES > anchor.evidence:
                    register.confirm(name)
            elif name not in self._left_out and tracker.time - anchor.faulty_since > 1:
                self._left_out.add(name)
                self._faults.note("anchor_blocked", f"anchor {name!r}: {anchor.fault()}")

    def _take(self, outcome: Outcome, schedule: Schedule) -> None:
        tracker, seed = self.tracker, outcome.seed
        for name in outcome.moved:
            self._faults.note("anchor_moved", f"anchor {name!r} is not where the map has it: it "
                              "was moved or mistyped, and is being mapped again")
            mistyped = name in self.register.unconfirmed
            self.moved[name] = 0 if mistyped else self._stamp
            self.register.forget(name)
            tracker.remove(name)
        for name in outcome.excluded - self._intake.excluded:
            self._intake.excluded.add(name)
            self.register.keep(replace(mark, reason="two anchors share this id")
                               for mark in self._marks(tracker) if mark.anchor == name)
            tracker.remove(name)
        for kind, message, cure, fatal in outcome.findings:
            self._faults.diagnose(kind, message, cure, fatal)
            if fatal and tracker.trusted:
                self.lose_pose()
            if kind == "map_discarded":
                self.register.discard()
                self.tracker = tracker = self._first_tracker(tracker.filter.pose, tracker.time)
        if outcome.chart:
            self.register.take(*outcome.chart)
        if seed and not schedule.stale:
            self._reason = seed.verdict.reason
            self._objections = (self._objections + 1) * (
                tracker.trusted and not seed.verdict.explains
            )
            self._news |= bool(self._objections)
            self._unchecked &= not seed.verdict.placed
            if self._objections >= OBJECTIONS and tracker.trusted:
                self.lose_pose()
            if self._faults.causes:
                seed = seed._replace(verdict=seed.verdict._replace(placed=False))
            if (outcome.chart and seed.verdict.placed) or improves(
                    seed, tracker, self._asked_at, self.register.has_map(),
                    bool(self.waiting_for())):
                self.successor = Tracker.from_seed(self.model, seed, schedule.began)
                inherit(self.successor, tracker)
                return
        schedule.done()

    def catch_up(self, steps: int) -> bool:
        """Replay a few steps on the re-seeded filter, so that no call takes long. Says whether
        that filter has now taken over."""
        old, new, schedule = self.tracker, self.successor, self.schedule
        if not (new and schedule and schedule.phase is Phase.REPLAYING):
            return False
        for _ in range(min(steps, len(schedule.backlog))):
            try:
                new.apply(schedule.backlog.popleft().without(self._intake.excluded))
            except Diverged:
                self.successor = None
                schedule.done()
                return False
        if schedule.backlog:
            return False
        self.register.keep(mark for mark in self._marks(old) if mark.anchor not in new.anchors
                           and mark.anchor not in self.register.marks
                           and mark.anchor not in self._intake.ghosts())
        for name, anchor in old.anchors.items():
            if (heir := new.anchors.get(name)) and heir.heard_from is None:
                heir.heard_from, heir.distance = anchor.heard_from, anchor.distance
                heir.heard_at = anchor.heard_at
        new.retune(self.model)
        self.tracker, self.successor, self.reseeds = new, None, self.reseeds + 1
        self._news &= not new.trusted
        if new.on_earth:
            self.register.place_on_earth()
        if new.trusted:
            self.register.keep(mark for mark in self._marks(new) if mark.state == "settled")
        schedule.done()
        return True
