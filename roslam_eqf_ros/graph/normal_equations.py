"""The normal equations of a chain of nodes with a dense border, and the chain's elimination."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..filters.layout import ANCHOR, POSITION
from ..geometry import Array
from .structure import Structure

# Once it has freed a block this large, glibc keeps smaller ones. Otherwise it would hand every
# iteration's arrays back to the system, and a sixth of the time would go on page faults.
np.empty(8 << 20, np.uint8)


class Jacobian(NamedTuple):
    """Whitened and weighted, with each row's residual in a last column. See `Structure`."""

    blocks: Array  # (intervals, height, columns)
    by_anchors: list[Array]  # (n, dimension, 4 ids), for each term on the path that names any
    off_path: Array  # (rows, border + 1): the rows that involve no node

    def with_columns(self, columns: Array) -> "Jacobian":
        """More of them after the residual, given for the rows of all the blocks."""
        more = columns.reshape(*self.blocks.shape[:2], -1)
        return self._replace(blocks=np.concatenate([self.blocks, more], 2))


class Elimination(NamedTuple):
    band: Array  # the Cholesky factor L of all nodes but the first
    solved: Array  # L⁻¹ of their coupling to `Structure.border`, and of their gradients
    reduced: Array  # the Schur complement: over the whole border, and then the residual columns


@cache
def _band(width: int) -> tuple[Array, Array]:
    columns = np.arange(width)[:, None]
    return columns + np.arange(2 * width), columns


def eliminate(structure: Structure, jacobian: Jacobian, damping: float) -> Elimination:
    chain, coupling, corner = _normal_equations(structure, jacobian, damping)
    band = chain[(slice(None), *_band(structure.width))].reshape(-1, 2 * structure.width).T
    band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("the chain of nodes is not positive definite")
    solved = _forward_substituted(band, coupling)

    size, extra = structure.size, len(corner) - len(structure.border)
    index = np.concatenate([structure.border, size + np.arange(extra)])
    reduced = np.zeros((size + extra, size + extra))
    reduced[index[:, None], index] = corner - solved.T @ solved
    if len(jacobian.off_path):
        reduced[: size + 1, : size + 1] += jacobian.off_path.T @ jacobian.off_path
    return Elimination(band, solved, reduced)


def _forward_substituted(band: Array, coupling: Array) -> Array:
    """L⁻¹ of the coupling, node by node. LAPACK goes column by column, at half the speed."""
    intervals, columns, width = coupling.shape
    factor = np.zeros((intervals, 3 * width, width))
    factor[(slice(None), *_band(width))] = band.T.reshape(intervals, width, 2 * width)
    inverses = np.linalg.inv(factor[:, :width])
    solved = np.ascontiguousarray(inverses @ coupling.swapaxes(1, 2))
    gains = inverses[1:] @ factor[:-1, width : 2 * width]
    transposed = list(solved.swapaxes(1, 2))  # which BLAS can then overwrite in place
    for before, after, gain in zip(transposed, transposed[1:], gains.swapaxes(1, 2), strict=False):
        blas.dgemm(-1.0, before, gain, 1.0, after, 0, 0, 1)
    return solved.reshape(-1, columns)


def _normal_equations(structure: Structure, jacobian: Jacobian,
                      damping: float) -> tuple[Array, Array, Array]:
    """JᵀJ in three parts: of the later nodes, between those and the border, and of the border.

    The border here is `Structure.border`, followed by the residual columns.
    """
    blocks, width, intervals = jacobian.blocks, structure.width, structure.intervals
    shared = blocks[..., 2 * width :].reshape(intervals * structure.height, -1).copy()
    anchors = slice(width + len(structure.constants), len(structure.border))
    total = anchors.stop + shared.shape[1] - len(structure.constants)
    others = np.r_[width : anchors.start, anchors.stop : total]  # where `shared` belongs
    normal = blocks[..., : 2 * width].swapaxes(1, 2).copy() @ blocks  # the copy is quicker

    chain = np.zeros((intervals, 3 * width, width))  # each later node, and the block below it
    chain[:-1, : 2 * width] = normal[1:, :, :width]
    chain[:, :width] += normal[:, width:, width : 2 * width]
    with_shared = normal[:, width:, 2 * width :]
    with_shared[:-1] += normal[1:, :width, 2 * width :]
    coupling = np.zeros((intervals, total, width))
    coupling[:, others] = with_shared.swapaxes(1, 2)
    coupling[0, :width] = normal[0, :width, width : 2 * width]
    corner = np.zeros((total, total))
    corner[others[:, None], others] = shared.T.dot(shared)
    corner[:width, :width] = normal[0, :width, :width]
    corner[:width, others] = normal[0, :width, 2 * width :]
    corner[others, :width] = normal[0, :width, 2 * width :].T
    if not jacobian.by_anchors:
        return chain, coupling, corner

    # A row that names anchors involves only the later node of its interval.
    derivatives = np.concatenate([part.ravel() for part in jacobian.by_anchors])
    by_interval, summed = structure.anchor_products(derivatives)
    later = blocks[..., width : 2 * width].reshape(-1, width)
    coupling[:, anchors] = (by_interval @ later).reshape(intervals, -1, width)
    corner[anchors, others] = with_anchors = summed @ shared
    corner[others, anchors] = with_anchors.T
    count = ANCHOR * structure.anchors
    products = [np.einsum("ndi,ndj->nij", part, part).ravel() for part in jacobian.by_anchors]
    corner[anchors, anchors] = np.bincount(
        structure.anchor_pairs, np.concatenate(products), count**2).reshape(count, count)

    if damping:
        # Damping ties each anchor to the vehicle as a spring would; at 1, no step can overshoot.
        squares = np.bincount(structure.anchor_places, derivatives**2, count * intervals)
        springs = damping * squares.reshape(intervals, -1, ANCHOR)[..., :3].sum(2)
        for axis, position in enumerate(range(POSITION.start, POSITION.stop)):
            entries = np.arange(anchors.start + axis, anchors.stop, ANCHOR)
            chain[:, position, position] += springs.sum(1)
            coupling[:, anchors.start + axis : anchors.stop : ANCHOR, position] -= springs
            corner[entries, entries] += springs.sum(0)
    return chain, coupling, corner
