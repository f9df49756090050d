"""Linear algebra on covariances whose entries differ by many orders of magnitude."""

import numpy as np
from scipy.linalg import lapack

from ..geometry import Array, so3, sot3


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix. A Cholesky factor does not mind the scales."""
    if not len(matrix):
        return matrix
    for slack in (0.0, 1e-10, 1e-7):  # rounding can leave a nearly singular one indefinite
        root, failed = lapack.dpotrf(matrix + np.diag(slack * matrix.diagonal()), lower=1)
        if not failed:
            whitener, _ = lapack.dtrtri(root, lower=1)
            return whitener.T @ whitener
    raise np.linalg.LinAlgError("the matrix is not positive definite")


def root(covariance: Array) -> Array:
    """Columns whose outer products sum to a covariance, or to each of a batch."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(0))[..., None, :]


def widest(covariance: Array, horizontal: bool = False) -> Array:
    """The standard deviation along the longest axis of each 3x3 block."""
    axes = 2 if horizontal else 3
    return np.sqrt(np.linalg.eigvalsh(covariance[..., :axes, :axes])[..., -1].clip(0))


def gauge(points: Array) -> Array:
    """How shifting the frame and turning it about the vertical moves points: (n, 3, 4)."""
    moves = np.zeros((len(points), 3, 4))
    moves[:, :, :3], moves[:, :, 3] = so3.IDENTITY, np.cross(sot3.E3, points)
    return moves


def frame_fit(moves: Array, weights: Array) -> Array:
    """From errors of the points to the shift and turn that best explain them: (4, 3n)."""
    moves = moves.reshape(-1, moves.shape[2])
    weighted = moves.T * np.repeat(weights, 3)
    return np.linalg.pinv(weighted @ moves) @ weighted


def frame_hold(points: Array) -> Array:
    """Information on (n, 3) errors that keeps them from shifting or turning on the level."""
    moves = gauge(points - points.mean(0))[:, :, [0, 1, 3]]
    fit = frame_fit(moves, np.ones(len(points)))
    return fit.T * [1e6, 1e6, 1e8] @ fit


def heading(rotation: Array) -> float:
    """The part of a rotation that is about the vertical."""
    return float(np.arctan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1]))
