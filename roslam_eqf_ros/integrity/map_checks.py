"""Tests whether the map itself is wrong."""

import numpy as np

from ..graph.fit import Fit
from ..graph.problem import Problem
from ..search.hypotheses import MARGIN
from .comparison import clearly_under, configured_noise, fitted, least_cost
from .finding import Finding

SAME_MAP = 0.5  # m; an image that is nearer than this does no harm
_MIRRORS = {"its z points down": (1, 1, -1),
            "its x and y are swapped, or one is reversed": (1, -1, 1),
            "its axes are north, east, down or the like": (1, -1, -1)}


def mirrored_survey(problem: Problem, fit: Fit) -> tuple[Finding | None, bool]:
    """Also says whether every mirror image that differs from the survey is ruled out."""
    belief, noise = problem.prior.belief, configured_noise(problem)
    # Without any fixes, which would not follow the map into its mirror image.
    problem = Problem(problem.model, problem.batch, problem.anchors, problem.prior, noise)
    ours = least_cost(fitted(problem, [fit]))
    centre, costs, ways = belief.landmarks.mean(0) * [1, 1, 1, 0], {}, {}
    for name, signs in _MIRRORS.items():
        landmarks = (belief.landmarks - centre) * [*signs, 1] + centre
        ways[name] = np.linalg.norm(landmarks - belief.landmarks, axis=1)
        if not (ways[name].max() < SAME_MAP or (signs[2] < 0 and problem.model.side)):
            prior = problem.prior._replace(belief=belief._replace(landmarks=landmarks))
            costs[name] = least_cost(fitted(problem.given(prior), []))
    best = min(costs, key=costs.__getitem__, default="")
    # An image that is mostly near the survey could also gain by the ranges' own errors.
    is_far = best and np.sqrt(np.mean(ways[best] ** 2)) > SAME_MAP
    if best and (costs[best] < ours - 2 * MARGIN if is_far else clearly_under(costs[best], ours)):
        wheels = ". If it is right, the odometry's turns are reversed: exchange its wheels"
        return Finding("map_mirrored", f"the map is mirrored, as its mirror image fits better: "
                       f"{best}. Give it in right-handed axes with z up"
                       + wheels * (not problem.model.inertial)), False
    return None, not best or costs[best] > ours + MARGIN


def fits_better_without_map(problem: Problem, fit: Fit) -> bool:
    """A path can be bent into a wrong map, or a wrong place, if its source counts as noisy. A
    source that is noisy in truth fits no better without the map."""
    if problem.unknown.all():
        return False
    noise = configured_noise(problem)._replace(scatter=problem.noise.scatter)
    problem = problem.under(noise).with_ranges(problem.bins)
    return clearly_under(least_cost(fitted(problem.without_map(), [fit])),
                         least_cost(fitted(problem, [fit], cold=False)))
