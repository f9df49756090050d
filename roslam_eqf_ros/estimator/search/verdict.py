"""Judges a fit: how noisy the ranges are, how far each anchor could be off, and what would help."""

from typing import NamedTuple

import numpy as np

from ...geometry import Array, so3, sot3
from ..health import Noise
from .problem import Fit, Problem, heading
from .solver import Linearisation, Weighting

MARGIN = 20.0  # cost by which a rival must lose to be ruled out
MAX_SCATTER = 4.0  # times `range.sigma`; beyond this, the fit explains nothing
MAX_HEADING_SIGMA = 0.15  # rad
MIN_ANCHORS = 4  # three leave the pose a mirror image, and nothing to check it against
PLACE_SIZE = 1.0  # m over which the lasting error stays the same
SAME_PLACE = 0.3  # m
STIFF = 0.1  # m; anchors known better than this weigh the same in an alignment


class Spread(NamedTuple):
    """How far things could be from the fit, whichever way the frame lies."""

    anchors: Array
    local: Array  # the same, without the rivals
    position: float
    heading: float


def whitened(problem: Problem, fit: Fit) -> Array:
    misfit = Linearisation(problem, fit, Weighting()).origin().misfit
    return misfit * np.sqrt(problem.ranges.weight)


def measure_noise(problem: Problem, fit: Fit) -> tuple[Noise, Weighting]:
    """Also gives the weighting that makes the posterior honest.

    The part of a real range's error that lasts from one keyframe to the next comes from
    multipath and the antennas. It is the same on every visit to a place, so all visits share it.
    """
    residuals, heard = whitened(problem, fit), problem.heard
    scatter = 1.4826 * np.median(np.abs(residuals[heard]))
    # At rest every error lasts, which says nothing about the rest of the path.
    moving = heard & ~problem.batch.still[:, None, None]
    clipped = residuals.clip(-3 * scatter, 3 * scatter) * moving
    count = len(clipped)
    gaps = ((fit.positions[1:, None] - fit.positions[1:]) ** 2).sum(2)
    successive = np.eye(count, k=1) + np.eye(count, k=-1)
    in_time = _correlation(clipped, moving, successive)
    same_place = np.maximum(successive, gaps < SAME_PLACE**2) - np.eye(count)
    lasting = max(in_time, _correlation(clipped, moving, same_place))
    visits = np.tensordot(np.exp(-gaps / (2 * PLACE_SIZE**2)), heard, 1)
    factors = scatter**2 * (1 - lasting + lasting * visits)
    effective = scatter * np.sqrt((1 + in_time) / (1 - in_time))
    noise = Noise(max(1.0, scatter), max(1.0, effective))
    return noise, Weighting(noise.scatter, noise.scatter**2 / np.maximum(1.0, factors))


def _correlation(residuals: Array, heard: Array, pairs: Array) -> float:
    """Between the residuals of paired keyframes, less what chance could give."""
    pairs = pairs / np.maximum(pairs.sum(1, keepdims=True), 1)  # each keyframe counts once
    partners = np.tensordot(pairs, heard, 1)
    power = np.vdot(residuals**2, partners) + 1e-12
    chance = 2 / np.sqrt(np.vdot(heard, partners) + 1)
    shared = np.vdot(residuals, np.tensordot(pairs, residuals, 1))
    return float(np.clip(shared / power - chance, 0, 0.9))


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
    local, turn = sigmas, np.sqrt(abs(shape[-1, -1]))
    for rival in rivals:
        distances, yaw = _aligned_distances(points, _points(rival), weights)
        attitude = so3.exp(yaw * sot3.E3) @ rival.rotations[-1] @ best.rotations[-1].T
        sigmas, turn = np.maximum(sigmas, distances), max(turn, abs(heading(attitude)))
    return Spread(sigmas[1:], local[1:], sigmas[0], turn)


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
    ranges, climb = problem.ranges, fit.velocities[:, 2]
    mean = (ranges.weight * ranges.distance).sum(0) / (ranges.weight.sum(0) + 1e-12)
    change = np.abs(ranges.distance - mean) * np.sqrt(ranges.weight)
    if np.quantile(change[problem.heard], 0.9) < 3:
        return "no motion yet: move the vehicle"
    if extents[1] < 0.1 * extents[2]:
        return "motion along one line so far: turn, and move sideways"
    if not problem.side and np.abs(climb[4:] - climb[:-4]).max(initial=0) < 0.25:  # m/s in 2 s
        return "no vertical motion yet: climb or descend, or on a rover use ground.yaml"
    return "too little motion yet: cover more ground, with turns, and pass near the anchors"
