"""Linear algebra on covariances whose entries differ by many orders of magnitude."""

import numpy as np
from scipy.linalg import lapack

from ..geometry import Array


def inverse(matrix: Array) -> Array:
    """Of a positive definite matrix. A Cholesky factor does not mind the scales."""
    if not len(matrix):
        return matrix
    for jitter in (0.0, 1e-10, 1e-7):  # rounding can leave a nearly singular one indefinite
        root, failed = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=1)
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
