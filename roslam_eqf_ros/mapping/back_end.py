"""The background half of the estimator: runs each search, and keeps the window and the map."""

import contextlib
from dataclasses import dataclass, field

import numpy as np

from ..factors.level import LEVEL
from ..factors.model import Model
from ..factors.range import OFFSET
from ..filters.layout import BIASES
from ..graph.fit import Noise
from ..graph.keyframes import KEYFRAME, Entry, stack
from ..integrity import anchor_faults, inflation
from ..integrity.bias_jump import BIAS_JUMP, jumped_at
from ..integrity.diagnosis import MAP_REFUTED, SYMPTOM, Diagnosis
from ..integrity.finding import Finding
from ..integrity.map_checks import Doubt, fits_better_without_map, likeliest_moved, misplaced_anchor
from ..search import anchor_bias
from ..search.acceptance import Solution
from ..search.uncertainty import recently_heard
from . import georeference
from .anchor_map import AnchorMap
from .global_map import GlobalMap
from .jobs import Interruption, Job, Outcome
from .seed import Seed, seed_of
from .states import Event, State, transition
from .window import (
    ALL_NEARBY,
    KEPT_KEYFRAMES,
    MAX_KEYFRAMES,
    MIN_KEYFRAMES,
    NEARBY,
    ROAMING_KEYFRAMES,
    Window,
)

MIN_PAUSE = 2.0  # s between searches; less new motion seldom changes a verdict
PAUSE_SHARE = 0.15  # of the window's length, so that a search's cost is spread over enough time
GIVE_UP_AFTER = 8  # searches in a row that cannot fit a self-made map
VERIFYING_KEYFRAMES = 50  # 25 s, which is enough to make a map from nothing


@dataclass
class _Report:
    """What one job has found so far."""

    job: Job
    findings: list[Finding] = field(default_factory=list)
    moved: list[str] = field(default_factory=list)
    shared_ids: list[str] = field(default_factory=list)


