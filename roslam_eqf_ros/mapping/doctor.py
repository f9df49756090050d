"""Decides when a diagnosis is worth its cost, and withholds trust until it has been made."""

import contextlib

import numpy as np

from . import diagnosis, verdict
from .diagnosis import Finding
from .search import Solution
from .solver import MARGIN
from .window import Keyframe

SYMPTOM = 1.5  # factor on the IMU's noise
EXAMINED = 70  # keyframes
LEAST_MOTION = 20  # keyframes; with fewer, anything fits
LEANING = 2.0  # cost; about what chance gives two hypotheses that the data cannot tell apart
MIRROR_PATIENCE = 30  # keyframes of motion, after which a survey is believed if nothing refutes it


class Doctor:
    def __init__(self, surveyed: bool) -> None:
        self._unvetted, self._yaw_proven = surveyed, False
        self._confirming = False
        self.fatal: Finding | None = None
        # Searches since the axes were examined, and until they are again.
        self._waited = self._patience = 0

    def examine(self, solution: Solution, keyframes: list[Keyframe],
                followed: bool) -> tuple[Solution, list[Finding]]:
        findings, pending, problem = [], "", solution.problem
        # A wrong basin can pass for a faulty device, but hardly in two searches running.
        first = solution.verdict.placed and problem.prior.fresh and not followed
        self._confirming = bool(first and problem.noise.wide and not self._confirming)
        if self._confirming:
            solution = solution.refused("a map fits, but only with a large calibration error: "
                                        "keep moving, to confirm it", explains=True)
        if not self.fatal:
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                pending = self._look(solution, keyframes, followed)
        if self.fatal:
            return solution.refused(self.fatal.message), [self.fatal]
        if pending:
            return solution.refused(pending, explains=True), []
        if solution.verdict.placed and not followed:
            findings = [diagnosis.turned_mount(problem, solution.fit)]
        return solution, [finding for finding in findings if finding]

    def _look(self, solution: Solution, keyframes: list[Keyframe], followed: bool) -> str:
        """Gives the reason to wait, if there is one."""
        problem, fit, judged = solution.problem, solution.fit, solution.verdict
        moving = sum(not frame.step.rest for frame in keyframes) * verdict.moved_at_all(problem)
        ill = problem.noise.motion > SYMPTOM or not judged.explains
        if (
            self._unvetted
            and len(problem.prior.anchors) > 2
            and (judged.placed or (ill and moving))
        ):
            self.fatal, cleared = diagnosis.mirrored_survey(problem, fit)
            self._unvetted = not (judged.placed and (cleared or moving > MIRROR_PATIENCE))
            if self.fatal or (self._unvetted and judged.placed):
                return "the survey's mirror image fits as well so far: turn, climb and descend"
        fitted = keyframes[-min(EXAMINED, len(problem.durations)):]
        if judged.placed and problem.model.inertial and not self._yaw_proven:
            self.fatal, saving = diagnosis.reversed_yaw(problem, fit, fitted)
            self._yaw_proven = saving < -MARGIN
            if self.fatal or (saving > LEANING and not followed):
                return "a reversed yaw rate fits better so far: turn, and speed up and slow down"
        self._waited += ill
        if ill and problem.model.inertial and self._waited > self._patience and (
                moving >= LEAST_MOTION or judged.placed and 2 * moving >= LEAST_MOTION):
            self._waited, self._patience = 0, 2 * self._patience + 1
            # Beyond the fit all starts are cold, and the true wiring may lose by bad luck.
            enough = len(fitted) >= 2 * LEAST_MOTION
            self.fatal = diagnosis.reversed_axis(problem, fit,
                                                 fitted if enough else keyframes[-EXAMINED:])
        if ill and judged.placed and not followed and diagnosis.strains_map(problem, fit):
            return "the motion fits far better without the map: check that it is this site's"
        return ""
