"""Tests whether the map itself is wrong."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..filters.layout import POSITION
from ..filters.step import EXCLUDED
from ..geometry import Array
from ..graph.fit import Fit
from ..graph.gaussian import inverse
from ..graph.linearisation import Linearisation
from ..graph.problem import Problem
from ..search.hypotheses import MARGIN
from ..search.noise import widening
from .comparison import clearly_under, configured_noise, fitted, least_cost
from .finding import Finding

SAME_MAP = 0.5  # m; an image that is nearer than this does no harm
MISPLACED = 2.0  # m, the deviation of an anchor that was mistyped or has been moved
PROVEN = 1 - 1e-5  # chance; real errors are no Gaussians, so the odds overstate it
FEW_ANCHORS = 7  # more outvote one that is wrong
NEGLIGIBLE = 0.05  # m
Z_DOWN = "its z points down"
MIRRORS = {Z_DOWN: (1, 1, -1),
           "its x and y are swapped, or one is reversed": (1, -1, 1),
           "its axes are north, east, down or the like": (1, -1, -1)}


def mirrored_survey(problem: Problem, fit: Fit, images: Iterable[str],
                    underground: bool) -> tuple[Finding | None, list[str]]:
    """Also gives those of the `MIRRORS` that differ from the survey and are still not ruled out.

    Where anchors are about equally high, the ranges say little of which way z points. But few
    surveys that are right lie `underground`, so it takes less to refute one that does.
    """
    belief, noise = problem.prior.belief, configured_noise(problem)
    # Without any fixes, which would not follow the map into its mirror image.
    problem = Problem(problem.model, problem.batch, problem.anchors, problem.prior, noise)
    ours = least_cost(fitted(problem, [fit], cold=False))
    centre, costs, ways = belief.landmarks.mean(0) * [1, 1, 1, 0], {}, {}
    for name in images:
        signs = MIRRORS[name]
        landmarks = (belief.landmarks - centre) * [*signs, 1] + centre
        ways[name] = np.linalg.norm(landmarks - belief.landmarks, axis=1)
        is_doubted = signs[2] > 0 or underground or not problem.model.side
        if is_doubted and ways[name].max() >= SAME_MAP:
            prior = problem.prior._replace(belief=belief._replace(landmarks=landmarks))
            guess = fit._replace(landmarks=np.vstack([landmarks, fit.landmarks[len(landmarks) :]]))
            costs[name] = least_cost(fitted(problem.given(prior), [guess], rival=ours))
    best = min(costs, key=costs.__getitem__, default="")
    if best and costs[best] < ours:  # the survey may only lack as wide a search
        ours = least_cost(fitted(problem, [fit]))
    in_doubt = [name for name, cost in costs.items() if cost <= ours + MARGIN]
    if not best:
        return None, in_doubt
    if underground and MIRRORS[best][2] < 0:
        is_refuted = costs[best] < ours - MARGIN / 2
    elif np.sqrt(np.mean(ways[best] ** 2)) > SAME_MAP:
        is_refuted = costs[best] < ours - 2 * MARGIN
    else:  # an image that is mostly near the survey could also gain by the ranges' own errors
        is_refuted = clearly_under(costs[best], ours)
    if not is_refuted:
        return None, in_doubt
    wheels = ". If it is right, the odometry's turns are reversed: exchange its wheels"
    sign = ". If it is right, the differences have the wrong sign: exchange their two ids"
    return Finding("map_mirrored", f"the map is mirrored, as its mirror image fits better: "
                   f"{best}. Give it in right-handed axes with z up"
                   + wheels * (not problem.model.inertial) + sign * problem.listens), in_doubt


def height_changes(problem: Problem) -> dict[str, float]:
    """By how much each anchor of a survey would be off, beside the others, if its z points down."""
    heights = problem.prior.belief.landmarks[:, 2]
    return dict(zip(problem.prior.anchors, 2 * np.abs(heights - heights.mean()), strict=True))


class Doubt(NamedTuple):
    """What is left of the chance that one anchor of a loaded map is elsewhere."""

    culprit: str = ""  # if that is as good as proven
    position: Array = np.zeros((3, 3))  # covariance; otherwise, what it may do to the pose

    @property
    def matters(self) -> bool:
        return bool(np.trace(self.position[:2, :2]) > NEGLIGIBLE**2)


def misplaced_anchor(problem: Problem, fit: Fit) -> Doubt:
    """Among few anchors, the path and the offsets bend to suit one that is wrong, so that no
    residual shows it until the vehicle has covered some ground."""
    slots = np.flatnonzero(problem.counts[~problem.unknown])
    if not problem.prior.uncalibrated or len(slots) < 4:
        return Doubt()
    covariance = inverse(Linearisation(problem, fit).information()[0])
    odds, errors = zip(*(widening(problem, fit, covariance, rows, MISPLACED**2)
                         for rows in problem.layout.anchors(slots, 3)), strict=True)
    chances = softmax([*odds, 0.0])[:-1]
    if chances.max() > PROVEN:
        return Doubt(problem.anchors[slots[chances.argmax()]])
    rows = problem.structure.end[POSITION]
    return Doubt("", np.tensordot(chances, errors, 1)[np.ix_(rows, rows)])


def likeliest_moved(problem: Problem, fit: Fit, suspect: str) -> str:
    """Among few anchors, one that is wrong drags the path until a sound one disagrees. So each is
    set free in turn, in a fit of all the ranges, those that were excluded too."""
    prior = problem.prior
    if not (prior.uncalibrated and suspect in prior.anchors and len(prior.anchors) <= FEW_ANCHORS):
        return suspect
    ranges, costs = problem.batch.ranges.copy(), {}
    ranges[:, EXCLUDED] = 0
    for slot, name in enumerate(prior.anchors):
        covariance, rows = prior.belief.covariance.copy(), problem.layout.anchors([slot], 3)
        covariance[rows, rows] += MISPLACED**2
        freed = Problem(problem.model, problem.batch._replace(ranges=ranges), problem.anchors,
                        prior._replace(belief=prior.belief._replace(covariance=covariance)),
                        problem.noise)
        costs[name] = least_cost(fitted(freed, [fit], cold=False))
    costs[suspect] -= MARGIN
    return min(costs, key=costs.__getitem__)


def fits_better_without_map(problem: Problem, fit: Fit) -> bool:
    """A path can be bent into a wrong map, or a wrong place, if its source counts as noisy. A
    source that is noisy in truth fits no better without the map."""
    if problem.unknown.all():
        return False
    noise = configured_noise(problem)._replace(scatter=problem.noise.scatter)
    problem = problem.under(noise).with_ranges(problem.bins)
    return clearly_under(least_cost(fitted(problem.without_map(), [fit])),
                         least_cost(fitted(problem, [fit], cold=False)))