class BackEnd:
    """Deterministic: the same jobs give the same outcomes."""

    def __init__(self, model: Model, prior_map: AnchorMap, referenced: bool) -> None:
        self._map = GlobalMap(model, prior_map, referenced)
        self._state = State.RELOCALISING if prior_map.names else State.INITIALISING
        self._window, self._noise, self._doubt = Window(), Noise(), Doubt()
        self._diagnosis = Diagnosis(prior_map.surveyed, prior_map.underground)
        self._failures = 0  # searches in a row with no consistent fit
        self._left_out: frozenset[str] = frozenset()  # sources that may be wrong for good

    def handle(self, job: Job) -> Outcome:
        self._map.model, self._report = Model(job.config), _Report(job)
        for entry in job.entries:
            if isinstance(entry, Interruption):
                self._interrupt(entry)
                continue
            self._window.keyframes.add(self._with_sources(entry))
            if entry.step.stepped:
                self._cut_at_step(entry.step.stepped)
            elif self._tracking and len(self._window) > MAX_KEYFRAMES + ROAMING_KEYFRAMES:
                self._update()
        self._window.keyframes.close()
        seed, report, latest = self._update(), self._report, self._window.latest
        return Outcome(self._state, seed, self._map.export_changes(), report.findings, report.moved,
                       report.shared_ids, self._pause(seed),
                       int(latest.problem.heard.sum()) if latest else 0, self._doubt.matters)

    def _with_sources(self, entry: Entry) -> Entry:
        """Only a trusted filter can tell which are wrong. Until then, they stay as they were."""
        step, sources = entry.step, self._map.model.sources
        if entry.trusted:
            self._left_out = frozenset(name for name in step.left_out if sources[name].may_last)
            return entry
        return entry._replace(step=step._replace(left_out=step.left_out | self._left_out))

    @property
    def _tracking(self) -> bool:
        return self._state is State.TRACKING

    def _on(self, event: Event) -> None:
        self._state = transition(self._state, event, has_map=bool(self._map.places))

    def _update(self) -> Seed | None:
        """Search the window, and then marginalise its older part if it has grown long."""
        window, global_map = self._window, self._map
        if not self._tracking:
            window.trim(global_map, has_failed=self._failures > 0)
        can_be_found = window.joined or global_map.referenced or global_map.settled()
        if global_map.submaps and not can_be_found:
            self._discard_map("the path so far could not be reconstructed")
        seed = None
        with contextlib.suppress(np.linalg.LinAlgError):
            solution = self._solve()
            if cause := self._why_map_is_wrong(solution):
                self._discard_map(cause)
                return None
            seed = self._seed(solution)
            self._marginalise(solution)
        if len(window) > MAX_KEYFRAMES:
            self._on(Event.LOST)
        return seed

    def _solve(self) -> Solution:
        solution = self._search()
        if self._tracking:
            solution = self._cut_at_bias_jump(solution)
        if move := georeference.move_to_earth(self._map, solution):
            self._window.accepted = None
            self._window.latest = solution._replace(fit=solution.fit.moved(*move))
            solution = self._search()
        solution = self._conclude(self._reviewed(solution))
        while solution.verdict.localised and self._retire_moved_anchor(solution):
            solution = self._conclude(self._search())
        return solution

    def _search(self) -> Solution:
        window, report = self._window, self._report
        if len(window) < MIN_KEYFRAMES:
            raise np.linalg.LinAlgError("the window is too short")
        batch, ignored = stack(window.keyframes.closed), report.job.ignored
        for name, finding in anchor_faults.shared_ids(batch, report.job.config["range.sigma"]):
            if name not in ignored and name not in report.shared_ids:
                window.keyframes.forget(name, until=window.end)
                report.shared_ids.append(name)
                report.findings.append(finding)
        anchors = [name for name in batch.heard()
                   if name not in ignored and name not in report.shared_ids]
        if not anchors or (batch.intervals.still.all() and not self._map.places):
            raise np.linalg.LinAlgError("there is nothing to fit")
        solution = window.search(self._map, batch, anchors, self._noise, self._tracking)
        window.latest = solution._replace(grades=inflation.of_search(solution)[1])
        return window.latest

    def _reviewed(self, solution: Solution) -> Solution:
        if source := self._diagnosis.faulty_source(solution, self._tracking):
            self._left_out |= {source}
            self._window.keyframes.leave_out(source)
            self._window.latest = self._window.accepted = None
            self._noise = Noise()
            solution = self._search()
        solution, findings = self._diagnosis.review(solution, self._window.with_past(),
                                                    self._tracking)
        self._report.findings += findings
        is_first_trust = solution.verdict.localised and not self._tracking
        if is_first_trust and (jump := self._drop_before_jump(solution)):
            return solution.refused(f"{jump}: keep moving", consistent=True)
        if self._state is State.VERIFYING and solution.verdict.localised:
            if len(self._window) < VERIFYING_KEYFRAMES:
                return solution.refused("the estimate kept disagreeing with the data: keep moving "
                                        "while the map is checked", consistent=True)
            if fits_better_without_map(solution.problem, solution.fit):
                return solution.refused(MAP_REFUTED, consistent=True)
        return solution

    def _drop_before_jump(self, solution: Solution) -> str:
        """A window has one set of biases and one floor. Says which of them has jumped, if any."""
        problem, fit = solution.problem, solution.fit
        if node := jumped_at(problem, fit):
            self._report.findings.append(BIAS_JUMP)
            self._window.drop(node)
            return "a bias has jumped"
        is_uneven = problem.noise.factor(LEVEL.name) > SYMPTOM
        if is_uneven and (node := jumped_at(problem, fit, LEVEL.zero)):
            self._window.drop(node)
            return "the vehicle has changed floors"
        return ""

    def _conclude(self, solution: Solution) -> Solution:
        """Keep what the next search needs, and change the state."""
        verdict, noise, window = solution.verdict, solution.noise, self._window
        if verdict.localised and self._map.choose_datum(solution):
            window.prior = window.prior._replace(datum=self._map.datum)
            problem = solution.problem
            solution = solution._replace(
                problem=problem.given(problem.prior._replace(datum=self._map.datum)))
        window.latest = solution
        if verdict.localised:
            window.accept(solution)
            self._on(Event.ACCEPTED)
        elif not verdict.consistent:
            self._on(Event.LOST)
        # Noise that has risen to suit a wrong fit would keep the next search in that basin.
        is_credible = verdict.localised or (verdict.consistent and noise.motion < SYMPTOM)
        self._noise = noise if is_credible else Noise(widened=self._noise.widened)
        self._failures = 0 if verdict.consistent else self._failures + 1
        return solution

    def _interrupt(self, interruption: Interruption) -> None:
        window = self._window
        window.keyframes.close()
        if not (interruption.lost or interruption.skipped):
            return
        # Keep what can be trusted of the window, and begin another.
        is_searched = window.latest and window.latest.problem.batch.stamps[-1] == window.end
        if self._tracking and not is_searched:
            with contextlib.suppress(np.linalg.LinAlgError):
                solution = self._search()
                if not jumped_at(solution.problem, solution.fit):
                    self._conclude(solution)
        window.secure(self._map)
        self._window = Window(window.stepped | ({BIASES} if interruption.bias_jump else set()))
        if interruption.lost:
            self._on(Event.DISAGREED if interruption.disagreed else Event.LOST)

    def _cut_at_step(self, zeros: frozenset[str]) -> None:
        """A window has one floor, and one offset of its fixes and of its ranges. What was accepted
        keeps the old one, and the rest of the way so far does without."""
        if OFFSET in zeros:  # it cannot do without its ranges, so it ends here
            self._interrupt(Interruption(skipped=True))
        window = self._window
        window.secure(self._map)
        for source in self._map.model.sources.values():
            if source.zero in zeros:
                window.keyframes.leave_out(source.name)
        window.latest, window.accepted, window.stepped = None, None, window.stepped | zeros

    def _cut_at_bias_jump(self, solution: Solution) -> Solution:
        """One set of biases holds throughout a window, so it is cut where they have jumped."""
        window, problem = self._window, solution.problem
        if node := jumped_at(problem, solution.fit):
            self._report.findings.append(BIAS_JUMP)
            count = min(node, len(window) - MIN_KEYFRAMES)
            if not window.joined and 2 * count < len(window):
                window.drop(count)  # too little to hold the anchors as a Gaussian
            elif count >= MIN_KEYFRAMES:
                before = solution._replace(problem=problem.under(self._noise))
                window.marginalise(self._map, before, count)
        elif not solution.verdict.consistent and window.secure(self._map):
            window.latest = None
        else:
            return solution
        window.stepped |= {BIASES}
        return self._search()

    def _retire_moved_anchor(self, solution: Solution) -> bool:
        problem, report = solution.problem, self._report
        if problem.listens:  # differences could not map it again
            return False
        suspects = report.job.suspects & set(problem.anchors) | {*anchor_bias.excluded(problem)}
        for name in sorted(suspects - set(report.moved)):
            if (stamp := anchor_faults.moved_at(problem, solution.fit, name)) is not None:
                culprit = likeliest_moved(problem, solution.fit, name)
                self._retire(culprit, stamp * (culprit == name))
                return True
        self._doubt = misplaced_anchor(problem, solution.fit)
        if name := self._doubt.culprit:
            self._retire(name, 0)
        return bool(name)

    def _retire(self, name: str, moved_at: int) -> None:
        self._window.keyframes.forget(name, until=moved_at)
        self._window.accepted = None
        self._map.retire(name)
        self._report.moved.append(name)

    def _why_map_is_wrong(self, solution: Solution) -> str:
        """Only of a map that was made here. A loaded one is the user's to mend."""
        if not (self._map.places and self._map.is_self_made) or self._diagnosis.fatal:
            return ""
        if self._state is State.VERIFYING and solution.verdict.reason == MAP_REFUTED:
            return "the motion fits far better without the map"
        if self._failures >= GIVE_UP_AFTER and solution.problem.noise.motion < SYMPTOM:
            return "the map no longer fits the ranges"
        return ""

    def _discard_map(self, cause: str) -> None:
        self._report.findings.append(
            Finding("map_discarded", f"{cause}: mapping afresh", fatal=False))
        self._map, self._failures = self._map.emptied(), 0
        self._window.latest = self._window.accepted = None
        self._window.joined = False
        self._on(Event.MAP_DISCARDED)

    def _seed(self, solution: Solution) -> Seed:
        """For a filter that holds the whole of a small map, and the nearby part of a large one."""
        problem, global_map = solution.problem, self._map
        wanted = {*problem.anchors, *global_map.places}
        is_roaming = self._window.is_roaming(solution, global_map, self._tracking)
        if len(wanted) > ALL_NEARBY or is_roaming:
            heard = zip(problem.anchors, recently_heard(problem), strict=True)
            wanted = {*(name for name, lately in heard if lately), *self._report.job.suspects,
                      *anchor_bias.biased_at_end(problem),
                      *global_map.nearest(solution.fit.positions[-1], NEARBY)}
        seed = seed_of(solution, self._window.prior, wanted, global_map)
        return seed._replace(inflation=seed.inflation + self._doubt.position)

    def _marginalise(self, solution: Solution) -> None:
        window, global_map, verdict = self._window, self._map, solution.verdict
        is_long = window.is_long(solution, global_map, self._tracking)
        can_cut = verdict.localised and len(window) > 2 * MIN_KEYFRAMES
        is_finished = all(grade.settled and not grade.coarse for grade in solution.grades)
        if can_cut and is_finished and not (global_map.submaps or self._doubt.matters):
            window.marginalise(global_map, solution, len(window) - MIN_KEYFRAMES)
        elif (verdict.unambiguous and is_long) or (can_cut and global_map.lacks_datum):
            window.marginalise(global_map, solution,
                               max(len(window) - KEPT_KEYFRAMES, MIN_KEYFRAMES))

    def _pause(self, seed: Seed | None) -> float:
        is_held = seed and seed.verdict.localised and sum(
            grade.usable for grade in seed.grades.values()) >= 3
        share = PAUSE_SHARE / 3 if self._tracking and not is_held else PAUSE_SHARE
        if self._diagnosis.fatal:  # nothing will change until the user mends it
            share *= 4
        return max(MIN_PAUSE, share * KEYFRAME * len(self._window))
