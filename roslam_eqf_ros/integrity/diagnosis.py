"""Runs each test of the set-up when it is worth its cost, and withholds trust until it passes."""

import contextlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..graph.keyframes import Keyframe
from ..search.acceptance import Solution
from ..search.advice import has_moved, manoeuvre, turn_shown
from ..search.hypotheses import MARGIN
from . import exclusion, map_checks, wiring
from .finding import Finding

SYMPTOM = 1.5  # factor on the motion's noise; a sound IMU stays under it
EXAMINED = 70  # keyframes, or 35 s; longer fits cost more and tell no more
LEAST_MOTION = 20  # keyframes; with fewer, anything fits
LEANING = 2.0  # cost; about what chance gives two hypotheses that the data cannot tell apart
MIRROR_PATIENCE = 30  # keyframes of motion, after which a survey is believed if nothing refutes it
LEAST_TURN = 1.0  # rad
MIRROR_UNTESTED = "the survey's mirror image fits as well so far"
TURNS_DISPUTED = ("the gyroscope and the odometry turn opposite ways. Either the gyroscope's z is "
                  "reversed: check imu.gyro_signs. Or the left and right wheels are exchanged")
MAP_REFUTED = "the motion fits far better without the map: check that it is this site's"
BELOW_ZERO = Finding("map_below_zero", "all anchors of the survey are below z = 0, and too level "
                     "for the ranges to tell which way z points: check that it points up",
                     fatal=False)

Objection = Finding | str | None  # a fault, a reason to wait, or neither


class Case(NamedTuple):
    solution: Solution
    keyframes: list[Keyframe]  # which end where the solution does
    moving: int  # how many of them
    is_suspect: bool  # the fit shows a symptom
    is_first_trust: bool  # it is localised, and was not before

    @property
    def fitted(self) -> list[Keyframe]:
        return self.keyframes[-min(EXAMINED, len(self.solution.problem.durations)) :]


