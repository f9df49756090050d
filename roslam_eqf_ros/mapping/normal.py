"""The normal equations of a chain of nodes with a dense border, and their elimination."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..filters.layout import ANCHOR, POSE
from ..geometry import Array
from .problem import Problem

# Once it has freed a block this large, glibc keeps smaller ones. Otherwise it would hand every
# iteration's arrays back to the system, and a sixth of the time would go on page faults.
np.empty(8 << 20, np.uint8)


class Rows(NamedTuple):
    """Jacobians, each followed by its residual."""

    links: Array  # (links, rows, columns): both nodes, the constants, and any number of residuals
    groups: dict[str, slice]  # of those rows, by the noise that they share
    cells: Array  # (links, cells, columns): the ranges, by `columns` and then their anchor
    columns: Array  # the later node's pose, the radio's blocks, and the residual
    loose: Array  # (rows, border + 1): what involves no node

    def with_offsets(self, members: Array) -> "Rows":
        """More columns after the residual: each an offset of the cells that are its `members`."""
        more, first = members.shape[2], self.links.shape[2]
        own, by_anchor = self.cells[..., :-ANCHOR], self.cells[..., -ANCHOR:]
        cells = np.concatenate([own, members * by_anchor[..., 3:], by_anchor], 2)
        return self._replace(links=np.pad(self.links, ((0, 0), (0, 0), (0, more))), cells=cells,
                             columns=np.r_[self.columns, first : first + more])


class Factor(NamedTuple):
    band: Array  # the Cholesky factor L of all nodes but the first
    solved: Array  # L⁻¹ of their coupling to `Problem.border`, and of their gradients
    reduced: Array  # the system that is left of the whole border, and then of the residuals


@cache
def _band(width: int) -> tuple[Array, Array]:
    columns = np.arange(width)[:, None]
    return columns + np.arange(2 * width), columns


def _squared(rows: Array) -> Array:
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T.dot(flat)


def factorise(problem: Problem, rows: Rows, damping: float) -> Factor:
    width, slots, count = problem.width, problem.cells.slot, len(problem.anchors)
    links, constants = len(slots), len(problem.constants)
    own, by_anchor = rows.cells[..., :-ANCHOR], rows.cells[..., -ANCHOR:]
    # The rows of each link's two nodes. The copy is quicker than the view.
    normal = rows.links[..., : 2 * width].swapaxes(1, 2).copy() @ rows.links
    normal[:, width : width + POSE, rows.columns] += own[..., :POSE].swapaxes(1, 2) @ own

    # Each link's later node, and the block below it.
    chain = np.zeros((links, 3 * width, width))
    chain[:-1, : 2 * width] = normal[1:, :, :width]
    chain[:, :width] += normal[:, width:, width : 2 * width]
    shared = normal[:, width:, 2 * width :]
    shared[:-1] += normal[1:, :width, 2 * width :]
    first, last = width + constants, len(problem.border)  # where the anchors are
    extra = shared.shape[2] - constants
    border = np.zeros((last + extra, links, width))
    outer = np.concatenate([np.arange(width, first), np.arange(last, last + extra)])
    border[outer] = shared.transpose(2, 0, 1)
    border[:width, 0] = normal[0, :width, width : 2 * width]
    corner = np.zeros((last + extra, last + extra))
    radio = outer[rows.columns[POSE:] - 2 * width]
    corner[outer[:, None], outer] = _squared(rows.links[..., 2 * width :])
    corner[radio[:, None], radio] += _squared(own[..., POSE:])
    corner[:width, :width] = normal[0, :width, :width]
    corner[:width, outer] = normal[0, :width, 2 * width :]
    corner[outer, :width] = normal[0, :width, 2 * width :].T

    crossed = problem.gather @ np.einsum("lci,lcj->lcij", by_anchor, rows.cells).reshape(
        slots.size, -1)
    crossed = crossed.reshape(count, links, ANCHOR, -1)
    anchor_border = border[first:last].reshape(count, ANCHOR, links, width)
    anchor_border[..., :POSE] = crossed[..., :POSE].swapaxes(1, 2)
    sums = crossed.sum(1)[..., POSE:]
    corner[first:last, radio] = coupling = sums[..., :-ANCHOR].reshape(-1, len(radio))
    corner[radio, first:last] = coupling.T
    index = np.arange(first, last).reshape(count, ANCHOR)
    corner[index[:, :, None], index[:, None]] = sums[..., -ANCHOR:]

    if damping:
        # Damping ties each anchor to the vehicle as a spring would; at 1, no step can overshoot.
        springs = damping * crossed[..., -1, -1]
        chain[:, (6, 7, 8), (6, 7, 8)] += springs.sum(0)[:, None]
        anchor_border[:, (0, 1, 2), :, (6, 7, 8)] -= springs
        corner[index[:, :3], index[:, :3]] += springs.sum(1)[:, None]

    band = chain[(slice(None), *_band(width))].reshape(-1, 2 * width).T
    band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("the chain of nodes is not positive definite")
    solved, _ = lapack.dtbtrs(band, border.reshape(len(border), -1).T, "L", overwrite_b=1)
    reduced = np.zeros((problem.size + extra,) * 2)
    index = np.concatenate([problem.border, problem.size + np.arange(extra)])
    reduced[index[:, None], index] = corner - solved.T @ solved
    if len(rows.loose):
        reduced[: problem.size + 1, : problem.size + 1] += rows.loose.T @ rows.loose
    return Factor(band, solved, reduced)
