"""How far each part of a fit could be off: by its posterior, and by the other hypotheses.

Points are the vehicle at the end of the window, and then each anchor. Their errors are taken in
the frame that best fits the well-known points nearby, since where the frame lies is a choice.
"""

from typing import NamedTuple

import numpy as np

from ..factors.range import MULTIPATH
from ..filters.layout import ATTITUDE, POSITION, YAW
from ..geometry import Array, so3, sot3
from ..graph.fit import Fit
from ..graph.gauge import alignment, frame_fit, frame_moves, heading
from ..graph.gaussian import widest
from ..graph.problem import Problem
from .multilateration import place
from .reflections import mirrored

USABLE_SPREAD = 1.0  # m; a vaguer anchor may not move a good pose
FLAT = 0.015  # of the range; a path that is thinner may owe its thickness to noise
BRIEF = 60  # keyframes; an anchor that was heard in fewer may have other places than its image
RECENT = 30  # keyframes, or 15 s, within which an anchor counts as nearby
STIFF = 0.1  # m; points that are known better than this weigh the same in an alignment


class Uncertainty(NamedTuple):
    posterior: Array  # 3x3 for each point
    ambiguity: Array  # likewise: the outer product of the way to its furthest other hypothesis
    # In m for each point. Where the ground or a sensor holds the vehicle's height, these leave
    # out most of the anchors'.
    sigma: Array  # by the posterior
    spread: Array  # by that or by the ambiguity, whichever is larger
    tilt: float  # rad, likewise
    heading: float
    projection: Array  # from the fit's errors to those of the points

    def projected(self, covariance: Array) -> Array:
        return self.projection @ covariance @ self.projection.swapaxes(1, 2)


def recently_heard(problem: Problem, keyframes: int = RECENT) -> Array:
    """For each anchor."""
    return problem.bins.by_anchor(problem.heard)[:, -keyframes:].sum(1) > 0


def measure(problem: Problem, best: Fit, covariance: Array, alternatives: list[Fit],
            unproven: Array) -> Uncertainty:
    """`unproven` is the way from each anchor to a place that is not ruled out in any case."""
    points, model = _points(best), problem.model
    projection, posterior, sigma, yaw_sigma, weights = _in_best_frame(problem, points, covariance)
    tilt_rows = problem.structure.end[ATTITUDE][:2]
    tilt = float(widest(covariance[np.ix_(tilt_rows, tilt_rows)], horizontal=True))
    ways = np.vstack([np.zeros(3), unproven])
    for other in alternatives:
        offsets, yaw = points - _points(other), 0.0
        # Fixes may hold the frame so loosely that descents stop anywhere in it.
        if not problem.prior.start_known and not problem.counts[~problem.unknown].any():
            offsets, yaw = _aligned_offsets(points, _points(other), weights)
        further = (offsets**2).sum(1) > (ways**2).sum(1)
        ways[further] = offsets[further]
        turn = so3.exp(yaw * sot3.E3) @ other.rotations[-1] @ best.rotations[-1].T
        yaw_sigma = max(yaw_sigma, abs(heading(turn)))
        tilt = max(tilt, float(np.arccos(min(turn[2, 2], 1.0))))
    ambiguity = ways[:, :, None] * ways[:, None]
    spread = np.maximum(sigma, widest(ambiguity, model.level and bool(model.side)))
    return Uncertainty(posterior, ambiguity, sigma, spread, tilt, yaw_sigma, projection)


def _points(fit: Fit) -> Array:
    return np.vstack([fit.positions[-1], fit.landmarks[:, :3]])


