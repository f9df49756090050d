"""Where descents begin: dead reckoning, chance, the last result, and mirror images."""

from collections.abc import Iterator

import numpy as np

from ..filters.increment import coast
from ..filters.layout import ANCHOR
from ..filters.step import VALUES
from ..geometry import Array, se23, so3, sot3
from .fit import Fit
from .gaussian import heading
from .problem import Problem
from .solver import Linearisation

LEVELLING_GAIN = 0.15  # per keyframe
MOVING = 0.08  # m/s
BASELINE = 20.0  # standard deviations that the fixes must span before they give a heading


def dead_reckoning(problem: Problem) -> Fit:
    """The path that all but the ranges suggest, with the anchors at their prior."""
    batch, belief, layout = problem.batch, problem.prior.belief, problem.layout
    calibration, still, inertial = (
        belief.calibration.copy(),
        batch.links.still,
        problem.model.inertial,
    )
    if inertial and still.any():
        calibration[layout["gyro_bias"]] = batch.links.raw[still, :3].mean(0)
    rotations = [belief.pose[:3, :3]]
    for link, motion in enumerate(problem.motions(calibration)):
        if inertial:
            tilt = sot3.chart(rotations[-1] @ motion[:3, 3]) * [1, 1, 0]
            rotations[-1] = so3.exp(tilt * max(LEVELLING_GAIN, 1 / (link + 1))) @ rotations[-1]
        rotations.append(rotations[-1] @ motion[:3, :3])
    positions = np.tile(belief.pose[:3, 4], (len(rotations), 1))
    fit = Fit(np.array(rotations), 0 * positions, positions,
              np.tile(calibration, (len(rotations), 1)),
              problem.prior_mean[layout.core :].reshape(-1, ANCHOR))
    alone = problem.without_ties()
    for _ in range(3):
        model = Linearisation(alone, fit, 0.0)
        point = model.origin()
        nodes, border = model.direction(point, model.rows(point, [1e3] * len(point.squares)), 0.0)
        fit = model.fit(model.evaluate(point.nodes + nodes, point.border + border))
    return fit


def driven(problem: Problem, fit: Fit) -> Fit:
    """A wheeled path along the gyroscope's heading, as fast as the fastest-changing range.

    At a slow vehicle's pace the accelerometer says little, so dead reckoning has no scale.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to load, and most vehicles do without

    cells, durations = problem.cells, problem.durations
    heard, distance = cells.by_series(problem.heard) > 0, cells.by_series(cells.distance)
    both = heard[1:] & heard[:-1]
    changes, counts = (gaussian_filter1d(table, 1.5, axis=0) for table in (
        np.diff(distance, axis=0) * both / durations[1:, None], both * 1.0))
    rates = np.vstack([0 * changes[:1], changes / np.maximum(counts, 0.3)])
    speeds = np.abs(rates).max(1) * ~problem.batch.links.still
    ahead = fit.rotations[1:] @ problem.model.mount.rotation[0] * [1, 1, 0]
    # After a stop, the vehicle has reversed if the ranges turn back and its heading does not.
    sign, before = 1.0, None
    for link in np.flatnonzero(speeds > max(MOVING, np.quantile(speeds, 0.8) / 2)):
        if before is not None and (rates[link] @ rates[before]) * (ahead[link] @ ahead[before]) < (
                -0.5 * np.linalg.norm(rates[link]) * np.linalg.norm(rates[before])):
            sign = -sign
            speeds[(link + before) // 2 + 1 :] *= -1
        before = link
    velocities = np.vstack([np.zeros(3), ahead * (speeds * np.sign(speeds.sum()))[:, None]])
    travel = np.cumsum(velocities * np.append(0, durations)[:, None], 0)
    return fit._replace(velocities=velocities, positions=fit.positions[0] + travel)


def turned_mount(problem: Problem, fit: Fit, yaw: float) -> Fit:
    """The same path, with the IMU turned on the vehicle."""
    calibration, own = fit.calibration.copy(), problem.layout["mount_yaw"]
    calibration[:, own] = (calibration[:, own] + yaw + np.pi) % (2 * np.pi) - np.pi
    turn = so3.exp(-yaw * problem.model.mount.rotation[2])
    return fit._replace(rotations=fit.rotations @ turn, calibration=calibration)


def forward_speeds(problem: Problem, fit: Fit) -> Array:
    """By node, along the direction that the fit takes for the vehicle's front."""
    (yaw,) = fit.calibration[-1, problem.layout["mount_yaw"]]
    ahead = fit.rotations @ problem.model.mount.rotation.T @ [np.cos(yaw), np.sin(yaw), 0]
    return (ahead * fit.velocities).sum(1)


