"""Takes the error of the frame out of a problem, and puts it back afterwards.

Far from what fixes the gauge, a window and the anchors around it are uncertain by metres, but all
together. Descents crawl along that valley and stop anywhere in it, so they would pass for
different hypotheses.
"""

import numpy as np

from ..filters.layout import POSITION, VELOCITY, YAW
from ..geometry import so3, sot3
from .fit import Fit
from .gauge import LEVEL_MOVES, PINNED, frame_moves, heading
from .gaussian import inverse
from .problem import Problem

_FRAME = [POSITION.start, POSITION.start + 1, YAW]


class LocalFrame:
    """`problem` is the same as seen from its first node, which is then exact on the level."""

    def __init__(self, original: Problem) -> None:
        self._layout, self._prior = original.layout, original.prior
        belief = original.prior.belief
        self._start = belief.pose[:3, 4]
        moves = np.zeros((len(belief.covariance), 3))
        moves[_FRAME] = np.eye(3)
        moves[VELOCITY, 2] = np.cross(sot3.E3, belief.pose[:3, 3])
        moves[self._layout.anchors(range(len(belief.landmarks)), 3)] = frame_moves(
            belief.landmarks[:, :3] - self._start)[..., LEVEL_MOVES]
        relative = np.eye(len(moves))
        relative[:, _FRAME] -= moves
        covariance = relative @ belief.covariance @ relative.T + PINNED**2 * moves @ moves.T
        self._gain = belief.covariance[_FRAME] @ relative.T @ inverse(covariance) @ relative
        self.problem = original.given(
            original.prior._replace(belief=belief._replace(covariance=covariance)))

    def enter(self, guess: Fit) -> Fit:
        belief, source = self._prior.belief, guess.positions[0]
        yaw = heading(belief.pose[:3, :3] @ guess.rotations[0].T)
        guess = guess.moved(self._layout, yaw, source, np.append(self._start[:2], source[2]))
        guess.landmarks[: len(belief.landmarks)] = belief.landmarks
        return guess

    def leave(self, problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
        """To where the prior puts the frame, given all that the fit says within it."""
        belief = self._prior.belief
        x, y, yaw = self._gain @ np.r_[
            so3.log(fit.rotations[0] @ belief.pose[:3, :3].T),
            fit.velocities[0] - belief.pose[:3, 3],
            fit.positions[0] - self._start,
            fit.calibration[0] - belief.calibration,
            (fit.landmarks[: len(belief.landmarks)] - belief.landmarks).ravel(),
        ]
        moved = fit.moved(self._layout, yaw, self._start, self._start + [x, y, 0])
        return problem.given(self._prior), moved._replace(cost=fit.cost)
