"""The test of acceptance: whether to trust a fit's tilt, position and heading, and each anchor."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from ..geometry import Array
from ..graph.fit import Fit, Noise
from ..graph.gaussian import widest
from ..graph.problem import Problem
from . import noise, uncertainty
from .advice import advice
from .anchor_bias import DISAGREES, misfits
from .hypotheses import Hypotheses
from .uncertainty import USABLE_SPREAD, Uncertainty

MAX_SCATTER = 4.0  # times `range.sigma`; ranges that are noisier fit any map
MAX_MOTION_NOISE = 12.0  # the same for the motion source's noise
IMPLAUSIBLE = 5.0  # standard deviations of a faulty device
MAX_ANGLE = 0.15  # rad of tilt or heading; the filter's linear model holds within this
MAX_DRIFT = 0.02  # of the distance covered, by which a path may be off and still be tracked
COARSE = 1 / 3  # of `map.settled_sigma`; a wider anchor's error is no Gaussian yet
WELL_HEARD = 8  # keyframes, or 4 s; fewer could all be NLOS
LATELY = 6  # keyframes, or 3 s, after which the filter calls an anchor silent


class Grade(NamedTuple):
    """What is known of an anchor beyond its Gaussian."""

    settled: bool = False
    spread: float = np.inf  # m, as in `Uncertainty`
    rigid: bool = False  # well inside one basin, though other hypotheses may remain
    reason: str = "its bearing is unknown: move around"
    coarse: bool = False  # settled, yet vague enough in some direction to be worth more searches
    inflation: Array = np.zeros((3, 3))  # covariance that the filter's own does not show

    @property
    def usable(self) -> bool:
        return self.settled or self.spread < USABLE_SPREAD


SETTLED = Grade(True, 0.0, True, "")


class Verdict(NamedTuple):
    consistent: bool  # every sensor fits at its noise level, and the calibration is plausible
    unambiguous: bool  # and the path has one shape
    # Each of these is known: held by the anchors, or tracked from where it was.
    tilt: bool
    position: bool
    heading: bool
    reason: str  # why it is not localised, or what would improve it
    provisional: bool = False  # it would be localised, but for a test that takes more motion

    @property
    def localised(self) -> bool:
        return self.tilt and self.position and self.heading


class Solution(NamedTuple):
    problem: Problem
    fit: Fit
    noise: Noise  # as the fit shows it, for the next search to start from
    verdict: Verdict
    grades: list[Grade]
    uncertainty: Uncertainty
    undecided: Array  # 3x3 for each point: the part of its posterior from `noise.review_priors`
    drift: tuple[Array, Array] | None  # as `uncertainty.drift` gives it, unless anchors hold it

    def settled(self) -> set[str]:
        grades = zip(self.problem.anchors, self.grades, strict=True)
        return {name for name, grade in grades if grade.settled}

    def refused(self, reason: str, consistent: bool = False) -> "Solution":
        """With no trust, for a reason that the fit itself does not show."""
        grades = [grade._replace(settled=False, reason=reason) if is_new else grade
                  for grade, is_new in zip(self.grades, self.problem.unknown, strict=True)]
        verdict = Verdict(consistent, False, consistent and self.verdict.tilt, False, False, reason)
        return self._replace(verdict=verdict, grades=grades)


def judge(hypotheses: Hypotheses, settled: Container[str], tracking: bool) -> Solution:
    """`settled` are the anchors that were so before. `tracking` says that the pose was trusted
    earlier in this unbroken stretch."""
    problem, best, others = hypotheses.problem, hypotheses.best, hypotheses.alternatives()
    model, limit = problem.model, problem.model.config["map.settled_sigma"]
    undecided = noise.review_priors(problem, best, hypotheses.covariance())[1]
    covariance = hypotheses.covariance() + undecided
    unproven = uncertainty.unproven_sides(problem, best, problem.unknown, problem.prior.start_known)
    errors = uncertainty.measure(problem, best, covariance, others, unproven)
    drift = uncertainty.drift(problem, best, covariance, others)
    misfit, latest_misfit = misfits(problem, best)

    complaint = _inconsistency(problem, best, misfit)
    before = np.array([name in settled for name in problem.anchors])
    mapped, spread = before & ~problem.unknown, errors.spread[1:]
    # The first ranges to refute an anchor's side pass for outliers.
    refuted = ~before & (latest_misfit > 2 * DISAGREES)
    # It takes more to unsettle an anchor than to keep it so, or one at the limit would flicker.
    good = mapped | ((spread < limit * (1 + before)) & (misfit < DISAGREES) & ~refuted)
    good &= mapped | (good.sum() >= 3)  # one or two always agree with some frame

    needed = _anchors_needed(problem)
    held = bool(not complaint
                and (good & _well_heard(problem)).sum() >= needed
                and refuted.sum() < 2
                and (spread * ~mapped)[good].mean() < limit / 2
                and errors.spread[0] < limit)
    length = np.linalg.norm(np.diff(best.positions, axis=0), axis=1).sum()
    one_shape = not complaint and widest(drift[0] + drift[1], model.level) < (
        limit + MAX_DRIFT * length)
    tracked = bool(one_shape and tracking and uncertainty.recently_heard(problem, LATELY).any())
    held_whole = held and errors.heading < MAX_ANGLE

    heard = int(np.count_nonzero(problem.counts))
    too_few = f"only {heard} anchors heard: at least {needed} are needed" * (heard < needed)
    verdict = Verdict(
        consistent=not complaint,
        unambiguous=bool(one_shape or held_whole),
        tilt=not complaint and errors.tilt < MAX_ANGLE,
        position=held or tracked,
        heading=held_whole or tracked,
        reason=complaint or too_few or advice(problem, best))
    grades = _grades(problem, errors, mapped | (good & verdict.localised), verdict.reason)
    return Solution(problem, best, hypotheses.noise, verdict, grades, errors,
                    errors.projected(undecided), None if held_whole else drift)


def with_own_heading(solution: Solution) -> Solution:
    """Its heading counts as known only if its own data shows it."""
    is_known = solution.verdict.heading and solution.uncertainty.heading < MAX_ANGLE
    return solution._replace(verdict=solution.verdict._replace(heading=is_known))


def within_map(solution: Solution, mapped: int) -> Solution:
    """Refused, unless the data says where it lies in a known map of so many anchors.

    New anchors may hold the pose well, and yet all turn about one known anchor, or flip about two.
    """
    problem = solution.problem
    if not problem.gauge.origin_observed:
        return solution.refused("no anchor of the known map has been heard")
    ties = _well_heard(problem) & ~problem.unknown
    if not solution.verdict.consistent or problem.fixes or ties.sum() > 2:
        return solution
    proven = ties & ~uncertainty.unproven_sides(problem, solution.fit, ties).any(1)
    if proven.sum() >= min(2, mapped):
        return solution
    return solution.refused("too few anchors of the known map have been heard: go further into it",
                            consistent=True)


def _inconsistency(problem: Problem, fit: Fit, misfit: Array) -> str:
    """The absolute test: why this fit cannot be right, whatever the other hypotheses do."""
    if problem.noise.scatter > MAX_SCATTER:
        return "no map fits the ranges: check units, range.sigma, range.time_offset and the map"
    if problem.noise.motion > MAX_MOTION_NOISE:
        source = "IMU" if problem.model.inertial else "odometry"
        return f"the {source} disagrees with the ranges: check its axes, units and noise"
    for name, block in problem.layout.blocks.items():
        values = np.abs(fit.calibration[-1, problem.layout[name]])
        if block.faulty and (values > IMPLAUSIBLE * np.hypot(block.sigma, block.faulty)).any():
            return (f"the data fits only with an implausible {name.replace('_', ' ')} of "
                    f"{values.max():.3g}: check units and axes")
    if (misfit[~problem.unknown] > DISAGREES).any():
        return "the ranges disagree with the map: check that it is this site's, and its units"
    return ""


def _anchors_needed(problem: Problem) -> int:
    """Three leave the pose a mirror image, unless odometry tells the two apart, or wheels that
    have come along a known path."""
    model = problem.model
    has_odometry = not model.inertial or "odometry" in problem.terms
    return 3 if has_odometry or (problem.rolls and problem.prior.start_known) else 4


def _well_heard(problem: Problem) -> Array:
    return problem.counts >= min(WELL_HEARD, len(problem.durations) / 2)


def _grades(problem: Problem, errors: Uncertainty, settled: Array, reason: str) -> list[Grade]:
    widths = widest(errors.posterior + errors.ambiguity)[1:]
    coarse = widths > COARSE * problem.model.config["map.settled_sigma"]
    rigid = (errors.sigma[1:] < USABLE_SPREAD) | ~problem.unknown
    return [SETTLED._replace(coarse=bool(coarse[slot])) if settled[slot]
            else Grade(False, float(errors.spread[1 + slot]), bool(rigid[slot]), reason)
            for slot in range(len(settled))]