def facing_odometry(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """The same fit with the vehicle's front at its other end, if the odometry runs against it.
    Nothing else tells the ends apart, and no descent leads from one to the other."""
    wheels = problem.odometry
    if wheels and forward_speeds(problem, fit)[wheels.link + 1] @ wheels.rows[:, VALUES] < 0:
        turned = turned_mount(problem, fit, np.pi).calibration
        turned[:, problem.layout["mount_pitch"]] *= -1
        turned[:, problem.layout["odometry_scale"]] = 0
        yield fit._replace(calibration=turned)


def from_filter(problem: Problem, calibration: Array) -> Fit:
    """The path that the filter took."""
    poses = problem.batch.poses
    landmarks = problem.prior_mean[problem.layout.core :].reshape(-1, ANCHOR)
    fit = Fit(*se23.parts(poses), np.tile(calibration, (len(poses), 1)), landmarks)
    return multilaterated(problem, fit, problem.unknown)


def continued(problem: Problem, stamps: Array, anchors: list[str], earlier: Fit) -> Fit:
    """An earlier fit, carried on by the filter where that was trusted, or by dead reckoning."""
    batch, nodes = problem.batch, {stamp: node for node, stamp in enumerate(stamps.tolist())}
    old, taken = earlier.poses(), [nodes[int(batch.stamps[0])]]
    poses, turn = [old[taken[0]]], so3.IDENTITY
    for link, motion in enumerate(problem.motions(earlier.calibration[-1])):
        node = nodes.get(int(batch.stamps[link + 1]))
        taken.append(taken[-1] if node is None else node)
        if node is not None:
            poses.append(old[node])
        elif batch.trusted[link : link + 2].all():
            before, after = batch.poses[link : link + 2, :3]
            turn = so3.exp(heading(poses[-1][:3, :3] @ before[:, :3].T) * sot3.E3)
            position = poses[-1][:3, 4] + turn @ (after[:, 4] - before[:, 4])
            poses.append(se23.from_parts(turn @ after[:, :3], turn @ after[:, 3], position))
        else:
            poses.append(coast(poses[-1], problem.durations[link], problem.model.gravity) @ motion)
    landmarks = problem.prior_mean[problem.layout.core :].reshape(-1, ANCHOR).copy()
    fresh = np.array([name not in anchors for name in problem.anchors])
    reach = np.full(len(fresh), np.inf)
    if problem.prior.located:  # the atlas may have found an anchor in another basin since
        variances = problem.prior.belief.covariance.diagonal()[problem.layout.core :]
        reach[~problem.unknown] = 3 * np.sqrt(variances.reshape(-1, ANCHOR).sum(1))
    for slot in np.flatnonzero(~fresh):
        before = earlier.landmarks[anchors.index(problem.anchors[slot])]
        if np.linalg.norm(before - landmarks[slot]) < reach[slot]:
            landmarks[slot] = before
    fit = Fit(*se23.parts(np.array(poses)), earlier.calibration[taken], landmarks)
    return multilaterated(problem, fit, fresh & problem.unknown)


def footprints(problem: Problem, fit: Fit) -> tuple[Array, Array, Array]:
    """For each anchor: weights over the nodes where it was heard, their centre, and their
    principal axes as columns, thinnest first."""
    weights = problem.cells.by_anchor(problem.cells.weight, len(problem.anchors)) + 1e-12
    weights /= weights.sum(1, keepdims=True)
    centres = weights @ fit.positions[1:]
    offsets = fit.positions[1:] - centres[:, None]
    scatter = (weights[..., None] * offsets).swapaxes(1, 2) @ offsets
    return weights, centres, np.linalg.eigh(scatter)[1]


def mean_ranges(problem: Problem) -> Array:
    """By anchor and link."""
    cells, count = problem.cells, len(problem.anchors)
    total = cells.by_anchor(cells.weight * cells.distance, count)
    return total / (cells.by_anchor(cells.weight, count) + 1e-12)


def multilaterated(problem: Problem, fit: Fit, chosen: Array) -> Fit:
    """Place anchors in closed form, taking the path as given."""
    if not chosen.any():
        return fit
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
    if problem.model.config["map.anchor_height_sigma"]:
        # Seen from a straight line, an anchor lies on a ring, and only its likely height helps.
        radius = np.linalg.norm(place[:, :2], axis=1)
        rise = np.minimum(problem.model.config["map.anchor_height"], 0.9 * radius)
        ring = spread[:, 1] < 0.01 * radius**2
        across = np.cross(axes[:, :, 2], sot3.E3)
        sides = np.copysign(np.sqrt((radius**2 - rise**2).clip(0)),
                            (across * so3.rotate(axes, place)).sum(1))
        level = sides[:, None] * across + rise[:, None] * sot3.E3
        place[ring, :2] = (level[:, None] @ axes)[ring, 0, :2]
    return _placed(problem, fit, chosen, centres + so3.rotate(axes, place))


def scattered(problem: Problem, fit: Fit, chosen: Array, rng: np.random.Generator) -> Fit:
    """Place anchors at their mean range, in random directions."""
    weights, centres, _ = footprints(problem, fit)
    directions = rng.normal(size=centres.shape) * [1, 1, 0.5]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reach = (weights * mean_ranges(problem)).sum(1, keepdims=True)
    return _placed(problem, fit, chosen, centres + reach * directions)


def shaped(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """Anchors in the plane that their ranges to each other and to the vehicle suggest, by
    classical scaling, in both hands and four headings."""
    weights, centres, _ = footprints(problem, fit)
    for term in (term for term in problem.terms if term.slots.size):
        from scipy.sparse.csgraph import shortest_path  # as in `driven`

        table = np.zeros((len(centres) + 1,) * 2)
        table[tuple(term.slots.T)] = term.rows[:, VALUES]
        table[-1, :-1] = (weights * mean_ranges(problem)).sum(1)
        squares = np.nan_to_num(shortest_path(table, directed=False), posinf=0) ** 2
        squares -= squares.mean(0) + squares.mean(1)[:, None] - squares.mean()
        sizes, axes = np.linalg.eigh(-squares / 2)
        flat = axes[:, -2:] * np.sqrt(sizes[-2:].clip(0)) @ [1, 1j]
        for shape in (flat[:-1] - flat[-1], (flat[:-1] - flat[-1]).conj()):
            for turned in np.outer([1, 1j, -1, -1j], shape):
                offsets = np.column_stack([turned.real, turned.imag, 0 * turned.real])
                yield _placed(problem, fit, problem.unknown, centres + offsets)


def _placed(problem: Problem, fit: Fit, chosen: Array | slice, positions: Array) -> Fit:
    landmarks, calibration = fit.landmarks.copy(), fit.calibration.copy()
    landmarks[chosen, :3], height = positions[chosen], fit.positions[:, 2].mean()
    if side := problem.model.side:
        landmarks[chosen, 2] = height + side * np.abs(landmarks[chosen, 2] - height)
    if "floor" in problem.layout.blocks and problem.prior.fresh:
        calibration[:, problem.layout["floor"]] = height
    return fit._replace(landmarks=landmarks, calibration=calibration)


def into_known_map(problem: Problem, fit: Fit, yaw: float, lift: float) -> Fit:
    """Turn a path by `yaw` and centre it on the known anchors, `lift` times their range above."""
    weights = problem.counts * ~problem.unknown
    centre = np.average(problem.prior_mean[problem.layout.core :].reshape(-1, ANCHOR), 0, weights)
    reach = np.average(problem.cells.distance, weights=problem.cells.weight)
    lift = -problem.model.side * abs(lift) or lift
    target = centre[:3] + lift * reach * sot3.E3
    moved = fit.moved(problem.layout, yaw, fit.positions.mean(0), target)
    return moved._replace(landmarks=fit.landmarks)


def fixes_give_heading(problem: Problem) -> bool:
    assert problem.fixes
    places, sigmas = np.split(problem.fixes.rows[:, VALUES:], 2, axis=1)
    extent = np.linalg.norm(np.subtract(*np.quantile(places[:, :2], [0.8, 0.2], axis=0)))
    return bool(extent >= max(1.0, BASELINE * np.median(sigmas[:, 0]) / 4))


def onto_fixes(problem: Problem, fit: Fit) -> tuple[float, Array, Array]:
    """The arguments of `Fit.moved` that lay a path on the satellite fixes."""
    assert problem.fixes
    return _alignment(fit.positions[problem.fixes.link + 1],
                      problem.fixes.rows[:, VALUES : VALUES + 3])


def _alignment(ours: Array, theirs: Array) -> tuple[float, Array, Array]:
    source, target = ours.mean(0), theirs.mean(0)
    return heading((theirs - target).T @ (ours - source)), source, target


def registered(problem: Problem, fit: Fit) -> Fit:
    """Move a fit that has its own idea of the known anchors, or of the earth, into their frame."""
    known = problem.prior.belief.landmarks
    heard = np.flatnonzero(problem.counts[: len(known)])
    if len(heard) and not problem.prior.located:
        fit = fit.moved(problem.layout, *_alignment(fit.landmarks[heard, :3], known[heard, :3]))
    elif problem.fixes and not problem.prior.located:
        fit = fit.moved(problem.layout, *onto_fixes(problem, fit))
    return fit._replace(landmarks=np.vstack([known, fit.landmarks[len(known) :]]))


def whole_mirrors(problem: Problem, fit: Fit) -> Iterator[Fit]:
    """Path and map reflected together, which leaves every range as it is."""
    axes = np.linalg.eigh(np.cov(fit.positions.T))[1].T
    normals = [*axes[:2], *([sot3.E3] if abs(axes[0, 2]) < 0.95 else [])]
    known = problem.prior.belief.landmarks
    if len(known) > 2:
        normals += list(np.linalg.eigh(np.cov(known[:, :3].T))[1].T[: 1 + problem.model.level])
    for normal in normals:
        if not (problem.model.side and abs(normal[2]) > 0.95):
            yield registered(problem, reflected(problem, fit, normal))
    if problem.model.wheeled and problem.model.inertial:
        turned = turned_mount(problem, fit, np.pi)
        if not problem.tied:  # the first node pins the heading, so it is the world that turns
            turned = turned.moved(problem.layout, np.pi, fit.positions[0], fit.positions[0])
        yield turned


def reflected(problem: Problem, fit: Fit, normal: Array) -> Fit:
    mirror, centre = so3.IDENTITY - 2 * np.outer(normal, normal), fit.positions[0]
    moved = fit._replace(velocities=fit.velocities @ mirror,
                         positions=(fit.positions - centre) @ mirror + centre)
    return _placed(problem, moved, slice(None), (fit.landmarks[:, :3] - centre) @ mirror + centre)


def with_mirrored(problem: Problem, fit: Fit, chosen: Array) -> Fit:
    """Reflect anchors, each in the plane of the path from which it was heard. Where their side
    is known, the image that matters is the one across the line of that path."""
    _, centres, axes = footprints(problem, fit)
    normals, positions = axes[:, :, 0], fit.landmarks[:, :3]
    if problem.model.side:
        normals = np.cross(axes[:, :, 2], sot3.E3) + 1e-9
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = ((positions - centres) * normals).sum(1, keepdims=True)
    return _placed(problem, fit, chosen, positions - 2 * heights * normals)


def at_height(problem: Problem, fit: Fit, height: float, side: float) -> Fit:
    """Swing each new anchor to this height, about the line of the path from which it was heard.
    `side` is 1 for the left of that line and -1 for its right."""
    _, centres, axes = footprints(problem, fit)
    across = np.cross(sot3.E3, axes[:, :, 2]) + 1e-9
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    sights = fit.landmarks[:, :3] - centres
    aside = (sights * across).sum(1)
    radius = np.hypot(aside, sights[:, 2])
    rise = (height - centres[:, 2]).clip(-radius, radius)
    shifts = (side * np.sqrt(radius**2 - rise**2) - aside)[:, None] * across
    shifts[:, 2] = rise - sights[:, 2]
    return _placed(problem, fit, problem.unknown, fit.landmarks[:, :3] + shifts)
