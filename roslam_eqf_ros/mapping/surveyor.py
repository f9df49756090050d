"""The background half of the estimator: keeps the window and the atlas, and runs each search."""

import contextlib
from itertools import accumulate
from operator import or_

import numpy as np

from ..sensors.base import Settings
from ..sensors.model import Model
from . import starts, verdict
from .atlas import Atlas
from .chart import Chart
from .diagnosis import Finding, agrees, has_moved, shared_ids
from .doctor import EXAMINED, SYMPTOM, Doctor
from .fit import Fit, Noise, Prior
from .jobs import Break, Job, Outcome
from .obstructions import unobstructed
from .piece import Piece
from .problem import Problem
from .search import LOUDER, Solution, search
from .seed import Seed, seed_of
from .spread import recent
from .window import KEYFRAME, Batch, Keyframe, Window, stack

MAX_KEYFRAMES = 360
ROAMING_KEYFRAMES, KEPT_KEYFRAMES = 100, 40  # where a window is cut, and what stays of it
RELOCATION_KEYFRAMES = 120  # enough when every anchor is known
MIN_KEYFRAMES = 3
MAX_UNPLACED = 22  # anchors in a long window that is not trusted; more only add basins
NEARBY, ALL_NEARBY = 14, 32  # anchors in the filter; a map of up to the second stays whole
MIN_PAUSE, PAUSE_SHARE = 2.0, 0.15  # between searches: seconds, and share of the window's length
GIVE_UP_AFTER = 8  # searches in a row that cannot fit a self-made map
ALARM_SPAN = 5 * 10**9  # ns


