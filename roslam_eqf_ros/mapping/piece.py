"""A stretch of the past, reduced to a quadratic in its ends, its calibration and its anchors."""

import numpy as np

from ..filters.layout import ATTITUDE, POSE, POSITION, VELOCITY, YAW, Belief
from ..geometry import Array, se23, so3
from . import noise, placing
from .fit import Fit, Prior
from .gaussian import gauge
from .problem import Problem
from .solver import Linearisation, descend

TETHER = 4.0  # m; ties each anchor to the path, so that one on a ring takes no wild step
HELD = 0.01  # of the calibration's prior; and in m and rad, the rest that a refit may not move


class Piece:
    """Keeps its data, so that it can be fitted again once the atlas has bent it.

    Its unknowns are ordered as in `Linearisation.information`, and count from `fit`.
    """

    def __init__(self, problem: Problem, fit: Fit, joined: bool, stepped: bool) -> None:
        self.joined, self.stepped = joined, stepped  # to the piece before; its biases
        self.start_sigma = problem.start_sigma()
        prior = problem.prior
        self.height_sigma = prior.located * prior.belief.covariance[POSITION, POSITION][2, 2] ** 0.5
        self.anchors = list(problem.anchors)  # the atlas renames those that have since moved
        self._linearise(problem, fit)

    def _linearise(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit = problem, fit
        self._share = noise.honest_share(problem, fit)
        model = Linearisation(problem, fit, self._share)
        self.information, self.gradient = model.information(prior=False, sides=True)
        count = len(problem.anchors)
        tethers = np.zeros((3 * count, len(self.gradient)))
        tethers[range(3 * count), problem.layout.anchors(range(count), 3).ravel()] = 1
        # They move, turn and grow with the piece, or all together they would seem to fix the scale.
        arms = fit.landmarks[:, :3] - fit.positions[0]
        tethers[:, np.r_[POSITION, YAW]] = -gauge(arms).reshape(-1, 4)
        tethers[:, problem.layout.rows("range_scale")[0]] = arms.ravel()
        self.information += tethers.T @ tethers / TETHER**2
        self.change = np.zeros(len(self.gradient))

    def state(self, end: bool, change: Array | None = None) -> tuple[Array, Array]:
        """The pose and the calibration at one end, by default as the atlas has them now."""
        problem, fit, node = self.problem, self.fit, -end
        change = (self.change if change is None else change)[problem.end if end else slice(None)]
        pose = se23.from_parts(so3.exp(change[ATTITUDE]) @ fit.rotations[node],
                               fit.velocities[node] + change[VELOCITY],
                               fit.positions[node] + change[POSITION])
        return pose, fit.calibration[node] + change[POSE : problem.layout.core]

    def carried(self) -> Fit:
        """The fit, moved rigidly to where the atlas has it."""
        start = self.fit.positions[0]
        return self.fit.moved(self.problem.layout, self.change[YAW], start,
                              start + self.change[POSITION])

    def strain(self, places: dict[str, Array]) -> float:
        """How far the atlas is from where this was linearised: m, or the like of a turn."""
        landmarks = self.carried().landmarks
        gaps = [np.linalg.norm(places[name][:3] - landmarks[slot, :3])
                for slot, name in enumerate(self.anchors) if name in places]
        return float(max([*gaps, 20 * abs(self.change[YAW])]))

    def tension(self, change: Array) -> float:
        """Half the rate at which the cost of a change grows with its level lengths."""
        ends, count = np.r_[VELOCITY, POSITION].reshape(2, 3)[:, :2].ravel(), len(self.anchors)
        rows = np.r_[ends, self.problem.end[ends],
                     self.problem.layout.anchors(range(count), 2).ravel()]
        return float(change[rows] @ (self.gradient + self.information @ change)[rows])

    def refit(self, places: dict[str, Array]) -> None:
        """Fit the inside again, holding the start and the shared anchors where the atlas says."""
        problem, guess = self.problem, self.carried()
        shared = np.array([name in places for name in self.anchors])
        for slot in np.flatnonzero(shared):
            guess.landmarks[slot] = places[self.anchors[slot]]
        loose = np.where(shared[:, None], HELD, [TETHER, TETHER, TETHER / 4, HELD])
        variance = np.r_[np.full(POSE, HELD**2), HELD**2 * problem.layout.variance.clip(max=1),
                         loose.ravel() ** 2]
        pose, calibration = self.state(end=False)
        belief = Belief(pose, calibration, guess.landmarks, np.diag(variance))
        problem = problem.given(Prior(problem.anchors, belief, located=True, fresh=False))
        self._linearise(problem, descend(Linearisation(problem, guess, self._share), 1e-3, 0.5))

    def sightings(self, slot: int) -> Array:
        seen = placing.sightings(self.problem, self.fit, slot)
        start = self.fit.positions[0]
        turn = so3.exp(self.change[ATTITUDE] * [0, 0, 1])
        seen[:, :3] = (seen[:, :3] - start) @ turn.T + start + self.change[POSITION]
        return seen
