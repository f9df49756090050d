"""A position from one range to each of some known anchors, with no help from the motion.

As in satellite navigation's integrity monitoring, each way in which the ranges could be faulty is
a hypothesis with a position of its own. Each is solved from all sides, so mirror images are among
them too. Their spread is the uncertainty that no single Gaussian shows.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..geometry import Array, so3

FAULT_SIGMA = 3.0  # m, of a range to an anchor that is blocked or has moved
# What each fault costs before any data, as chi-square. A blocked anchor reads long, and is common.
BLOCKED, TOO_SHORT, UNCALIBRATED, NOISY = 6.0, 10.0, 6.0, 6.0
UNCALIBRATED_OFFSET, UNCALIBRATED_SCALE = 0.8, 0.05  # m, and relative
NOISY_FACTOR = 3.0  # on every range's deviation, as among many walls
TEMPERING = 4.0  # in place of a Gaussian's 2, since real errors have heavier tails
SAME_PLACE = 0.1  # m
ITERATIONS = 14
_TURNS = np.pi / 2 * np.arange(4) + 0.6  # off the axes, along which anchors are often in line
_BEARINGS = np.array([(0.87 * np.cos(a), 0.87 * np.sin(a), z) for a in _TURNS for z in (-0.5, 0.5)])


class Ranges(NamedTuple):
    anchors: Array  # (n, 3)
    distances: Array
    variances: Array  # of each one's own error
    shared: Array  # (n, n): the covariance of the radio's offset and scale
    relative: bool = False  # they come from differences, so `shared` leaves their offset free

    @property
    def worth(self) -> int:
        """In ranges."""
        return len(self.distances) - self.relative


class Expectation(NamedTuple):
    """What is known of the position beforehand."""

    position: Array
    sigma: Array  # on each axis
    side: float = 0.0  # 1 if the anchors are above the tag, and -1 if they are below


class Fix(NamedTuple):
    positions: Array  # of the hypotheses, the best first
    weights: Array  # summing to 1
    covariance: Array  # of the best
    cost: float  # likewise, as chi-square
    faulty: list[int]  # the ranges that the best leaves out
    fits: bool  # the best leaves no more error than chance would

    @property
    def position(self) -> Array:
        return self.positions[0]

    def error_of(self, point: Array) -> Array:
        """The expected outer product of a point's error, as this fix sees it."""
        ways = self.positions - point
        return self.covariance + ways.T * self.weights @ ways


def locate(ranges: Ranges, expected: Expectation) -> Fix:
    """Two faulty anchors are considered only if one does not explain the ranges."""
    count = len(ranges.distances)
    faults = [(), *combinations(range(count), 1)]
    fix = _solve(ranges, expected, faults)
    if not fix.fits and ranges.worth > 5:
        fix = _solve(ranges, expected, [*faults, *combinations(range(count), 2)])
    return fix


def _solve(ranges: Ranges, expected: Expectation, faults: list[tuple[int, ...]]) -> Fix:
    anchors, distances, variances, shared, _ = ranges
    is_faulty = np.array([np.isin(range(len(distances)), fault) for fault in [(), (), *faults]])
    own = variances + FAULT_SIGMA**2 * is_faulty
    own[0] *= NOISY_FACTOR**2
    covariances = shared + own[:, None] * np.eye(len(distances))
    covariances[1] += UNCALIBRATED_OFFSET**2
    covariances[1] += UNCALIBRATED_SCALE**2 * np.outer(distances, distances)
    precisions, pull = np.linalg.inv(covariances)[:, None], 1 / expected.sigma**2

    nearest = distances.argmin()
    points = np.tile(anchors[nearest] + distances[nearest] * _BEARINGS, (len(own), 1, 1))
    for damping in np.geomspace(3, 0.003, ITERATIONS):
        errors, units = _residuals(points, ranges)
        weighted = units.swapaxes(2, 3) @ precisions
        information = weighted @ units + np.diag(pull)
        gradient = so3.rotate(weighted, errors) + pull * (points - expected.position)
        # Near the anchors' plane the distances' curvature holds the height, and no slope does.
        curvature = (np.abs(so3.rotate(precisions, errors)) / (distances + 0.1)).sum(2)
        stiffness = information + (curvature + damping)[..., None, None] * so3.IDENTITY
        points = points - np.linalg.solve(stiffness, gradient[..., None])[..., 0]

    errors = _residuals(points, ranges)[0]
    misfits = (errors * so3.rotate(precisions, errors)).sum(2)
    costs = misfits + (points - expected.position) ** 2 @ pull
    costs += np.linalg.slogdet(covariances)[1][:, None]
    costs += (is_faulty[:, None] * np.where(errors < 0, BLOCKED, TOO_SHORT)).sum(2)
    costs[:2] += [[NOISY], [UNCALIBRATED]]
    wrong_side = (expected.side * (points[..., 2] - np.median(anchors[:, 2]))).clip(0)
    costs += (wrong_side / 0.3) ** 2

    repeats = (np.linalg.norm(points[:, :, None] - points[:, None], axis=3) < SAME_PLACE).sum(2)
    weights = (np.exp((costs.min() - costs) / TEMPERING) / repeats).ravel()
    order = costs.argsort(axis=None)
    best = np.unravel_index(order[0], costs.shape)
    spare = max(ranges.worth - 3, 1)
    fits = best[0] > 0 and misfits[best] < spare + 4 * np.sqrt(2 * spare)
    return Fix(points.reshape(-1, 3)[order], weights[order] / weights.sum(),
               np.linalg.inv(information[best]), float(costs[best]),
               np.flatnonzero(is_faulty[best[0]]).tolist(),
               bool(fits or misfits[best] < spare))


def _residuals(points: Array, ranges: Ranges) -> tuple[Array, Array]:
    """Predicted less measured, and their derivatives by the point."""
    sights = points[..., None, :] - ranges.anchors
    lengths = np.sqrt(so3.inner(sights, sights)) + 1e-9
    errors = lengths - ranges.distances
    if ranges.relative:  # the offset costs nothing, but would hide which are too long
        errors -= np.median(errors, -1, keepdims=True)
    return errors, sights / lengths[..., None]
