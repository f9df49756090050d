"""From a solution to the state that the filter starts from."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from ..filters.layout import ANCHOR, POSE, Belief
from ..geometry import Array
from ..graph.fit import Noise, Prior
from ..graph.gaussian import inverse
from ..graph.linearisation import Linearisation
from ..integrity import inflation
from ..search import anchor_bias
from ..search.acceptance import Grade, Solution, Verdict
from .global_map import GlobalMap


class Seed(NamedTuple):
    belief: Belief  # at the end of the window
    grades: dict[str, Grade]  # in the order of its landmarks
    verdict: Verdict
    inflation: Array  # of the position
    noise: Noise
    biased: list[str]  # anchors to leave out at first
    referenced: bool
    heading_sigma: float  # rad, counting the other hypotheses
    left_out: frozenset[str]  # sources, at first


def seed_of(solution: Solution, prior: Prior, wanted: Container[str],
            global_map: GlobalMap) -> Seed:
    """Of the `wanted` anchors. `prior` also holds those that the window has not heard."""
    problem = solution.problem
    unheard = [name for name in prior.anchors if name not in problem.anchors]
    belief = _with_unheard(_belief_at_end(solution), solution,
                           prior.only(problem.layout, problem.prior.anchors + unheard).belief)
    grades = dict(zip(problem.anchors, solution.grades, strict=True))
    grades |= {name: global_map.grades[name] for name in unheard}
    slots = [slot for slot, name in enumerate(grades) if name in wanted]
    return Seed(belief.only(problem.layout, slots),
                {name: grade for name, grade in grades.items() if name in wanted},
                solution.verdict, inflation.of_search(solution)[0], problem.noise,
                anchor_bias.biased_at_end(problem), global_map.referenced,
                solution.uncertainty.heading, problem.batch.left_out[-1])


def _belief_at_end(solution: Solution) -> Belief:
    problem, fit, layout = solution.problem, solution.fit, solution.problem.layout
    # The filter must weigh the past as it will the future, or its next few seconds would rule.
    share = (problem.noise.scatter / problem.noise.effective) ** 2
    information, _ = Linearisation(problem.with_ranges(problem.bins, share), fit).information()
    covariance = inverse(information)[np.ix_(problem.structure.end, problem.structure.end)]
    # The fit holds most of the calibration constant, so its end is less sure than it says.
    drift = layout.drift * problem.durations.sum() / 3
    drift[problem.structure.wandering] = 0
    covariance[range(POSE, layout.core), range(POSE, layout.core)] += drift
    return Belief(fit.poses()[-1], fit.calibration[-1], fit.landmarks, covariance)


def _with_unheard(belief: Belief, solution: Solution, prior: Belief) -> Belief:
    """The last anchors of `prior` follow those that the window has heard, as that prior says."""
    layout, count = solution.problem.layout, len(solution.problem.prior.anchors)
    heard, unheard = (layout.anchors(slots).ravel()
                      for slots in (range(count), range(count, len(prior.landmarks))))
    between = prior.covariance[np.ix_(unheard, heard)]
    gain = between @ inverse(prior.covariance[np.ix_(heard, heard)])
    shift = gain @ (belief.landmarks[:count] - prior.landmarks[:count]).ravel()
    cross = gain @ belief.covariance[heard]
    own = prior.covariance[np.ix_(unheard, unheard)] + (cross[:, heard] - between) @ gain.T
    covariance = np.block([[belief.covariance, cross.T], [cross, own]])
    landmarks = np.vstack([belief.landmarks, prior.landmarks[count:] + shift.reshape(-1, ANCHOR)])
    return belief._replace(landmarks=landmarks, covariance=(covariance + covariance.T) / 2)
