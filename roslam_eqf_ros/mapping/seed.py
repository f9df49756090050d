"""From a solution to the state that the filter starts from."""

from typing import NamedTuple

import numpy as np

from ..filters.layout import ANCHOR, POSE, Belief
from ..geometry import Array
from .atlas import Atlas
from .fit import Noise, Prior
from .gaussian import inverse
from .search import Solution
from .solver import Linearisation
from .spread import USABLE_SPREAD
from .verdict import MAPPED, Grade, Verdict


class Seed(NamedTuple):
    belief: Belief  # at the end of the window
    grades: dict[str, Grade]  # in the order of its landmarks
    verdict: Verdict
    noise: Noise
    obstructed: list[str]
    on_earth: bool


def seed_of(solution: Solution, prior: Prior, wanted: list[str], atlas: Atlas) -> Seed:
    """Of the `wanted` anchors. `prior` also holds those that the window has not heard."""
    problem, fit, layout = solution.problem, solution.fit, solution.problem.layout
    noise = problem.noise
    # The filter must weigh the past as it will the future, or its next few seconds would rule.
    model = Linearisation(problem, fit, (noise.scatter / noise.effective) ** 2)
    covariance = inverse(model.information()[0])[np.ix_(problem.end, problem.end)]
    # The fit holds most of the calibration constant, so its end is less sure than it says.
    drift = layout.drift * problem.durations.sum() / 3
    drift[problem.wandering] = 0
    covariance[range(POSE, layout.core), range(POSE, layout.core)] += drift

    # An unheard anchor follows the heard ones as the prior says.
    heard = problem.prior.anchors
    others = [name for name in prior.anchors if name not in heard]
    before = prior.only(layout, heard + others).belief
    old, new = (layout.anchors(slots).ravel() for slots in
                (range(len(heard)), range(len(heard), len(heard) + len(others))))
    gain = before.covariance[np.ix_(new, old)] @ inverse(before.covariance[np.ix_(old, old)])
    shift = gain @ (fit.landmarks[: len(heard)] - before.landmarks[: len(heard)]).ravel()
    cross = gain @ covariance[old]
    own = before.covariance[np.ix_(new, new)] - gain @ before.covariance[np.ix_(old, new)]
    covariance = np.block([[covariance, cross.T], [cross, own + cross[:, old] @ gain.T]])
    landmarks = np.vstack(
        [fit.landmarks, before.landmarks[len(heard) :] + shift.reshape(-1, ANCHOR)]
    )

    grades = dict(zip(problem.anchors, solution.verdict.grades, strict=True))
    unsettled = Grade(False, USABLE_SPREAD * 0.9, True, "it was heard from too few places")
    for name in others:
        grade = MAPPED if name in atlas.settled else unsettled
        grades[name] = grade._replace(doubt=atlas.doubts.get(name, grade.doubt))
    slots = [slot for slot, name in enumerate(grades) if name in wanted]
    belief = Belief(fit.poses()[-1], fit.calibration[-1], landmarks, _symmetric(covariance))
    return Seed(
        belief.only(layout, slots),
        {n: grade for n, grade in grades.items() if n in wanted},
        solution.verdict,
        noise,
        solution.obstructed,
        atlas.on_earth,
    )


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
