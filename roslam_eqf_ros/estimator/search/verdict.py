"""Judges a fit: how noisy the ranges are, how far each anchor could be off, and what would help."""

from typing import NamedTuple

import numpy as np

from ...geometry import Array, so3, sot3
from ..tracker import Noise
from .problem import Fit, Problem, heading
from .solver import Linearisation

MARGIN = 20.0  # cost by which a rival must lose to be ruled out
MAX_SCATTER = 4.0  # times `range.sigma`; beyond this, the fit explains nothing
MAX_HEADING_SIGMA = 0.15  # rad
MIN_ANCHORS = 3
STIFF = 0.1  # m; anchors known better than this weigh the same in an alignment


class Spread(NamedTuple):
    """How far things could be from the fit, whichever way the frame lies."""

    anchors: Array
    position: float
    heading: float


def whitened(problem: Problem, fit: Fit) -> Array:
    misfit = Linearisation(problem, fit, 1.0).origin().misfit
    return misfit * np.sqrt(problem.ranges.weight)


def measure_noise(problem: Problem, fit: Fit) -> Noise:
    residuals, heard = whitened(problem, fit), problem.heard
    scatter = 1.4826 * np.median(np.abs(residuals[heard]))
    clipped = residuals.clip(-3 * scatter, 3 * scatter)
    pairs = heard[1:] & heard[:-1]
    power = (clipped[1:] ** 2 + clipped[:-1] ** 2)[pairs].sum() / 2 + 1e-12
    correlation = np.clip((clipped[1:] * clipped[:-1]).sum() / power, 0, 0.9)
    effective = scatter * np.sqrt((1 + correlation) / (1 - correlation))
    return Noise(max(1.0, scatter), max(1.0, effective))


def _points(fit: Fit) -> Array:
    return np.vstack([fit.positions[-1], fit.landmarks[:, :3]])


def _gauge(points: Array) -> Array:
    """How shifting and turning the frame moves the points, and then the heading."""
    moves = np.zeros((len(points), 3, 4))
    moves[:, :, :3], moves[:, :, 3] = so3.IDENTITY, np.cross(sot3.E3, points)
    return np.vstack([moves.reshape(-1, 4), [0, 0, 0, 1]])


def _largest_sigmas(covariance: Array) -> Array:
    index = np.arange(len(covariance) - 1).reshape(-1, 3)
    return np.sqrt(np.linalg.eigvalsh(covariance[index[:, :, None], index[:, None]])[:, -1].clip(0))


def measure_spread(best: Fit, covariance: Array, rivals: list[Fit]) -> Spread:
    """The larger of the posterior's width and the distance to any rival.

    Both are taken in the frame that best fits the well-known points, since where the frame
    itself lies is a matter of choice. `covariance` is ordered as in a `Belief`.
    """
    points = _points(best)
    rows = np.r_[6:9, (18 + 4 * np.arange(len(points) - 1)[:, None] + np.arange(3)).ravel(), 2]
    covariance, gauge = covariance[np.ix_(rows, rows)], _gauge(points)
    weights = np.ones(len(points))
    for _ in range(4):
        weighted = gauge.T * np.append(np.repeat(weights, 3), 0.0)
        projection = np.eye(len(rows)) - gauge @ np.linalg.pinv(weighted @ gauge) @ weighted
        shape = projection @ covariance @ projection.T
        sigmas = _largest_sigmas(shape)
        weights = 1 / (sigmas**2 + STIFF**2)
    turn = np.sqrt(shape[-1, -1])
    for rival in rivals:
        distances, yaw = _aligned_distances(points, _points(rival), weights)
        attitude = so3.exp(yaw * sot3.E3) @ rival.rotations[-1] @ best.rotations[-1].T
        sigmas, turn = np.maximum(sigmas, distances), max(turn, abs(heading(attitude)))
    return Spread(sigmas[1:], sigmas[0], turn)


def _aligned_distances(points: Array, others: Array, trust: Array) -> tuple[Array, float]:
    """After a shift and a turn about the vertical that a few strays do not sway."""
    weights = trust
    for _ in range(8):
        ours, theirs = (p - np.average(p, 0, weights) for p in (points, others))
        yaw = heading((weights[:, None] * ours).T @ theirs)
        distances = np.linalg.norm(ours - theirs @ so3.exp(yaw * sot3.E3).T, axis=1)
        weights = trust / (distances**2 + STIFF**2)
    return distances, yaw


def advice(problem: Problem, fit: Fit) -> str:
    """What motion the path so far lacks."""
    extents = np.sqrt(np.linalg.eigvalsh(np.cov(fit.positions.T)).clip(0))
    if extents[2] < 0.15:
        return "no motion yet: move the vehicle"
    if extents[1] < 0.1 * extents[2]:
        return "motion along one line so far: turn, and move sideways"
    if not problem.side and fit.positions[:, 2].std() < 0.05 * extents[2] + 0.05:
        return "no vertical motion yet: climb or descend, or on a rover use ground.yaml"
    return "too little motion yet: cover more ground, with turns, and pass near the anchors"