def _in_best_frame(problem: Problem, points: Array,
                   covariance: Array) -> tuple[Array, Array, Array, float, Array]:
    """The projection, each point's covariance and deviation, the heading's deviation, and the
    weight of each point in that frame."""
    model, end = problem.model, problem.structure.end
    height_held = model.level or any(
        block.height and block.wanders
        for term in problem.terms.values() for block in term.factor.blocks)
    rows = np.r_[end[POSITION], problem.layout.anchors(range(len(points) - 1), 3).ravel(), end[YAW]]
    selection, covariance = np.eye(len(covariance))[rows], covariance[np.ix_(rows, rows)]
    moves = frame_moves(points - points[0])
    if not model.inertial:  # nor can any motion tell the scale of wheels from the radio's
        moves = np.concatenate([moves, (points - points[0])[..., None]], 2)
    effects = np.vstack([*moves, np.eye(moves.shape[2])[3]])  # on the points, and on the heading
    index = np.arange(len(rows) - 1).reshape(-1, 3)
    near = weights = np.append(1.0, np.where(recently_heard(problem), 1.0, 0.05))
    for _ in range(4):  # the weights depend on the frame, and the frame on them
        projection = np.eye(len(rows))
        projection[:, :-1] -= effects @ frame_fit(moves, weights)
        projected = projection @ covariance @ projection.T
        blocks = projected[index[:, :, None], index[:, None]]
        sigma = widest(blocks, height_held)
        if height_held and not (model.level and "anchor_height" in model.factors):
            sigma = np.maximum(sigma, widest(blocks) / 2.5)  # as nothing else bounds the height
        weights = near / (sigma**2 + STIFF**2 + np.sort(sigma)[:4].max() ** 2 / 2)
    yaw_sigma = float(np.sqrt(abs(projected[-1, -1])))
    return (projection @ selection)[index], blocks, sigma, yaw_sigma, weights


def _aligned_offsets(points: Array, others: Array, trust: Array) -> tuple[Array, float]:
    """After a shift and a turn about the vertical that a few outliers do not sway."""
    weights = trust
    for _ in range(8):
        yaw, source, target = alignment(others, points, weights)
        offsets = points - target - (others - source) @ so3.exp(yaw * sot3.E3).T
        weights = trust / ((offsets**2).sum(1) + STIFF**2)
    return offsets, yaw


def unproven_sides(problem: Problem, fit: Fit, chosen: Array, widely: bool = False) -> Array:
    """The way to the mirror image of each chosen anchor that was passed in nearly a straight line,
    or from afar in nearly one plane.

    The ranges then differ by no more than multipath could, which proves nothing however many
    there are. `widely` also looks for other places all around, taking the path as given.
    """
    ways, model = np.zeros((len(problem.anchors), 3)), problem.model
    images, heard = mirrored(problem, fit, chosen).landmarks, problem.bins.by_anchor(problem.heard)
    for slot in np.flatnonzero(chosen & (problem.counts > 0)):
        tags, way = fit.positions[1:][heard[slot] > 0], (images - fit.landmarks)[slot, :3]
        ours, theirs = (np.linalg.norm(tags - places[slot, :3], axis=1)
                        for places in (fit.landmarks, images))
        gaps = np.sort(np.abs(ours - theirs))
        if model.level and model.side:
            # A wide path has an axis too, and an image near the anchor always has like ranges.
            unproven = gaps[len(gaps) * 9 // 10] < min(3 * MULTIPATH, np.linalg.norm(way) / 5)
        else:
            unproven = gaps[-min(3, len(gaps))] < FLAT * ours.mean()
        if unproven:
            ways[slot] = way
        elif widely and len(tags) < BRIEF:
            height = model.likely_height(fit.calibration[-1])
            spread = place(model, np.column_stack([tags, ours]), 2, height).spread
            ways[slot] = spread / np.sqrt(2) * (spread > 2 * USABLE_SPREAD)
    return ways


def drift(problem: Problem, best: Fit, covariance: Array,
          alternatives: list[Fit]) -> tuple[Array, Array]:
    """The posterior and the ambiguity of the end of the path, as seen from its start."""
    way = best.positions[-1] - best.positions[0]
    rows = np.r_[problem.structure.end[POSITION], POSITION, YAW]
    relative = np.hstack([so3.IDENTITY, -frame_moves(way[None])[0]])
    errors = [np.zeros(3)]
    for other in alternatives:
        yaw = heading(best.rotations[0] @ other.rotations[0].T)
        errors.append(so3.exp(yaw * sot3.E3) @ (other.positions[-1] - other.positions[0]) - way)
    worst = max(errors, key=lambda error: error @ error)
    return relative @ covariance[np.ix_(rows, rows)] @ relative.T, np.outer(worst, worst)
