"""A stretch of the past, reduced to a quadratic in its ends, its calibration and its anchors."""

from collections.abc import Mapping

import numpy as np

from ..filters.layout import ATTITUDE, POSE, POSITION, VELOCITY, YAW, Belief
from ..geometry import Array, se23, so3
from ..graph.fit import Fit, Prior
from ..graph.gauge import Gauge, frame_moves
from ..graph.linearisation import Linearisation
from ..graph.problem import Problem
from ..graph.solver import descend
from ..search import noise
from ..search.hypotheses import NEAR, QUICK
from ..search.multilateration import sightings

TETHER = 4.0  # m; ties each anchor to the path, so that one on a circle takes no wild step
HELD = 0.01  # of the calibration's prior; and in m and rad, the rest that a refit may not move
LEVER = 20.0  # m; a usual range, at which a turn of the submap is measured


class Submap:
    """Keeps its data, so that it can be linearised again once the global map has bent it.

    Its unknowns are ordered as in `Linearisation.information`, and count from `fit`.
    """

    def __init__(self, problem: Problem, fit: Fit, joined: bool, stepped: frozenset[str],
                 gauge: Gauge | None = None) -> None:
        self.joined = joined  # to the submap before
        self.stepped = stepped  # since then, as `Layout.jump` takes it
        self.gauge = gauge or problem.gauge  # that of its window, which may have heard more
        prior = problem.prior
        height_variance = prior.belief.covariance[POSITION, POSITION][2, 2]
        self.height_sigma = prior.start_known * height_variance**0.5
        self.anchors = list(problem.anchors)  # those that have since moved are renamed here
        self._linearise(problem, fit)

    def _linearise(self, problem: Problem, fit: Fit) -> None:
        problem = problem.with_ranges(problem.bins, noise.range_shares(problem, fit))
        self.problem, self.fit = problem, fit
        self.information, self.gradient = Linearisation(problem, fit).information(
            prior=False, bounds=True)
        count = len(problem.anchors)
        tethers = np.zeros((3 * count, len(self.gradient)))
        tethers[range(3 * count), problem.layout.anchors(range(count), 3).ravel()] = 1
        # They move, turn and grow with the submap, or together they would seem to fix the scale.
        arms = fit.landmarks[:, :3] - fit.positions[0]
        tethers[:, np.r_[POSITION, YAW]] = -frame_moves(arms).reshape(-1, 4)
        tethers[:, problem.layout.rows("range_scale")[0]] = arms.ravel()
        self.information += tethers.T @ tethers / TETHER**2
        self.change = np.zeros(len(self.gradient))

    def state(self, end: bool, change: Array | None = None) -> tuple[Array, Array]:
        """The pose and the calibration at one end, by default as the global map has them now."""
        problem, fit, node = self.problem, self.fit, -1 if end else 0
        change = self.change if change is None else change
        change = change[problem.structure.end] if end else change
        pose = se23.from_parts(so3.exp(change[ATTITUDE]) @ fit.rotations[node],
                               fit.velocities[node] + change[VELOCITY],
                               fit.positions[node] + change[POSITION])
        return pose, fit.calibration[node] + change[POSE : problem.layout.core]

    @property
    def start(self) -> Array:
        return self.fit.positions[0] + self.change[POSITION]

    def carried(self) -> Fit:
        """The fit, moved rigidly to where the global map has it."""
        return self.fit.moved(self.problem.layout, self.change[YAW], self.fit.positions[0],
                              self.start)

    def strain(self, places: Mapping[str, Array]) -> float:
        """How far the global map is from where this was linearised, in m."""
        landmarks = self.carried().landmarks
        gaps = [np.linalg.norm(places[name][:3] - landmarks[slot, :3])
                for slot, name in enumerate(self.anchors) if name in places]
        return float(max([*gaps, LEVER * abs(self.change[YAW])]))

    def tension(self, change: Array) -> float:
        """Half the rate at which the cost of a change grows with its level lengths."""
        ends, count = np.r_[VELOCITY, POSITION].reshape(2, 3)[:, :2].ravel(), len(self.anchors)
        rows = np.r_[ends, self.problem.structure.end[ends],
                     self.problem.layout.anchors(range(count), 2).ravel()]
        return float(change[rows] @ (self.gradient + self.information @ change)[rows])

    def refit(self, places: Mapping[str, Array]) -> None:
        """Fit the inside again, with the start and the shared anchors where the map has them."""
        problem, guess = self.problem, self.carried()
        shared = np.array([name in places for name in self.anchors])
        for slot in np.flatnonzero(shared):
            guess.landmarks[slot] = places[self.anchors[slot]]
        sigmas = np.where(shared[:, None], HELD, [TETHER, TETHER, TETHER / 4, HELD])
        variance = np.r_[np.full(POSE, HELD**2), HELD**2 * problem.layout.variance.clip(max=1),
                         sigmas.ravel() ** 2]
        belief = Belief(*self.state(end=False), guess.landmarks, np.diag(variance))
        problem = problem.given(Prior(problem.anchors, belief, start_known=True, uncalibrated=False,
                                      counted_pairs=problem.prior.counted_pairs))
        self._linearise(problem, descend(Linearisation(problem, guess), NEAR, QUICK.tolerance))

    def sightings(self, name: str) -> Array:
        """Of one anchor, from where the global map has this path."""
        seen = sightings(self.problem, self.fit)[self.problem.bins.slot == self.anchors.index(name)]
        turn = so3.exp(self.change[ATTITUDE] * [0, 0, 1])
        seen[:, :3] = (seen[:, :3] - self.fit.positions[0]) @ turn.T + self.start
        return seen
