"""Where descents begin: dead reckoning, chance, the last result, and mirror images."""

from collections.abc import Iterator

import numpy as np

from ...filters.increment import coast
from ...geometry import Array, se23, so3, sot3
from .problem import SHARED, Fit, Problem, heading
from .solver import CAUCHY, Linearisation, Weighting

LEVELLING_GAIN = 0.15  # per keyframe
_EVERY = slice(None)


def dead_reckoning(problem: Problem, calibration: Array) -> Fit:
    """The path that the IMU alone suggests, with the anchors at their prior."""
    batch = problem.batch
    if batch.still.any():
        turns = so3.log(problem.motions(calibration)[batch.still, :3, :3])
        drift = turns.sum(0) / problem.durations[batch.still].sum()
        calibration = np.r_[calibration[:3] + drift, calibration[3:]]
    rotations = [problem.start[:3, :3]]
    for link, motion in enumerate(problem.motions(calibration)):
        up = rotations[-1] @ motion[:3, 3]
        tilt = sot3.chart(up) * [1, 1, 0] * max(LEVELLING_GAIN, 1 / (link + 1))
        rotations[-1] = so3.exp(tilt) @ rotations[-1]
        rotations.append(rotations[-1] @ motion[:3, :3])
    positions = np.tile(problem.start[:3, 4], (len(rotations), 1))
    landmarks = problem.prior_mean[SHARED:].reshape(-1, 4)
    fit = Fit(np.array(rotations), 0 * positions, positions, calibration, 0.0, landmarks)
    for _ in range(3):
        model = Linearisation(problem, fit, Weighting(share=0.0))
        fit = model.fit(model.step(model.origin(), CAUCHY, 0.0))
    return fit


def continued(problem: Problem, stamps: Array, anchors: list[str], earlier: Fit, base: Fit) -> Fit:
    """An earlier fit, carried on to the end of this batch by the IMU."""
    nodes = {stamp: node for node, stamp in enumerate(stamps.tolist())}
    old = earlier.poses()
    poses = [old[nodes.get(int(problem.batch.stamps[0]), -1)]]
    for link, motion in enumerate(problem.motions(earlier.calibration)):
        if (node := nodes.get(int(problem.batch.stamps[link + 1]))) is not None:
            poses.append(old[node])
        else:
            poses.append(coast(poses[-1], problem.durations[link], problem.gravity) @ motion)
    landmarks = base.landmarks.copy()
    fresh = np.array([name not in anchors for name in problem.anchors])
    slots = [anchors.index(name) for name in problem.anchors if name in anchors]
    landmarks[~fresh] = earlier.landmarks[slots]
    fit = Fit(*se23.parts(np.array(poses)), earlier.calibration, earlier.height, landmarks)
    return multilaterated(problem, fit, fresh & problem.unknown)


def footprints(problem: Problem, fit: Fit) -> tuple[Array, Array, Array]:
    """For each anchor: weights over the nodes where it was heard, their centre, and their
    principal axes as columns, thinnest first."""
    weights = problem.ranges.weight.sum(1).T + 1e-12
    weights /= weights.sum(1, keepdims=True)
    centres = weights @ fit.positions[1:]
    offsets = fit.positions[1:] - centres[:, None]
    scatter = (weights[..., None] * offsets).swapaxes(1, 2) @ offsets
    return weights, centres, np.linalg.eigh(scatter)[1]


def mean_ranges(problem: Problem) -> Array:
    """By anchor and link."""
    ranges = problem.ranges
    return ((ranges.weight * ranges.distance).sum(1) / (ranges.weight.sum(1) + 1e-12)).T


def multilaterated(problem: Problem, fit: Fit, chosen: Array) -> Fit:
    """Place anchors in closed form, taking the path as given."""
    weights, centres, axes = footprints(problem, fit)
    local = (fit.positions[1:] - centres[:, None]) @ axes
    excess = mean_ranges(problem) ** 2 - (local**2).sum(2)
    square = (weights * excess).sum(1, keepdims=True)  # of the distance from the centre
    spread = np.einsum("ak,aki->ai", weights, local**2) + 1e-3
    place = -np.einsum("ak,aki->ai", weights * excess, local) / (2 * spread)
    # Across the thinnest axis, the distance says more than the slope does.
    rest = np.maximum(square[:, 0] - (place[:, 1:] ** 2).sum(1), 0.01 * np.abs(square[:, 0]))
    place[:, 0] = np.copysign(np.sqrt(rest), place[:, 0])
    place *= np.sqrt(np.abs(square) / ((place**2).sum(1, keepdims=True) + 1e-12))
    return _placed(problem, fit, chosen, centres + so3.rotate(axes, place))


