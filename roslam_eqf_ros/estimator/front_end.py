"""Keeps the filter on the right map: asks for searches, re-seeds from them, and gives the state."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..factors.model import Model
from ..factors.range import OFFSET
from ..faults import FaultLog
from ..filters.step import Step
from ..geometry import Array, se23
from ..graph.keyframes import Entry
from ..integrity.bias_jump import BIAS_JUMP
from ..integrity.gating import MISFIT, Trust
from ..integrity.monitors import REPORT_AFTER, WITNESSES, DisagreementTest
from ..mapping.jobs import Interruption, Outcome
from ..mapping.seed import Seed
from ..search.acceptance import MAX_ANGLE
from ..types import Landmark, State
from . import seeding
from .anchor_table import AnchorTable
from .intake import MAX_IN_VIEW, RangeIntake
from .runner import Runner
from .schedule import Phase, Schedule
from .startup import Startup
from .tracker import Applied, Diverged, Tracker

PATIENCE = 2.0  # s for which most ranges may disagree before the pose counts as lost
OBJECTIONS = 3  # searches in a row that fit nothing, which end the filter's trust as well
SUSPECT_AFTER = 8.0  # s for which an anchor is left out before it is looked for elsewhere
NO_RANGES = "no ranges are coming in: check the tag, the anchors and the dropped samples"


class FrontEnd:
    """`marks` gives a tracker's anchors as they would be published."""

    def __init__(self, model: Model, pose: Array, table: AnchorTable, runner: Runner | None,
                 intake: RangeIntake, faults: FaultLog,
                 marks: Callable[[Tracker], list[Landmark]]) -> None:
        self._table, self._intake, self._faults, self._marks = table, intake, faults, marks
        self._schedule = Schedule(runner, table, faults) if runner else None
        self.tracker = seeding.first_tracker(model, table, pose, 0.0)
        self.successor: Tracker | None = None  # re-seeded, and still catching up
        self.startup = Startup(table, self.tracker, faults)
        self.reseeds = 0
        self._reason = "no motion yet: move the vehicle"
        self._disagreement = DisagreementTest()
        self._inconsistent_for, self._objections = 0.0, 0  # s, and searches, in a row
        self._asked_at = np.zeros(3)  # the position when the last search began

    def waiting_for(self) -> list[str]:
        """The anchors that are heard and not settled. One that is silent holds nothing up."""
        tracker = self.tracker
        return [name for name, track in tracker.tracks.items()
                if not track.grade.settled and track.heard(tracker.time)
                and not self._table.status[name].shared_id]

    def state(self) -> tuple[State, str]:
        tracker = self.tracker
        if tracker.trusted:
            if names := self.waiting_for():
                return "tracking", f"pass near the anchors that are not settled: {', '.join(names)}"
            return ("converged", "") if self._table.has_map() else ("tracking", NO_RANGES)
        reason = self._reason if self._schedule else "the map search is off (search.enabled)"
        if tracker.has_position and tracker.tilt_sigma < MAX_ANGLE:
            if source := self.startup.heading.source:
                return "tracking", f"the heading is from {source.name}, until more motion tests it"
            return "position_only", f"the heading is not known: {reason}"
        if self._faults.causes:
            reason = next(iter(self._faults.causes.values()))
        elif not any(track.heard(tracker.time) for track in tracker.tracks.values()):
            reason = NO_RANGES
        elif tracker.has_position:
            reason = "the position is found, and the tilt is not known yet"
        elif tracker.trust is not Trust.NONE:
            reason = tracker.trust.value
        elif self._schedule and self.startup.reason:
            reason = self.startup.reason
        return "lost" if self._table.has_map() else "searching", reason

    def apply(self, step: Step, began: int) -> tuple[Applied, Entry]:
        """Run the filter for one step, and then tend to the back end."""
        tracker = self.tracker
        if not tracker.tracks and (known := self._table.mapped(step.anchors)):
            tracker = self._start_afresh(tracker.filter.pose, near=known)
        before = tracker.filter.pose
        try:
            applied = tracker.apply(step)
        except Diverged:
            applied, tracker = Applied(step, [], [], False), self._restart(step)
        entry = Entry(applied.step, began, (before, tracker.filter.pose), tracker.trusted)
        while tracker.sources.news:
            self._faults.note(*tracker.sources.news.pop(0))
        for name in self._intake.expire(step.preintegration.duration):
            if name in tracker.tracks and not tracker.tracks[name].grade.settled:
                tracker.remove(name)
        if schedule := self._schedule:
            self._bound_filter()
            schedule.add(tracker.time, entry, step)
            self._watch_anchors(applied)
            if tracker.has_heading:
                self._watch_motion(applied, schedule)
                self._watch_disagreement(applied)
            self._start_up(step, schedule)
            if outcome := schedule.collect(tracker.time):
                self._take(outcome, schedule, step.stamp)
            self._ask_if_due(step, schedule)
        return applied, entry

    def _start_up(self, step: Step, schedule: Schedule) -> None:
        may_locate = not (self._faults.causes or schedule.doubts_map)
        if new := self.startup.update(step, self.tracker, may_locate):
            self._hand_over(new)
        self._table.north = self.startup.compass.north

    def lose_pose(self, tainted: bool = False, disagreed: bool = False) -> None:
        """The vehicle has moved unseen. If that was noticed late, the last steps are `tainted`."""
        tracker = self.tracker
        if tracker.trusted:
            self._keep_settled(tracker)
        tracker.loosen(seeding.LOST_POSE)
        tracker.trust, self._inconsistent_for = Trust.NONE, 0.0
        self.startup.interrupt()
        self._reason = "the pose was lost: keep moving while it relocates"
        self._break_off(Interruption(lost=True, bias_jump=tainted, disagreed=disagreed), tainted)

    def _break_off(self, interruption: Interruption, tainted: bool) -> None:
        if self._schedule:
            self._schedule.interrupt(self.tracker.time, interruption, tainted)
            self._drop_pending_seed(self._schedule)

    def _drop_pending_seed(self, schedule: Schedule) -> None:
        schedule.outdate_search()
        if self.successor:
            self.successor = None
            schedule.done()

    def _keep_settled(self, tracker: Tracker) -> None:
        self._table.keep(mark for mark in self._marks(tracker) if mark.state == "settled")

    def _start_afresh(self, pose: Array, near: set[str] | tuple = ()) -> Tracker:
        old = self.tracker
        self.tracker = seeding.first_tracker(old.model, self._table, pose, old.time, near)
        return self.tracker

    def _restart(self, step: Step) -> Tracker:
        if self.tracker.tracks:  # with no anchor at all, as in a listener with no map, it has to
            self._faults.note("filter_diverged", "the filter diverged and restarts from its "
                              "settled anchors: check units, and that ranges are coming in")
        self._faults.drop("range_unusable", "ranges were lost with it", len(step.anchors))
        old, self.reseeds = self.tracker, self.reseeds + 1
        if old.trust is not Trust.NONE:
            self.lose_pose(tainted=True)
        new = self._start_afresh(se23.from_parts(old.filter.pose[:3, :3], np.zeros(3), np.zeros(3)))
        for name, track in old.tracks.items():
            if name not in new.tracks:
                new.join(name, track.distance, np.zeros(3))
        return new

    def _bound_filter(self) -> None:
        """It outgrows the anchors in view if no search has picked the nearby ones for long."""
        tracker = self.tracker
        if len(tracker.tracks) > MAX_IN_VIEW:
            name = min(tracker.tracks, key=lambda name: tracker.tracks[name].heard_at)
            self._table.keep(mark for mark in self._marks(tracker)
                             if mark.anchor == name and name not in self._table.marks)
            tracker.remove(name)

    def _watch_motion(self, applied: Applied, schedule: Schedule) -> None:
        """Act on the alarms of this step that concern the whole pose."""
        tracker, before = self.tracker, self._inconsistent_for
        is_inconsistent = tracker.trust is Trust.INCONSISTENT
        self._inconsistent_for = (before + applied.step.preintegration.duration) * is_inconsistent
        if before <= PATIENCE < self._inconsistent_for:
            # The filter coasts on, as it may be the ranges that are wrong. A search must say.
            self._break_off(Interruption(lost=True, bias_jump=True), tainted=True)
        elif OFFSET in applied.step.stepped:
            self._drop_pending_seed(schedule)  # its filter would take the step for a move
        elif applied.bias_jump or applied.step.recalibrated:
            schedule.interrupt(tracker.time, Interruption(bias_jump=True))
            if applied.bias_jump:
                self._faults.note(BIAS_JUMP.kind, BIAS_JUMP.message)

    def _watch_disagreement(self, applied: Applied) -> None:
        tracker = self.tracker
        residuals = [one for one in applied.residuals if one.anchor in tracker.usable]
        if self._disagreement.add(tracker.time, residuals):
            self._faults.note("estimate_disagrees", "the estimate keeps disagreeing with the "
                              "ranges, so it is not trusted until the map has been checked")
            self._disagreement = DisagreementTest()
            self.lose_pose(tainted=True, disagreed=True)

    def _watch_anchors(self, applied: Applied) -> None:
        tracker = self.tracker
        for residual in applied.all_residuals() if tracker.has_position else ():
            name = residual.anchor
            if not (track := tracker.tracks.get(name)):
                continue
            status, since = self._table.status[name], track.test.since
            if since is None:
                status.reported_faulty = False
                status.agreed += residual.used * tracker.trusted  # a mirror image agrees at rest
                if status.unconfirmed and status.agreed >= WITNESSES > track.test.evidence:
                    self._table.confirm(name)
            elif not status.reported_faulty and tracker.time - since > REPORT_AFTER:
                status.reported_faulty = True
                self._faults.note("anchor_blocked", f"anchor {name!r}: {track.test.fault()}")

    def _suspects(self) -> set[str]:
        long_ago = self.tracker.time - SUSPECT_AFTER
        return {name for name, track in self.tracker.tracks.items()
                if track.test.since is not None and track.test.since < long_ago}

    def _ask_if_due(self, step: Step, schedule: Schedule) -> None:
        tracker = self.tracker
        if self._faults.causes or not schedule.due(tracker.time, self._is_urgent):
            return
        if schedule.is_unconfirmed or self._could_improve(step):
            self._asked_at = tracker.filter.pose[:3, 4]
            self.startup.note_search()
            schedule.submit(tracker.time, tracker.model.config,
                            self._intake.ghosts() | self._table.shared_ids(), self._suspects())

    def _is_urgent(self) -> bool:
        """The pose is drifting, or a new anchor has just shown that it is in the wrong basin."""
        tracker = self.tracker
        return tracker.trust is Trust.DRIFTING or tracker.trusted and any(
            track.misfit > MISFIT and not track.grade.usable and track.heard(tracker.time)
            for track in tracker.tracks.values())

    def _could_improve(self, step: Step) -> bool:
        tracker, factors = self.tracker, self.tracker.model.factors
        needs_frame = step.readings and not tracker.referenced and any(
            factors[name].referenced for name, *_ in step.readings)
        is_unfinished = any(track.heard(tracker.time) for track in tracker.unfinished)
        return bool(not tracker.trusted or needs_frame or is_unfinished or self._suspects())

    def _take(self, outcome: Outcome, schedule: Schedule, stamp: int) -> None:
        self._take_findings(outcome, stamp)
        if outcome.anchor_map:
            self._table.take(*outcome.anchor_map)
        if outcome.seed and not schedule.stale:
            self._take_seed(outcome.seed, bool(outcome.anchor_map), schedule.began)
        if not self.successor:
            schedule.done()

    def _take_findings(self, outcome: Outcome, stamp: int) -> None:
        tracker, table = self.tracker, self._table
        for name in outcome.moved:
            self._faults.note("anchor_moved", f"anchor {name!r} is not where the map has it: it "
                              "was moved or mistyped, and is being mapped again")
            table.note_move(name, stamp)
            tracker.remove(name)
        for name in outcome.shared_ids:
            table.status[name].shared_id = True
            table.keep(replace(mark, reason="two anchors share this id")
                       for mark in self._marks(tracker) if mark.anchor == name)
            tracker.remove(name)
        for kind, message, cure, fatal in outcome.findings:
            self._faults.diagnose(kind, message, cure, fatal)
            if fatal and tracker.has_position:
                self.lose_pose()
            if kind == "map_discarded":
                table.discard_map()
                self.startup.compass.forget_frame()
                tracker = self._start_afresh(tracker.filter.pose)

    def _take_seed(self, seed: Seed, map_changed: bool, time: float) -> None:
        tracker, self._reason = self.tracker, seed.verdict.reason
        self.startup.take_heading(seed)
        objects = tracker.trusted and not seed.verdict.consistent
        self._objections = self._objections + 1 if objects else 0
        if self._objections >= OBJECTIONS:
            self.lose_pose()
        if self._faults.causes:
            seed = seed._replace(verdict=seed.verdict._replace(position=False, heading=False))
        if (map_changed and seed.verdict.localised) or seeding.improves(
                seed, tracker, self._asked_at, self._table.has_map()):
            self.successor = seeding.successor_of(tracker, seed, self._table, time)
        elif seed.verdict.localised and tracker.trusted:
            tracker.inflation = seed.inflation

    def catch_up(self, steps: int) -> bool:
        """Replay a few steps on the re-seeded filter, so that no call takes long. Says whether
        that filter has now taken over."""
        new, schedule = self.successor, self._schedule
        if not (new and schedule and schedule.phase is Phase.REPLAYING):
            return False
        try:
            for _ in range(min(steps, len(schedule.backlog))):
                step = schedule.backlog.popleft()
                new.apply(step.without({name for name in step.anchors
                                        if self._table.status[name].shared_id}))
        except Diverged:
            self.successor = None
            schedule.done()
            return False
        if schedule.backlog:
            return False
        self._hand_over(new)
        schedule.done()
        return True

    def _hand_over(self, new: Tracker) -> None:
        old, table, ghosts = self.tracker, self._table, self._intake.ghosts()
        if old.tracks.keys() - new.tracks.keys():
            table.keep(mark for mark in self._marks(old) if not (
                mark.anchor in new.tracks or mark.anchor in table.marks or mark.anchor in ghosts))
        for name, track in old.tracks.items():
            if (heir := new.tracks.get(name)) and heir.heard_from is None:
                heir.heard_from, heir.distance = track.heard_from, track.distance
                heir.heard_at = track.heard_at
        new.retune(old.model)
        self.tracker, self.successor, self.reseeds = new, None, self.reseeds + 1
        if new.referenced and not table.referenced:
            table.place_in_frame_of_fixes()
            self.startup.compass.forget_frame()
        if new.trusted and old.trusted:
            table.retract((old.settled().keys() - new.settled().keys()) & new.tracks.keys())
        if new.trusted:
            self._keep_settled(new)
