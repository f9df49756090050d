"""The gauge: ranges and gravity leave the origin and the heading free, so something must fix them.

Whatever the factors observe of those four is left to them. The rest is fixed by the datum anchors
if there are any, and otherwise by the first pose.
"""

from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np

from ..factors.model import Model
from ..filters.layout import POSE, POSITION, VELOCITY, YAW
from ..geometry import Array, so3, sot3

FAR = 300.0  # m; as good as no prior on a position
PINNED = 1e-3  # m or rad; as good as exact
ANY_SPEED = 10.0  # m/s; as good as no prior on a velocity
LEVEL_MOVES = [0, 1, 3]  # of `frame_moves`: x, y and the heading


class Gauge(NamedTuple):
    origin_observed: bool = False
    heading_observed: bool = False
    # Where some anchors were when the map was first trusted. The first pose is a poor reference
    # from then on, since every later fit revises how it is tied to the map.
    datum: Mapping[str, Array] = {}

    @classmethod
    def of(cls, known_anchors: int, has_fixes: bool, datum: Mapping[str, Array] = {},
           present: Container[str] = ()) -> "Gauge":
        """For a graph that hears so many anchors of a given map, and has those `present`."""
        if known_anchors or has_fixes:
            return cls(True, known_anchors > 1 or has_fixes)
        datum = {name: place for name, place in datum.items() if name in present}
        return cls(datum=datum if len(datum) > 1 else {})

    @property
    def start_heading_free(self) -> bool:
        return self.heading_observed or bool(self.datum)

    def start_sigma(self, model: Model) -> Array:
        """The prior on a first pose that is only a guess."""
        sigma = np.ones(POSE)  # on the attitude, this only keeps each step within the linear model
        sigma[YAW] = 1.0 if self.start_heading_free else PINNED
        sigma[VELOCITY] = ANY_SPEED * model.velocity_freedom
        sigma[POSITION] = FAR if self.origin_observed else PINNED
        if self.datum:
            sigma[POSITION][:2] = FAR
        return sigma

    def datum_prior(self) -> tuple[Array, Array]:
        """The datum anchors' places (n, 3), and information on their errors that keeps them from
        shifting or turning together on the level."""
        points = np.array(list(self.datum.values()))
        moves = frame_moves(points - points.mean(0))[:, :, LEVEL_MOVES]
        fit = frame_fit(moves, np.ones(len(points)))
        # A turn is held ten times as tightly, since anchors are some 10 m from their centre.
        return points, fit.T * np.array([1, 1, 100]) / PINNED**2 @ fit


def frame_moves(points: Array) -> Array:
    """How shifting the frame and turning it about the vertical moves points: (n, 3, 4)."""
    moves = np.zeros((len(points), 3, 4))
    moves[:, :, :3], moves[:, :, 3] = so3.IDENTITY, points @ so3.skew(sot3.E3).T
    return moves


def frame_fit(moves: Array, weights: Array) -> Array:
    """From errors of the points to the shift and turn that best explain them: (4, 3n)."""
    moves = moves.reshape(-1, moves.shape[2])
    weighted = moves.T * np.repeat(weights, 3)
    return np.linalg.pinv(weighted @ moves) @ weighted


def heading(rotation: Array) -> float:
    """The part of a rotation that is about the vertical."""
    return float(np.arctan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1]))


def alignment(ours: Array, theirs: Array,
              weights: Array | None = None) -> tuple[float, Array, Array]:
    """The arguments of `Fit.moved` that best lay our points on theirs."""
    source, target = (np.average(points, 0, weights) for points in (ours, theirs))
    arms = (theirs - target).T * (1.0 if weights is None else weights)
    return heading(arms @ (ours - source)), source, target
