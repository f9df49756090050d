"""A map as arrays: what is loaded, what the back end hands over, and what is saved."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..factors.model import Model
from ..filters.layout import ANCHOR, FIXED
from ..geometry import Array, so3, sot3
from ..graph.gauge import frame_fit, frame_moves
from ..graph.gaussian import root
from ..types import Landmark

MODES = 24  # errors that the anchors of a saved map share; the rest counts as each one's own
ROUGH_FRAME = np.array([30, 30, 30, 0.3])  # m and rad, by which the first fixes may misplace a map


class AnchorMap(NamedTuple):
    names: list[str]
    means: Array  # (n, 4), with the whole range offset
    covariance: Array  # (n, 3, 3), to publish
    joint: Array  # (n, 4, 4 + modes), as in `Landmark`
    settled: Array
    surveyed: bool = False  # typed in by someone, so it may be mirrored
    self_made: bool = False  # in this run, by a back end that has since died
    underground: bool = False  # every anchor's z is negative, as where that axis points down

    def moved(self, yaw: float, source: Array, target: Array) -> "AnchorMap":
        """As `Fit.moved`, into a frame that other data is to fix."""
        turn, means, joint = so3.exp(yaw * sot3.E3), self.means.copy(), self.joint.copy()
        means[:, :3] = (means[:, :3] - source) @ turn.T + target
        joint[:, :3] = turn @ joint[:, :3]
        freedom = np.pad(frame_moves(means[:, :3] - target) * ROUGH_FRAME, ((0, 0), (0, 1), (0, 0)))
        return self._replace(means=means, covariance=turn @ self.covariance @ turn.T,
                             joint=np.concatenate([joint, freedom], 2))


def anchor_map_of(landmarks: Sequence[Landmark], model: Model, centre: Array) -> AnchorMap:
    """The anchors that serve as a known map, about `centre`."""
    known = [mark for mark in landmarks if mark.mapped]
    width = max((mark.joint.shape[1] for mark in known if mark.joint is not None), default=ANCHOR)
    floor = model.config["map.survey_sigma"] ** 2 * np.eye(3)
    covariance = np.array([floor if m.covariance is None else m.covariance for m in known])
    covariance = covariance.reshape(-1, 3, 3)
    joint = np.zeros((len(known), ANCHOR, width))
    joint[:, :3, :3] = root(covariance)
    for rows, mark in zip(joint, known, strict=True):
        sigma = mark.offset_sigma
        rows[3, 3] = model.own_offset_variance() ** 0.5 if sigma is None else sigma
        if mark.joint is not None:
            rows[:, : mark.joint.shape[1]] = mark.joint
    means = np.array([[*mark.position - centre, mark.offset] for mark in known]).reshape(-1, ANCHOR)
    return AnchorMap([mark.anchor for mark in known], means, covariance, joint,
                     np.ones(len(known), bool), any(mark.covariance is None for mark in known),
                     underground=all(mark.position[2] < 0 for mark in known))


def own_covariance(joint: Array) -> Array:
    """Invertible, though a file may hold zeros."""
    own = joint[..., :ANCHOR]
    return own @ own.swapaxes(-1, -2) + np.diag([1e-8, 1e-8, 1e-8, FIXED**2])


def centred(points: Array, errors: Array) -> Array:
    """Columns of errors (n, 4, k), less the shift and turn of the whole map that is in each."""
    moves, errors = frame_moves(points - points.mean(0)), errors.copy()
    flat = errors[:, :3].reshape(-1, errors.shape[2])
    errors[:, :3] -= moves @ (frame_fit(moves, np.ones(len(points))) @ flat)
    return errors


def joint_of(errors: Array, inflations: Array | None = None) -> Array:
    """From columns whose outer products sum to the map's covariance, to `Landmark.joint`."""
    axes, sizes, _ = np.linalg.svd(errors.reshape(-1, errors.shape[2]), full_matrices=False)
    modes = (axes * sizes).reshape(len(errors), ANCHOR, -1)
    # Some of each mode stays with each anchor, so that no combination is ever known exactly.
    shared, rest = modes[..., :MODES], modes[..., MODES:]
    own = rest @ rest.swapaxes(1, 2) + 0.01 * shared @ shared.swapaxes(1, 2)
    if inflations is not None:
        own[:, :3, :3] += inflations
    return np.concatenate([root(own), shared], 2)
