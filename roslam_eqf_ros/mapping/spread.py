"""How far each part of a fit could be off: by its posterior, its rivals and its mirror images."""

from typing import NamedTuple

import numpy as np

from ..filters.layout import POSITION, YAW
from ..geometry import Array, so3, sot3
from .fit import Fit
from .gaussian import frame_fit, gauge, heading, widest
from .placing import place
from .problem import Problem
from .starts import with_mirrored

MULTIPATH = 0.15  # m; however quiet a radio is, errors of this order are no sign of a fault
USABLE_SPREAD = 1.0  # m; a vaguer anchor may not move a good pose
FLAT = 0.015  # of the range
BRIEF = 60  # keyframes
RECENT = 30  # keyframes
STIFF = 0.1  # m; anchors known better than this weigh the same in an alignment


class Spread(NamedTuple):
    """How far things could be from the fit, whichever way the frame lies. Where the ground or a
    sensor holds the vehicle's height, the single numbers leave out most of the anchors'."""

    anchors: Array
    local: Array  # the same, without the rivals
    shapes: Array  # the posterior's 3x3 blocks: the vehicle, then each anchor
    rivalry: Array  # likewise, the outer product of the way to the furthest rival
    position: float
    heading: float
    projection: Array  # from the fit's errors to those of the points in that frame

    def shapes_of(self, covariance: Array) -> Array:
        return self.projection @ covariance @ self.projection.swapaxes(1, 2)


def recent(problem: Problem) -> Array:
    """The anchors that were heard lately."""
    heard = problem.cells.by_anchor(problem.heard, len(problem.anchors))
    return heard[:, -RECENT:].sum(1) > 0


def _points(fit: Fit) -> Array:
    return np.vstack([fit.positions[-1], fit.landmarks[:, :3]])


def measure_spread(problem: Problem, best: Fit, covariance: Array, rivals: list[Fit],
                   unproven: Array) -> Spread:
    """The larger of the posterior's width and the distance to any rival.

    Both are taken in the frame that best fits the well-known points nearby, since where the frame
    itself lies is a matter of choice.
    """
    points, model = _points(best), problem.model
    flat = model.level or any(block.height and block.wanders for term in problem.terms
                              for block in term.sensor.blocks)
    rows = np.r_[problem.end[POSITION], problem.layout.anchors(range(len(points) - 1), 3).ravel(),
                 problem.end[YAW]]
    selection = np.eye(len(covariance))[rows]
    covariance, moves = covariance[np.ix_(rows, rows)], gauge(points - points[0])
    if not problem.model.inertial:  # nor can any motion tell the scale of wheels from the radio's
        moves = np.concatenate([moves, (points - points[0])[..., None]], 2)
    index = np.arange(len(rows) - 1).reshape(-1, 3)
    near = weights = np.append(1.0, np.where(recent(problem), 1.0, 0.05))
    for _ in range(4):
        projection = np.eye(len(rows))
        projection[:, :-1] -= np.vstack([*moves, np.eye(moves.shape[2])[3]]) @ frame_fit(
            moves, weights
        )
        shape = projection @ covariance @ projection.T
        shapes = shape[index[:, :, None], index[:, None]]
        sigmas = widest(shapes, flat)
        if not (model.level and model.config["map.anchor_height_sigma"]):  # nothing else bounds it
            sigmas = np.maximum(sigmas, widest(shapes) / 2.5)
        weights = near / (sigmas**2 + STIFF**2 + np.sort(sigmas)[:4].max() ** 2 / 2)
    turn, ways = np.sqrt(abs(shape[-1, -1])), np.vstack([np.zeros(3), unproven])
    for rival in rivals:
        if problem.prior.located or problem.tied:  # then all fits are in one frame
            offsets, yaw = points - _points(rival), 0.0
        else:
            offsets, yaw = _aligned_offsets(points, _points(rival), weights)
        attitude = so3.exp(yaw * sot3.E3) @ rival.rotations[-1] @ best.rotations[-1].T
        further = (offsets**2).sum(1) > (ways**2).sum(1)
        ways[further], turn = offsets[further], max(turn, abs(heading(attitude)))
    rivalry = ways[:, :, None] * ways[:, None]
    spread = np.maximum(sigmas, widest(rivalry, model.level and bool(model.side)))
    return Spread(spread[1:], sigmas[1:], shapes, rivalry, spread[0], turn,
                  (projection @ selection)[index])


def unproven_sides(problem: Problem, fit: Fit, chosen: Array, widely: bool = False) -> Array:
    """The way to the mirror image of each chosen anchor that was passed in nearly a straight line,
    or from afar in nearly one plane.

    The ranges then differ by no more than multipath could, which proves nothing however many
    there are. `widely` also looks for other places all around, taking the path as given.
    """
    ways, model = np.zeros((len(problem.anchors), 3)), problem.model
    mirrored = with_mirrored(problem, fit, chosen).landmarks[:, :3]
    for slot in np.flatnonzero(chosen & (problem.counts > 0)):
        tags = fit.positions[1:][(problem.heard & (problem.cells.slot == slot)).any(1)]
        ours, theirs = (np.linalg.norm(tags - point, axis=1)
                        for point in (fit.landmarks[slot, :3], mirrored[slot]))
        gaps = np.sort(np.abs(ours - theirs))
        if model.level and model.side:
            # A wide path has an axis too, and an image near the anchor always has like ranges.
            way = np.linalg.norm(mirrored[slot] - fit.landmarks[slot, :3])
            unproven = gaps[len(gaps) * 9 // 10] < min(3 * MULTIPATH, way / 5)
        else:
            unproven = gaps[-min(3, len(gaps))] < FLAT * ours.mean()
        ways[slot] = (mirrored[slot] - fit.landmarks[slot, :3]) * unproven
        if widely and not unproven and len(tags) < BRIEF:
            height = model.likely_height(fit.calibration[-1])
            found = place(model, np.column_stack([tags, ours]), 2, height)
            ways[slot] = found.spread * (found.spread > 2 * USABLE_SPREAD) * np.ones(3) / np.sqrt(2)
    return ways


def _aligned_offsets(points: Array, others: Array, trust: Array) -> tuple[Array, float]:
    """After a shift and a turn about the vertical that a few strays do not sway."""
    weights = trust
    for _ in range(8):
        ours, theirs = (p - np.average(p, 0, weights) for p in (points, others))
        yaw = heading((weights[:, None] * ours).T @ theirs)
        offsets = ours - theirs @ so3.exp(yaw * sot3.E3).T
        weights = trust / ((offsets**2).sum(1) + STIFF**2)
    return offsets, yaw


def path_error(problem: Problem, best: Fit, covariance: Array, rivals: list[Fit]) -> Array:
    """The covariance of the end of the path as seen from its start, rivals included."""
    way = best.positions[-1] - best.positions[0]
    rows = np.r_[problem.end[POSITION], POSITION, YAW]
    relative = np.hstack([so3.IDENTITY, -gauge(way[None])[0]])
    errors = [np.zeros(3)]
    for rival in rivals:
        yaw = heading(best.rotations[0] @ rival.rotations[0].T)
        errors.append(so3.exp(yaw * sot3.E3) @ (rival.positions[-1] - rival.positions[0]) - way)
    worst = max(errors, key=lambda error: error @ error)
    return np.stack(
        [relative @ covariance[np.ix_(rows, rows)] @ relative.T, np.outer(worst, worst)]
    )