def scattered(problem: Problem, fit: Fit, chosen: Array, rng: np.random.Generator) -> Fit:
    """Place anchors at their mean range, in random directions."""
    weights, centres, _ = footprints(problem, fit)
    directions = rng.normal(size=centres.shape) * [1, 1, 0.5]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reach = (weights * mean_ranges(problem)).sum(1, keepdims=True)
    return _placed(problem, fit, chosen, centres + reach * directions)


def _placed(problem: Problem, fit: Fit, chosen: Array | slice, positions: Array) -> Fit:
    landmarks, height = fit.landmarks.copy(), fit.positions[:, 2].mean()
    landmarks[chosen, :3] = positions[chosen]
    if problem.side:
        landmarks[chosen, 2] = height + problem.side * np.abs(landmarks[chosen, 2] - height)
    return fit._replace(landmarks=landmarks, height=height)


def _moved(fit: Fit, yaw: float, source: Array, target: Array) -> Fit:
    """Turn a fit about `source`, and carry that point to `target`."""
    turn, landmarks = so3.exp(yaw * sot3.E3), fit.landmarks.copy()
    landmarks[:, :3] = (landmarks[:, :3] - source) @ turn.T + target
    positions = (fit.positions - source) @ turn.T + target
    return Fit(turn @ fit.rotations, fit.velocities @ turn.T, positions, fit.calibration,
               positions[:, 2].mean(), landmarks)


def into_known_map(problem: Problem, fit: Fit, yaw: float, lift: float) -> Fit:
    """Turn a path by `yaw` and centre it on the known anchors, `lift` times their range above."""
    count = len(problem.known.anchors)
    weight = problem.ranges.weight[..., :count]
    centre = np.average(problem.known.landmarks[:, :3], 0, weight.sum((0, 1)))
    reach = np.average(problem.ranges.distance[..., :count], weights=weight)
    moved = _moved(fit, yaw, fit.positions.mean(0), centre + lift * reach * sot3.E3)
    return moved._replace(landmarks=fit.landmarks)


def registered(problem: Problem, fit: Fit) -> Fit:
    """Move a fit that has its own idea of the known anchors into their frame."""
    known = problem.known.landmarks
    if problem.tied:
        heard = np.flatnonzero(problem.heard.any((0, 1)) & ~problem.unknown)
        ours, theirs = fit.landmarks[heard, :3], known[heard, :3]
        source, target = ours.mean(0), theirs.mean(0)
        fit = _moved(fit, heading((theirs - target).T @ (ours - source)), source, target)
    return fit._replace(landmarks=np.vstack([known, fit.landmarks[len(known) :]]))


def whole_mirrors(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """Path and map reflected together, which leaves every range as it is."""
    axes = np.linalg.eigh(np.cov(fit.positions.T))[1].T
    normals = [*axes[:2], *([sot3.E3] if abs(axes[0, 2]) < 0.95 else [])]
    if len(problem.known.anchors) > 2:
        normals.append(np.linalg.eigh(np.cov(problem.known.landmarks[:, :3].T))[1][:, 0])
    for normal in normals:
        mirror, centre = so3.IDENTITY - 2 * np.outer(normal, normal), fit.positions[0]
        moved = fit._replace(velocities=fit.velocities @ mirror,
                             positions=(fit.positions - centre) @ mirror + centre)
        positions = (fit.landmarks[:, :3] - centre) @ mirror + centre
        yield registered(problem, _placed(problem, moved, _EVERY, positions))


def with_mirrored(problem: Problem, fit: Fit, chosen: Array) -> Fit:
    """Reflect anchors, each in the plane of the path from which it was heard."""
    _, centres, axes = footprints(problem, fit)
    normals, positions = axes[:, :, 0], fit.landmarks[:, :3]
    heights = ((positions - centres) * normals).sum(1, keepdims=True)
    return _placed(problem, fit, chosen, positions - 2 * heights * normals)
