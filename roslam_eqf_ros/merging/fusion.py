"""Fuses maps that lie roughly in one frame.

The anchors' places are those of least squares. Their covariance is not: nothing in two maps tells
whether they hold the same data, and ranges repeat their errors even if they do not. So it is that
of covariance intersection, in which the maps that hold an anchor divide one vote between them.
"""

from collections.abc import Container, Sequence

import numpy as np

from ..geometry import Array
from .datum import tied
from .gaussian_map import UNKNOWN_OFFSET, GaussianMap, free_moves


def fuse(maps: Sequence[GaussianMap], scaled: Container[int] = ()) -> GaussianMap:
    """In the frame of the first. The maps at the places in `scaled` say nothing of the size."""
    names = list(dict.fromkeys(name for one in maps for name in one.names))
    index = {name: row for row, name in enumerate(names)}
    places = [np.array([index[name] for name in one.names], int) for one in maps]
    guess = np.zeros((len(names), 4))
    for one, rows in zip(maps[::-1], places[::-1], strict=True):
        guess[rows] = one.means
    frees = [_freedoms(guess[rows, :3], number in scaled) for number, rows in enumerate(places)]

    def solve(parts: Sequence[GaussianMap]) -> tuple[Array, Array, Array]:
        return _least_squares([
            one._replace(means=one.means - guess[rows], shared=np.dstack([free, one.shared]))
            for one, rows, free in zip(parts, places, frees, strict=True)], places, len(names))

    change, _, _ = solve(maps)
    _, own, shared = solve(_discounted(maps, places))
    fused = tied(GaussianMap(names, guess + change, own, shared), maps[0], frame=True)
    # Each tag adds an offset of its own. That of the first map which knows any is kept.
    tag = next((one for one in maps if one.own[:, 3, 3].min() < UNKNOWN_OFFSET**2 / 2), maps[0])
    return fused if tag is maps[0] else tied(fused, tag, frame=False)


def _discounted(maps: Sequence[GaussianMap], places: Sequence[Array]) -> list[GaussianMap]:
    """Each with its errors widened by its share of the votes, of which the surest has most."""
    totals, votes = np.zeros((max(map(np.max, places)) + 1, 4)), []
    for one, rows in zip(maps, places, strict=True):
        variances = one.marginals().diagonal(0, 1, 2).copy()
        variances[:, :3] = variances[:, :3].mean(1, keepdims=True)
        votes.append(variances**-0.5)
        totals[rows] += votes[-1]
    discounted = []
    for one, rows, vote in zip(maps, places, votes, strict=True):
        factors = totals[rows] / vote
        widths = np.sqrt(factors)
        # A shared error keeps its shape, and widens as the anchors that it moves do on average.
        power = one.shared**2 + np.finfo(float).tiny
        shared_factors = np.einsum("na,nak->k", factors, power) / power.sum((0, 1))
        discounted.append(one._replace(own=one.own * widths[:, :, None] * widths[:, None],
                                       shared=one.shared * np.sqrt(shared_factors)))
    return discounted


def _freedoms(points: Array, scaled: bool) -> Array:
    """What a map does not say, as shared errors: its frame, its tag's offset, perhaps its size."""
    free = np.zeros((len(points), 4, 6))
    free[:, :3, :5], free[:, 3, 5] = free_moves(points - points.mean(0), scaled), UNKNOWN_OFFSET
    return free


def _least_squares(maps: Sequence[GaussianMap], places: Sequence[Array],
                   count: int) -> tuple[Array, Array, Array]:
    """Means, own covariances and shared errors. Given the maps' shared errors each anchor stands
    alone, so the anchors are eliminated, and the cost grows only in step with their number."""
    edges = np.cumsum([0, *(one.shared.shape[2] for one in maps)])
    size = edges[-1]
    information, pull = np.zeros((count, 4, 4)), np.zeros((count, 4, 1))
    coupling, normal, gradient = np.zeros((count, 4, size)), np.eye(size), np.zeros(size)
    for one, rows, start, end in zip(maps, places, edges, edges[1:], strict=False):
        weight = np.linalg.inv(one.own)
        weighted = weight @ one.shared
        information[rows] += weight
        pull[rows] += weight @ one.means[..., None]
        coupling[rows, :, start:end] = weighted
        flat = weighted.reshape(-1, end - start)
        normal[start:end, start:end] += flat.T @ one.shared.reshape(flat.shape)
        gradient[start:end] = flat.T @ one.means.ravel()
    own = np.linalg.inv(information)
    gain = (own @ coupling).reshape(-1, size)
    values, axes = np.linalg.eigh(normal - coupling.reshape(-1, size).T @ gain)
    spread = axes / np.sqrt(values.clip(1))  # none is below the prior's, but for rounding
    errors = gain @ spread
    means = (own @ pull).ravel() - errors @ (spread.T @ (gradient - gain.T @ pull.ravel()))
    return means.reshape(count, 4), own, errors.reshape(count, 4, size)
