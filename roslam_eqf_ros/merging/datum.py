"""Gives a fused map the frame of one of its sources, and the uncertainty of that frame.

This is the surveyor's S-transformation: it changes no distance between anchors, nor its variance.
"""

import numpy as np

from ..geometry import Array
from ..graph.gauge import frame_moves
from ..graph.gaussian import inverse
from ..mapping.anchor_map import MODES
from .gaussian_map import GaussianMap, outer


def tied(fused: GaussianMap, datum: GaussianMap, frame: bool) -> GaussianMap:
    """Fitted to the datum in the offset that all anchors share, and perhaps in the `frame`."""
    count, rows = len(fused.names), fused.rows(datum.names)
    moves = np.zeros((count, 4, 5))
    moves[:, :3, :4], moves[:, 3, 4] = frame_moves(fused.points - datum.points.mean(0)), 1.0
    moves = moves if frame else moves[..., 4:]
    # With the datum's own weights, the error of its frame is independent of that of its shape.
    weighted = _weighted(datum, moves[rows])
    variance = inverse(_inner(moves[rows], weighted))
    fit = weighted @ variance
    means = fused.means - moves @ _inner(fit, (fused.means[rows] - datum.means)[..., None])[:, 0]
    shape = fused.shared - moves @ _inner(fit, fused.shared[rows])
    # The fit also follows the anchors' own errors, which is a change of low rank to the covariance.
    followed = np.zeros_like(moves)
    followed[rows] = fused.own[rows] @ fit
    scale = np.linalg.cholesky(variance + _inner(fit, followed[rows]))
    less = followed @ np.linalg.inv(scale).T
    modes = _modes(np.dstack([shape, moves @ scale - less]), less)
    return GaussianMap(fused.names, means, fused.own + outer(modes[..., MODES:]),
                       modes[..., :MODES])


def _inner(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, ([0, 1], [0, 1]))


def _weighted(one: GaussianMap, columns: Array) -> Array:
    """The inverse of the map's whole covariance times the columns, by Woodbury's identity."""
    weight = np.linalg.inv(one.own)
    shared = weight @ one.shared
    core = np.eye(shared.shape[2]) + _inner(one.shared, shared)
    return weight @ columns - shared @ np.linalg.solve(core, _inner(shared, columns))


def _modes(more: Array, less: Array) -> Array:
    """Of the covariance that `more` adds and `less` takes away, the positive part: as orthogonal
    columns, the largest first. Leaving out the negative part errs on the safe side."""
    columns = np.dstack([more, less])
    flat = columns.reshape(-1, columns.shape[2])
    signs = np.repeat([1.0, -1.0], [more.shape[2], less.shape[2]])
    values, axes = np.linalg.eigh(flat.T @ flat)
    basis = axes * np.sqrt(values.clip(0))
    variances, turn = np.linalg.eigh(basis.T * signs @ basis)
    kept = np.flatnonzero(variances > 1e-12)[::-1]
    mixture = signs[:, None] * basis @ turn[:, kept] / np.sqrt(variances[kept])
    return (flat @ mixture).reshape(len(columns), 4, len(kept))
