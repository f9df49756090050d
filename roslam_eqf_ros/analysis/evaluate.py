"""Errors of a path and a map against truth, after one rigid alignment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..types import Array

LATE_SHARE = 0.4  # the paper's "last 40 %"
MAX_GAP = 0.25  # s; a longer hole in the estimate is not interpolated across
MIN_COVERAGE = 0.95  # of the late truth, so that a path cannot score well by being absent


class Alignment(NamedTuple):
    """The rigid motion from the estimate's frame to the truth's."""

    rotation: Array
    translation: Array

    def apply(self, points: Array) -> Array:
        return points @ self.rotation.T + self.translation

    def inverse(self) -> "Alignment":
        return Alignment(self.rotation.T, -self.translation @ self.rotation)


@dataclass(frozen=True)
class Score:
    """Errors in metres. The map's are NaN if no anchor is in both maps."""

    whole: float  # position RMSE
    last40: float
    map: float  # mean distance of a landmark from its anchor
    map_std: float
    alignment: Alignment
    path_errors: Array  # rows of t and distance, at the truth's times
    anchor_errors: dict[str, float]


def align(ours: Array, theirs: Array, weights: Array) -> Alignment:
    """Weighted least squares, with no scale and no reflection: a mirrored map stays wrong."""
    our_centre, their_centre = (np.average(p, axis=0, weights=weights) for p in (ours, theirs))
    left, _, right = np.linalg.svd((theirs - their_centre).T * weights @ (ours - our_centre))
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return Alignment(rotation, their_centre - rotation @ our_centre)


def _is_covered(times: Array, wanted: Array) -> np.ndarray:
    """Whether each wanted time lies within a short enough step of `times`."""
    step = (np.searchsorted(times, wanted) - 1).clip(0, len(times) - 2)
    return (times[0] <= wanted) & (wanted <= times[-1]) & (np.diff(times)[step] <= MAX_GAP)


def score(path: Array, true_path: Array, landmarks: Mapping[str, Array] | None = None,
          anchors: Mapping[str, Array] | None = None) -> Score:
    """Score a path and a map. Paths are rows of t, x, y, z; maps are positions by anchor id.

    The alignment is fitted to the last 40 % of the path and to the anchors in both maps, each
    with half the weight; without such anchors, to that part of the path alone.
    """
    landmarks, anchors = landmarks or {}, anchors or {}
    shared = [name for name in anchors if name in landmarks]
    our_map = np.reshape([landmarks[name] for name in shared], (-1, 3))
    true_map = np.reshape([anchors[name] for name in shared], (-1, 3))
    for name, rows, points in (("estimate", path, our_map), ("truth", true_path, true_map)):
        if len(rows) < 2:
            raise ValueError(f"the {name} has fewer than two positions")
        if not (np.isfinite(rows).all() and np.isfinite(points).all()):
            raise ValueError(f"the {name} holds values that are not finite")
    if (np.diff(path[:, 0]) < 0).any():
        raise ValueError("the estimate's stamps step back, so it cannot be matched to the truth")

    t = true_path[:, 0]
    late = t >= t.min() + (1 - LATE_SHARE) * np.ptp(t)
    covered = _is_covered(path[:, 0], t)
    if covered[late].mean() < MIN_COVERAGE:
        raise ValueError(
            f"the estimate covers {covered[late].mean():.0%} of the truth's last 40 %: it spans "
            f"{path[0, 0]:.1f} to {path[-1, 0]:.1f} s and the truth {t.min():.1f} to "
            f"{t.max():.1f} s, and holes over {MAX_GAP} s do not count")
    t, late, theirs = t[covered], late[covered], true_path[covered, 1:4]
    ours = np.column_stack([np.interp(t, path[:, 0], axis) for axis in path[:, 1:4].T])

    counts = np.array([late.sum(), len(shared)])
    alignment = align(np.vstack([ours[late], our_map]), np.vstack([theirs[late], true_map]),
                      weights=1 / counts.repeat(counts))
    off_path = np.linalg.norm(alignment.apply(ours) - theirs, axis=1)
    off_map = np.linalg.norm(alignment.apply(our_map) - true_map, axis=1)
    return Score(
        whole=float(np.sqrt(np.mean(off_path**2))),
        last40=float(np.sqrt(np.mean(off_path[late] ** 2))),
        map=float(off_map.mean()) if shared else np.nan,
        map_std=float(off_map.std()) if shared else np.nan,
        alignment=alignment,
        path_errors=np.column_stack([t, off_path]),
        anchor_errors=dict(zip(shared, off_map.tolist(), strict=True)),
    )
