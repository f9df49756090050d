"""One whole search: from a problem to its best fit, and a verdict on that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import noise, verdict
from .fit import Fit, Noise
from .hypotheses import MOSTLY, THOROUGH, Contest
from .obstructions import unobstructed
from .pin import Pin
from .problem import Problem
from .verdict import Verdict

REFITS = 4  # under what each fit has shown of the noise
LOUDER = 1.3  # rise in the motion's noise, from one fit to the next, that is no chance


class Solution(NamedTuple):
    problem: Problem
    fit: Fit
    verdict: Verdict
    obstructed: list[str]  # at the end

    def settled(self) -> set[str]:
        grades = zip(self.problem.anchors, self.verdict.grades, strict=True)
        return {name for name, grade in grades if grade.settled}

    def unsettles(self, earlier: "Solution") -> bool:
        """It has an anchor that was settled twice as far from there as that may have been off."""
        model, settled = self.problem.model, earlier.settled()
        was = dict(zip(earlier.problem.anchors, earlier.fit.landmarks, strict=True))
        ways = (np.linalg.norm((place - was[name])[: 2 if model.level else 3])
                for name, place in zip(self.problem.anchors, self.fit.landmarks, strict=True)
                if name in settled)
        return max(ways, default=0.0) > 2 * model.config["map.settled_sigma"]

    def within(self, mapped: int) -> "Solution":
        """Refused, unless the data says where it lies in a known map of so many anchors."""
        if not self.problem.tied:
            return self.refused("no anchor of the known map has been heard")
        if self.verdict.explains and not verdict.firmly_tied(self.problem, self.fit, mapped):
            return self.refused("too few anchors of the known map have been heard: go further "
                                "into it", explains=True)
        return self

    def refused(self, reason: str, explains: bool = False) -> "Solution":
        """With no trust, for a reason that the fit itself does not show."""
        grades = [grade._replace(settled=grade.settled and not new, reason=reason * bool(new))
                  for grade, new in zip(self.verdict.grades, self.problem.unknown, strict=True)]
        return self._replace(verdict=self.verdict._replace(
            explains=explains, sure=False, placed=False, reason=reason, grades=grades))


def search(problem: Problem, guesses: Sequence[Fit] = (), settled: frozenset[str] = frozenset(),
           followed: bool = False, cold: bool = True) -> Solution | None:
    """Deterministic. Gives None if the data allows no fit at all.

    `settled` and `followed` are as in `verdict.decide`. Without `cold`, fresh starts are tried
    only if no guess fits.
    """
    if not problem.heard.any():
        return None
    try:
        with np.errstate(all="ignore"):
            if not problem.prior.located or problem.fixes:
                return _search(problem, guesses, set(settled), followed, cold)
            pin = Pin(problem)
            held = [pin.hold(guess) for guess in guesses]
            found = _search(pin.problem, held, set(settled), followed, cold)
            return found and Solution(*pin.release(*found[:2]), *found[2:])
    except np.linalg.LinAlgError:
        return None


def _search(problem: Problem, guesses: Sequence[Fit], settled: set[str], followed: bool,
            cold: bool) -> Solution | None:
    # Only a trusted filter carries a guess on so well that a leap must be the radio's.
    if guesses and followed and not cold and problem.model.config["range.screen"]:
        problem = problem.with_cells(unobstructed(problem, guesses[0])[0])  # before they bend it
    contest = Contest(problem)
    contest.enter(guesses, 0.01)
    if cold or not contest.fits or noise.of_ranges(problem, contest.best).scatter > 2 * max(
            1.0, problem.noise.scatter):
        contest.enter_cold(np.random.default_rng(len(problem.batch.ranges)))
    if not contest.fits:
        return None
    contest.enter_mirrors(followed)
    solution, contest = _judge(contest, settled, followed)
    if followed and not cold and solution.problem.noise.motion > LOUDER * max(
            1.0, problem.noise.motion):
        # At a turn, new anchors that are all on the wrong side bend the path to suit them.
        return _search(problem, guesses, settled, followed, cold=True)
    if solution.verdict.placed and not followed:
        # Only a fit that is about to be trusted is worth the contest again, with care. A hasty
        # descent may have stalled, and the mirror images of a fit that has moved are untried.
        hasty, contest = contest, Contest(contest.problem, contest.share, THOROUGH).of(contest.best)
        contest.enter_rivals_of(hasty)
        if not cold:  # several anchors on the wrong side can bend the path until none looks wrong
            contest.enter_cold(np.random.default_rng(0))
        contest.enter_mirrors(followed)
        solution, _ = _judge(contest, settled, followed)
    elif followed:
        # So is an anchor that is about to be used: the first round spared it, or had other weights.
        grades = zip(problem.anchors, solution.verdict.grades, strict=True)
        new = problem.unknown & [grade.usable and name not in settled for name, grade in grades]
        if new.any():
            contest.effort, rivals = THOROUGH, len(contest.rivals())
            contest.enter_images(new)
            if contest.best is not solution.fit or len(contest.rivals()) > rivals:
                solution, _ = _judge(contest, settled, followed)
    return solution


def _judge(contest: Contest, settled: set[str], followed: bool) -> tuple[Solution, Contest]:
    obstructed: list[str] = []
    leader = contest
    for attempt in range(REFITS):
        problem, best, config = leader.problem, leader.best, leader.problem.model.config
        shown, cells = noise.of_ranges(problem, best), problem.cells
        fits = shown.scatter < verdict.MAX_SCATTER
        if fits and (attempt or np.ndim(leader.share)):
            wide, _ = noise.review(problem, best, leader.covariance())
            if verdict.stray(problem, best) is not None:  # it would pass for a faulty radio
                wide = shown.wide
            shown = shown._replace(factors=noise.of_sensors(problem, best, leader.share), wide=wide)
            if _alike(shown, problem.noise):
                problem.noise = problem.noise._replace(absorbed=shown.absorbed)
                break
        if fits and config["range.screen"]:
            cells, obstructed = unobstructed(problem, best)
        problem = problem.under(shown).with_cells(cells)
        leader = Contest(problem, noise.honest_share(problem, best)).of(best)
        if not fits or (not (attempt or followed) and leader.vague().mean() > MOSTLY):
            break
    if leader is not contest:
        leader.enter_rivals_of(contest)
        contest = leader
    problem, best, covariance = contest.problem, contest.best, contest.covariance()
    unproven = noise.review(problem, best, covariance)[1]
    share = float(np.mean(contest.share, where=problem.heard))
    judged = verdict.decide(problem, best, contest.rivals(), (covariance, unproven), share, settled,
                            followed)
    return Solution(problem, best, judged, obstructed), contest


def _alike(one: Noise, other: Noise) -> bool:
    ratios = [one.scatter / other.scatter,
              *(factor / other.factors.get(name, 1.0) for name, factor in one.factors.items())]
    return one.wide == other.wide and bool(np.abs(np.log(ratios)).max() < 0.25)