class Surveyor:
    """Deterministic: the same jobs give the same outcomes."""

    def __init__(self, config: Settings, loaded: Chart, on_earth: bool) -> None:
        self._model = Model(config)
        self._atlas = Atlas(self._model, loaded)
        self._atlas.on_earth = on_earth
        self._doctor = Doctor(loaded.surveyed)
        self._window, self._noise = Window(), Noise()
        self._earlier: Solution | None = None
        self._trusted: Solution | None = None  # the last that was, until it goes to the atlas
        self._joined = self._stepped = self._followed = self._charted = False
        self._searches = self._failures = self._alarm = self._solved_until = 0
        self._past: list[Keyframe] = []  # just before the window
        self._strays: list[str] = []  # known anchors that disagree with the rest
        self._excluded: set[str] = set()

    def handle(self, job: Job) -> Outcome:
        self._model = self._atlas.model = Model(job.config)
        self._job, self._charted = job, False
        self._findings: list[Finding] = []
        self._moved: list[str] = []
        for entry in job.entries:
            if isinstance(entry, Break):
                self._interrupt(entry)
                continue
            self._window.add(entry)
            if len(self._window.keyframes) > MAX_KEYFRAMES + ROAMING_KEYFRAMES and self._followed:
                self._advance()
        self._window.close()
        seed = self._advance()
        count = len(self._window.keyframes)
        cells = int(self._earlier.problem.heard.sum()) if self._earlier else 0
        held = (
            seed
            and seed.verdict.placed
            and sum(grade.usable for grade in seed.grades.values()) >= 3
        )
        share = PAUSE_SHARE if held or not self._followed else PAUSE_SHARE / 3
        share *= 4 if any(finding.fatal for finding in self._findings) else 1
        return Outcome(seed, self._atlas.chart() if self._charted else None, self._findings,
                       self._moved, self._excluded, max(MIN_PAUSE, share * KEYFRAME * count), cells)

    def _interrupt(self, gap: Break) -> None:
        """Keep what can be trusted of the window, and begin another."""
        self._window.close()
        frames = self._window.keyframes
        if not (gap.lost or gap.skipped):
            stamp = frames[-1].step.stamp if frames else 0
            if abs(stamp - self._alarm) > ALARM_SPAN:  # one step can raise several
                self._alarm = stamp
            return
        if self._followed and frames and frames[-1].step.stamp != self._solved_until:
            self._solve()
        self._secure()
        self._window, self._earlier, self._joined = Window(), None, False
        self._stepped |= gap.stepped
        self._followed &= not gap.lost

    def _secure(self) -> bool:
        """Hand the last trusted fit to the atlas, so that no later fault can bend it."""
        trusted, frames = self._trusted, self._window.keyframes
        if trusted and frames and frames[0].entries[0].began == trusted.problem.batch.stamps[0]:
            self._commit(trusted, len(trusted.problem.durations))
            return True
        return False

    def _shows_step(self, solution: Solution, before: Noise) -> bool:
        """The fit bears out the filter's alarm: by its noise, or by bending the map instead."""
        problem, trusted = solution.problem, self._trusted
        return self._alarm in problem.batch.stamps[MIN_KEYFRAMES:-MIN_KEYFRAMES] and (
            problem.noise.motion > max(1.0, LOUDER * before.motion)
            or not solution.verdict.explains
            or bool(trusted and solution.unsettles(trusted)))

    def _solve_across_alarm(self) -> tuple[Solution, Prior] | None:
        """One set of biases holds throughout a window, so it is cut where they have stepped."""
        before, followed = self._noise, self._followed
        if not (solved := self._solve()):
            return None
        solution, trusted = solved[0], self._trusted
        stamps = solution.problem.batch.stamps
        stepped = followed and self._shows_step(solution, before)
        # An alarm may come late, so this fit is not to bend what was trusted well before it.
        earlier = trusted and trusted.problem.batch.stamps[-1] < self._alarm - ALARM_SPAN / 2
        if (earlier if stepped else followed and not solution.verdict.explains) and self._secure():
            self._noise, self._followed, self._earlier, self._stepped = before, True, None, True
            return self._solve_across_alarm()
        if stepped:
            self._noise, self._followed = before, True
            self._commit(solution._replace(problem=solution.problem.under(before)),
                         int(np.searchsorted(stamps, self._alarm)))
            self._alarm, self._stepped = 0, True
            return self._solve()
        if self._alarm < stamps[MIN_KEYFRAMES]:
            self._alarm = 0
        return solved

    def _advance(self) -> Seed | None:
        """Search, and then pass the older part of a long window on to the atlas."""
        frames, atlas = self._window.keyframes, self._atlas
        if not self._followed:
            known = all(name in atlas.places for frame in frames for name in frame.step.anchors)
            kept = RELOCATION_KEYFRAMES if known else MAX_KEYFRAMES
            if known and self._failures and atlas.pieces:  # what lost the pose may still be in it
                kept = max(len(frames) // 2, 2 * MIN_KEYFRAMES)
            # A path that is sure goes to the atlas soon. A cut would lose all that is there.
            if not (self._joined and self._earlier and self._earlier.verdict.sure):
                counts = accumulate((set(frame.step.anchors) for frame in reversed(frames)), or_)
                few = sum(len(heard) <= MAX_UNPLACED for heard in counts)
                kept = min(kept, max(KEPT_KEYFRAMES, few))
            if (excess := len(frames) - kept) > 0:
                del frames[:excess]
                self._joined = False
        if atlas.pieces and not (self._joined or atlas.settled or atlas.on_earth):
            self._discard("the way so far could not be followed")
            atlas = self._atlas
        if not (solved := self._solve_across_alarm()) or self._atlas is not atlas:
            self._followed &= len(frames) <= MAX_KEYFRAMES
            return None
        solution, prior = solved
        problem, judged = solution.problem, solution.verdict
        heard = [name for name, lately in zip(problem.anchors, recent(problem), strict=True)
                 if lately or name in self._job.suspects]
        wanted = {*problem.anchors, *atlas.places}
        if len(wanted) > ALL_NEARBY or self._roaming(solution):
            wanted = {
                *heard,
                *solution.obstructed,
                *atlas.nearest(solution.fit.positions[-1], NEARBY),
            }
        seed = seed_of(solution, prior, list(wanted), atlas)
        count = len(self._window.keyframes)
        done = judged.placed and all(grade.settled and not grade.rough for grade in judged.grades)
        longest = ROAMING_KEYFRAMES if self._roaming(solution) else MAX_KEYFRAMES
        if done and not atlas.pieces and count > 2 * MIN_KEYFRAMES:
            self._commit(solution, count - MIN_KEYFRAMES)
        elif judged.sure and count > longest or (
                judged.placed and atlas.pieces and atlas.adrift and count > 2 * MIN_KEYFRAMES):
            self._commit(solution, max(count - KEPT_KEYFRAMES, MIN_KEYFRAMES))
        elif count > MAX_KEYFRAMES:
            self._followed = False
        return seed

    def _roaming(self, solution: Solution) -> bool:
        """The vehicle leaves anchors behind, so a longer window would not settle them."""
        problem, path = solution.problem, solution.fit.positions
        extent = np.linalg.norm(np.ptp(path, axis=0))
        length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
        away = extent > max(3 * np.median(problem.cells.distance[problem.heard]), length / 2)
        return bool(away and (~recent(problem)).sum() > 1
                    or (self._joined or self._followed) and self._atlas.wide_site)

    def _solve(self) -> tuple[Solution, Prior] | None:
        if len(self._window.keyframes) < MIN_KEYFRAMES:
            return None
        batch, atlas = stack(self._window.keyframes), self._atlas
        for name, finding in shared_ids(batch, self._model.config["range.sigma"]):
            self._excluded.add(name)
            self._findings.append(finding)
        anchors = [name for name in batch.heard()
                   if name not in self._job.ghosts and name not in self._excluded]
        if not anchors or (batch.links.still.all() and not atlas.places):
            return None
        self._searches += 1
        strays = [name for name in self._strays if name in anchors and name in atlas.places]
        for name in strays:
            batch = batch.flagged(name)
        solved = self._search(batch, anchors)
        if solved and not atlas.on_earth and self._find_earth(batch, solved[0]):
            solved = self._search(batch, anchors)
        # A few known anchors may disagree with the rest. If more do, it is the map that is wrong.
        while solved and len(strays) < len(solved[0].problem.prior.anchors) // 4:
            if (slot := verdict.stray(solved[0].problem, solved[0].fit)) is None:
                break
            strays.append(solved[0].problem.anchors[slot])
            batch = batch.flagged(strays[-1])
            solved = self._search(batch, anchors)
        if not solved:
            return None
        solution, prior = solved
        solution, findings = self._doctor.examine(
            solution, self._past * self._joined + self._window.keyframes, self._followed
        )
        self._findings += findings
        problem = solution.problem
        for name in sorted({*strays, *self._job.suspects} & set(problem.anchors)):
            if solution.verdict.placed and has_moved(problem, solution.fit, name):
                self._map_again(name, whole=name not in self._job.suspects)
                self._earlier, self._followed = solution, True
                return self._solve()
        self._remember(solution)
        if self._hold_frame(solution):
            return self._solve()
        self._strays = [name for name in strays if not agrees(problem, solution.fit, name)]
        return solution._replace(obstructed=solution.obstructed + self._strays), prior

    def _hold_frame(self, solution: Solution) -> bool:
        """By the anchors of the first trusted fit, unless something else holds it already."""
        atlas, judged = self._atlas, solution.verdict
        if atlas.pieces or not (atlas.adrift and judged.placed):
            return False
        anchors = zip(solution.problem.anchors, solution.fit.landmarks, judged.grades, strict=True)
        atlas.frame = {name: place[:3] for name, place, grade in anchors if grade.settled}
        return bool(atlas.frame)

    def _remember(self, solution: Solution) -> None:
        judged, atlas = solution.verdict, self._atlas
        self._earlier, self._solved_until = solution, solution.problem.batch.stamps[-1]
        if judged.placed and not (self._followed and self._shows_step(solution, self._noise)):
            self._trusted, self._window.fixed = solution, len(self._window.keyframes)
        # Noise that has risen to suit a wrong fit would keep the next search in that basin.
        noise = solution.problem.noise
        kept = judged.placed or (judged.explains and noise.motion < SYMPTOM)
        self._noise = noise if kept else Noise(wide=self._noise.wide)
        self._followed = judged.placed or (self._followed and judged.explains)
        self._failures = 0 if judged.explains else self._failures + 1
        ours = atlas.pieces and not (atlas.loaded.names or self._doctor.fatal)
        if self._failures >= GIVE_UP_AFTER and ours and solution.problem.noise.motion < SYMPTOM:
            self._discard("the map no longer fits the ranges")

    def _discard(self, cause: str) -> None:
        self._findings.append(Finding("map_discarded", f"{cause}: mapping afresh", fatal=False))
        self._atlas = Atlas(self._model, self._atlas.loaded)
        self._earlier = self._trusted = None
        self._failures, self._joined, self._charted = 0, False, False

    def _search(self, batch: Batch, anchors: list[str]) -> tuple[Solution, Prior] | None:
        atlas, earlier, pose = self._atlas, self._earlier, batch.poses[0]
        stamps = earlier.problem.batch.stamps if earlier else np.zeros(0)
        if earlier and batch.stamps[0] in stamps:
            pose = earlier.fit.poses()[np.flatnonzero(stamps == batch.stamps[0])[0]]
        else:
            earlier = None
        whole = len(atlas.places) <= ALL_NEARBY
        here = batch.poses[-1, :3, 4]
        nearby = atlas.nearest(here, ALL_NEARBY if whole else NEARBY + 2)
        prior = atlas.prior(list(dict.fromkeys(anchors + nearby)), pose, batch.stamps[0],
                            self._joined, self._stepped)
        problem = Problem(self._model, batch, anchors, prior, self._noise, atlas.on_earth)
        if not (atlas.places or problem.heard.any() and verdict.moved_at_all(problem)):
            return None
        guesses = []
        if earlier and problem.tied and not earlier.problem.tied and atlas.places:
            earlier = None  # it lies anywhere
        if earlier:
            guesses = [starts.continued(problem, stamps, earlier.problem.anchors, earlier.fit)]
        elif self._followed or self._joined:
            guesses = [starts.from_filter(problem, prior.belief.calibration)]
        warm = self._followed or bool(earlier and earlier.verdict.sure and (
            self._joined or self._searches % 3))
        # A stretch that is cut off from the past is followed only as far as known anchors hold it.
        followed = self._followed and (self._joined or not atlas.places or problem.free_heading)
        settled = atlas.settled | (earlier.settled() if earlier and followed else set())
        solution = search(problem, guesses, frozenset(settled), followed, cold=not warm)
        if solution and atlas.places and not (self._joined or followed):
            solution = solution.within(len(atlas.places))
        return (solution, prior) if solution else None

    def _find_earth(self, batch: Batch, solution: Solution) -> bool:
        """Move everything into east, north, up, once there are fixes that give a heading."""
        atlas, model, problem = self._atlas, self._model, solution.problem
        if atlas.loaded.names or (atlas.pieces and not solution.verdict.sure) or not any(
                model.sensors[name].on_earth for name, *_ in batch.readings):
            return False
        tied = Problem(model, batch, problem.anchors, problem.prior, problem.noise, on_earth=True)
        if not starts.fixes_give_heading(tied):
            return False
        move = starts.onto_fixes(tied, solution.fit)
        if atlas.pieces:
            atlas.move(*move)
            self._charted = True
        atlas.on_earth, atlas.frame, self._trusted = True, {}, None
        self._earlier = solution._replace(fit=solution.fit.moved(model.layout, *move))
        return True

    def _map_again(self, name: str, whole: bool) -> None:
        self._window.forget(name, whole)
        self._atlas.retire(name)
        self._trusted = None
        self._moved.append(name)
        self._job = self._job._replace(suspects=self._job.suspects - {name})

    def _commit(self, solution: Solution, count: int) -> None:
        """Hand the first `count` keyframes to the atlas, unless they add nothing to it."""
        whole, atlas, frames = solution.problem, self._atlas, self._window.keyframes
        grades = dict(zip(whole.anchors, solution.verdict.grades, strict=True))
        batch = stack(frames[:count])
        anchors = [name for name in whole.anchors if name in batch.heard()]
        slots = [whole.anchors.index(name) for name in anchors]
        fit: Fit = solution.fit.nodes(slice(count + 1))._replace(
            landmarks=solution.fit.landmarks[slots]
        )
        joined, self._joined, self._trusted = self._joined, False, None
        if anchors and atlas.wants(fit.positions, anchors, grades):
            with contextlib.suppress(np.linalg.LinAlgError):
                part = Problem(
                    self._model, batch, anchors, whole.prior, whole.noise, atlas.on_earth
                )
                part = part.with_cells(unobstructed(part, fit)[0])
                piece = Piece(part, fit, joined, self._stepped)
                piece.start_sigma = whole.start_sigma()
                atlas.add(piece, grades)
                self._joined, self._stepped, self._charted = True, False, True
        self._past = (self._past * joined + frames[:count])[-EXAMINED:] * self._joined
        del frames[:count]
        self._window.fixed = 0
