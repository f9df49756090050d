"""Takes the error of the frame out of a search, and puts it back afterwards.

Far from what holds the frame, a window and the anchors around it are uncertain by metres, but all
together. Descents crawl along that valley and stop anywhere in it, so they would pass for rivals.
"""

import numpy as np

from ..filters.layout import POSITION, VELOCITY, YAW
from ..geometry import so3, sot3
from .fit import Fit
from .gaussian import gauge, heading, inverse
from .problem import PINNED, Problem

_FRAME = [POSITION.start, POSITION.start + 1, YAW]


class Pin:
    """`problem` is the same as seen from its first node, which is then exact on the level."""

    def __init__(self, free: Problem) -> None:
        self._free, prior = free, free.prior
        belief, count = prior.belief, len(prior.anchors)
        self._start = belief.pose[:3, 4]
        moves = np.zeros((len(belief.covariance), 3))
        moves[_FRAME] = np.eye(3)
        moves[VELOCITY, 2] = np.cross(sot3.E3, belief.pose[:3, 3])
        moves[free.layout.anchors(range(count), 3)] = gauge(
            belief.landmarks[:, :3] - self._start)[..., [0, 1, 3]]
        relative = np.eye(len(moves))
        relative[:, _FRAME] -= moves
        covariance = relative @ belief.covariance @ relative.T + PINNED**2 * moves @ moves.T
        self._gain = belief.covariance[_FRAME] @ relative.T @ inverse(covariance) @ relative
        self.problem = free.given(prior._replace(belief=belief._replace(covariance=covariance)))

    def hold(self, guess: Fit) -> Fit:
        belief, source = self._free.prior.belief, guess.positions[0]
        yaw = heading(belief.pose[:3, :3] @ guess.rotations[0].T)
        guess = guess.moved(self._free.layout, yaw, source, np.append(self._start[:2], source[2]))
        guess.landmarks[: len(belief.landmarks)] = belief.landmarks
        return guess

    def release(self, problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
        """Where the prior puts the frame, given all that the fit says within it."""
        belief = self._free.prior.belief
        x, y, yaw = self._gain @ np.r_[
            so3.log(fit.rotations[0] @ belief.pose[:3, :3].T),
            fit.velocities[0] - belief.pose[:3, 3], fit.positions[0] - self._start,
            fit.calibration[0] - belief.calibration,
            (fit.landmarks[: len(belief.landmarks)] - belief.landmarks).ravel()]
        moved = fit.moved(problem.layout, yaw, self._start, self._start + [x, y, 0])
        return problem.given(self._free.prior), moved._replace(cost=fit.cost)
