"""A sum of quadratics in many unknowns, each of which involves few of them."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..geometry import Array, so3

SAMPLES = 96  # stand in for a large covariance, whose deviations they give to about 15 %


class SparseSystem:
    """Add terms, `minimise`, and then ask for covariances. Terms may come with batch axes."""

    def __init__(self) -> None:
        self._size = 0
        self._terms: list[tuple[Array, Array, Array]] = []
        self._columns: dict[int, Array] = {}  # of the covariance

    def new(self, count: int) -> Array:
        """The indices of so many more unknowns."""
        self._size += count
        return np.arange(self._size - count, self._size)

    def add_quadratic(self, indices: Array, information: Array, gradient: Array) -> None:
        shape = (*indices.shape, indices.shape[-1])
        self._terms.append((indices, np.broadcast_to(information, shape), gradient))

    def add(self, indices: Array, jacobian: Array, error: Array, variance: Array | float) -> None:
        weighted = jacobian.swapaxes(-1, -2) / variance
        self.add_quadratic(indices, weighted @ jacobian, so3.rotate(weighted, error))

    def minimise(self) -> Array:
        matrix, gradient = self._assemble()
        self._scale = 1 / np.sqrt(matrix.diagonal())
        matrix.data *= self._scale[matrix.indices]  # in place, as this is the peak of memory
        matrix.data *= np.repeat(self._scale, np.diff(matrix.indptr))
        try:
            self._factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None
        return -self.solve(gradient)

    def _assemble(self) -> tuple[sparse.csc_matrix, Array]:
        count = sum(np.count_nonzero(information) for _, information, _ in self._terms)
        (rows, columns), values = np.empty((2, count), np.int32), np.empty(count)
        gradient, end = np.zeros(self._size), 0
        while self._terms:
            indices, information, own = self._terms.pop()
            np.add.at(gradient, indices, own)
            *batch, row, column = entries = information.nonzero()
            part = slice(end, end := end + len(row))
            rows[part], columns[part] = indices[(*batch, row)], indices[(*batch, column)]
            values[part] = information[entries]
        return sparse.csc_matrix((values, (rows, columns)), (self._size,) * 2), gradient

    def solve(self, right: Array) -> Array:
        """The covariance times a vector, or times columns."""
        return (self._scale * self._factor.solve((self._scale * right.T).T).T).T

    def covariance(self, indices: Array) -> Array:
        """Each search asks for much the same entries, so their columns are kept."""
        if missing := [index for index in indices.tolist() if index not in self._columns]:
            units = np.zeros((self._size, len(missing)))
            units[missing, range(len(missing))] = 1
            self._columns.update(zip(missing, self.solve(units).T, strict=True))
        self._columns = {index: self._columns[index] for index in indices.tolist()}
        block = np.array([column[indices] for column in self._columns.values()])
        return (block + block.T).reshape(len(indices), len(indices)) / 2

    def samples(self, indices: Array) -> Array:
        """Columns whose outer products sum to the covariance, at a cost that is linear."""
        factor = self._factor  # of a symmetric matrix, so U is D Lᵀ
        draws = np.random.default_rng(0).normal(size=(self._size, SAMPLES)) / np.sqrt(SAMPLES)
        draws *= np.sqrt(np.abs(factor.U.diagonal()))[:, None]
        return (self._scale[:, None] * factor.solve((factor.L @ draws)[factor.perm_r]))[indices]