class Diagnosis:
    def __init__(self, surveyed: bool, underground: bool = False) -> None:
        self._underground = underground
        self.fatal: Finding | None = None
        self._images = list(map_checks.MIRRORS) if surveyed else []  # that are not ruled out
        self._yaw_passed = self._yaw_doubted = self._seen_widened = False
        self._height_doubts: dict[str, float] = {}  # m, by anchor
        self._symptoms = Counter[str]()  # searches that have shown each kind

    def faulty_source(self, solution: Solution, tracking: bool) -> str:
        """The one that the window is to do without, if any."""
        problem, noise = solution.problem, solution.problem.noise
        loudest = max([noise.motion, *noise.factors.values()])
        is_suspect = loudest > SYMPTOM or not solution.verdict.consistent
        is_enough = np.count_nonzero(~problem.batch.intervals.still) >= LEAST_MOTION
        if self.fatal or not (is_suspect and is_enough and exclusion.candidates(problem)):
            return ""
        if not (self._is_due("source") or (solution.verdict.localised and not tracking)):
            return ""
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return exclusion.faulty_source(problem, solution.fit)
        return ""

    def _is_due(self, symptom: str) -> bool:
        """A dear test runs on the first search with its symptom, the third, the seventh…"""
        self._symptoms[symptom] += 1
        return not self._symptoms[symptom] & (self._symptoms[symptom] + 1)

    def review(self, solution: Solution, keyframes: list[Keyframe],
               tracking: bool) -> tuple[Solution, list[Finding]]:
        problem, verdict = solution.problem, solution.verdict
        case = Case(solution, keyframes,
                    moving=sum(not frame.step.rest for frame in keyframes) * has_moved(problem),
                    is_suspect=problem.noise.motion > SYMPTOM or not verdict.consistent,
                    is_first_trust=verdict.localised and not tracking)
        objection = self.fatal or self._first_objection(case)
        if isinstance(objection, Finding):
            self.fatal = objection
            return solution.refused(objection.message), [objection]
        if objection:
            refused = solution.refused(objection, consistent=True)
            verdict = refused.verdict._replace(provisional=objection.startswith(MIRROR_UNTESTED))
            return refused._replace(verdict=verdict), []
        solution = self._with_height_doubts(solution)
        if not case.is_first_trust:
            return solution, []
        findings = (wiring.turned_mount(problem, solution.fit),
                    wiring.miscounted_turns(problem, solution.fit),
                    BELOW_ZERO if self._height_doubts else None)
        return solution, [finding for finding in findings if finding]

    def _with_height_doubts(self, solution: Solution) -> Solution:
        """The survey is believed, but its mirror image has an even chance."""
        doubts = (self._height_doubts.get(name, 0.0) for name in solution.problem.anchors)
        return solution._replace(grades=[
            grade._replace(inflation=grade.inflation + np.diag([0, 0, doubt**2 / 2]))
            for grade, doubt in zip(solution.grades, doubts, strict=True)])

    def _first_objection(self, case: Case) -> Objection:
        for test in (self._calibration, self._turns, self._survey, self._yaw, self._axes,
                     self._map):
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if objection := test(case):
                    return objection
        return None

    def _calibration(self, case: Case) -> Objection:
        """A wrong basin can pass for a faulty device, but hardly in two searches running."""
        problem = case.solution.problem
        needs_fault = case.is_first_trust and problem.prior.uncalibrated and problem.noise.widened
        self._seen_widened = bool(needs_fault and not self._seen_widened)
        if self._seen_widened:
            return "a map fits, but only with a large calibration error: keep moving, to confirm it"
        return None

    def _survey(self, case: Case) -> Objection:
        problem, localised = case.solution.problem, case.solution.verdict.localised
        if not self._images or len(problem.prior.anchors) < 3:
            return None
        if not (localised or (case.is_suspect and case.moving)):
            return None
        finding, in_doubt = map_checks.mirrored_survey(problem, case.solution.fit, self._images,
                                                       self._underground)
        # Nothing else checks which way odometry turns, so that has to wait for a turn.
        has_turned = turn_shown(problem, case.solution.fit) > LEAST_TURN
        is_patient = case.moving <= MIRROR_PATIENCE or not (problem.model.inertial or has_turned)
        if localised and self._underground and map_checks.Z_DOWN in self._images:
            changes = map_checks.height_changes(problem)
            is_open = map_checks.Z_DOWN in in_doubt or max(changes.values()) < map_checks.SAME_MAP
            self._height_doubts = changes if is_open else {}
        if localised:
            self._images = in_doubt if is_patient else []
        if localised and self._images and not finding:
            return f"{MIRROR_UNTESTED}: {manoeuvre(problem)}"
        return finding

    def _turns(self, case: Case) -> Objection:
        finding = wiring.miscounted_turns(case.solution.problem, case.solution.fit)
        return finding if finding and finding.fatal and case.solution.verdict.localised else None

    def _yaw(self, case: Case) -> Objection:
        problem = case.solution.problem
        if self._yaw_passed or not (case.solution.verdict.localised and problem.model.inertial):
            return None
        is_disputed = wiring.turns_against_odometry(problem, case.solution.fit)
        finding, saving = wiring.reversed_yaw(problem, case.solution.fit, case.fitted, is_disputed)
        self._yaw_passed = saving < -MARGIN and not (is_disputed and case.is_suspect)
        if is_disputed and not (finding or self._yaw_passed):
            return TURNS_DISPUTED
        # Once the data has leaned that way, it takes proof to clear the gyroscope.
        self._yaw_doubted |= saving > LEANING
        if self._yaw_doubted and case.is_first_trust and not (finding or self._yaw_passed):
            return "the yaw rate may be reversed: turn, and speed up and slow down"
        return finding

    def _axes(self, case: Case) -> Objection:
        solution = case.solution
        least = LEAST_MOTION / 2 if solution.verdict.localised else LEAST_MOTION
        if not (case.is_suspect and solution.problem.model.inertial and case.moving >= least):
            return None
        if not self._is_due("axes"):
            return None
        # Beyond the fit all starts are cold, and the true wiring may lose by bad luck.
        is_enough = len(case.fitted) >= 2 * LEAST_MOTION
        keyframes = case.fitted if is_enough else case.keyframes[-EXAMINED:]
        return wiring.reversed_axis(solution.problem, solution.fit, keyframes)

    def _map(self, case: Case) -> Objection:
        if case.is_suspect and case.is_first_trust and map_checks.fits_better_without_map(
                case.solution.problem, case.solution.fit):
            return MAP_REFUTED
        return None
