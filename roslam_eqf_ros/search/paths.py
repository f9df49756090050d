"""First guesses at the path of a window."""

import numpy as np

from ..filters.preintegration import coast
from ..geometry import se23, so3, sot3
from ..graph.fit import Fit
from ..graph.gauge import heading
from ..graph.linearisation import QUADRATIC, Linearisation
from ..graph.problem import Problem

LEVELLING_GAIN = 0.15  # per keyframe; the mean force of about 3 s is taken to point up
MOVING = 0.08  # m/s; a range that changes more slowly may be noise


def dead_reckoning(problem: Problem) -> Fit:
    """The path that all but the ranges suggest, with the anchors at their prior."""
    intervals, belief, model = problem.batch.intervals, problem.prior.belief, problem.model
    calibration = belief.calibration.copy()
    if model.inertial and intervals.still.any():
        calibration[problem.layout["gyro_bias"]] = intervals.raw[intervals.still, :3].mean(0)
    rotations = [belief.pose[:3, :3]]
    for count, motion in enumerate(problem.motions(calibration), 1):
        if model.inertial:
            tilt = sot3.chart(rotations[-1] @ motion[:3, 3]) * [1, 1, 0]
            rotations[-1] = so3.exp(tilt * max(LEVELLING_GAIN, 1 / count)) @ rotations[-1]
        rotations.append(rotations[-1] @ motion[:3, :3])
    positions = np.tile(belief.pose[:3, 4], (len(rotations), 1))
    fit = Fit(np.array(rotations), 0 * positions, positions,
              np.tile(calibration, (len(rotations), 1)), problem.prior_landmarks)
    alone = problem.motion_only()
    for _ in range(3):
        linear = Linearisation(alone, fit)
        point = linear.origin()
        jacobian = linear.jacobian(point, dict.fromkeys(point.squares, QUADRATIC))
        nodes, border = linear.step(point, jacobian, 0.0)
        fit = linear.fit(linear.evaluate(point.nodes + nodes, point.border + border))
    if problem.rolls and model.inertial and "odometry" not in problem.terms:
        return _at_range_rate(problem, fit)
    return fit


def _at_range_rate(problem: Problem, fit: Fit) -> Fit:
    """A wheeled path along the gyroscope's heading, as fast as the fastest-changing range.

    At a slow vehicle's pace the accelerometer says little, so dead reckoning has no scale.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to load, and most vehicles do without

    bins, durations = problem.bins, problem.durations
    heard, distance = bins.by_series(problem.heard) > 0, bins.by_series(bins.distance)
    both = heard[1:] & heard[:-1]
    changes = gaussian_filter1d(np.diff(distance, axis=0) * both / durations[1:, None], 1.5, axis=0)
    counts = gaussian_filter1d(both * 1.0, 1.5, axis=0)
    rates = np.vstack([0 * changes[:1], changes / np.maximum(counts, 0.3)])
    speeds = np.abs(rates).max(1) * ~problem.batch.intervals.still
    ahead = fit.rotations[1:] @ problem.model.mount.rotation[0] * [1, 1, 0]
    # After a stop, the vehicle has reversed if the ranges turn back and its heading does not.
    moving = np.flatnonzero(speeds > max(MOVING, np.quantile(speeds, 0.8) / 2))
    for before, after in zip(moving, moving[1:], strict=False):
        agreement = (rates[after] @ rates[before]) * (ahead[after] @ ahead[before])
        if agreement < -np.linalg.norm(rates[after]) * np.linalg.norm(rates[before]) / 2:
            speeds[(after + before) // 2 + 1 :] *= -1
    velocities = np.vstack([np.zeros(3), ahead * (speeds * np.sign(speeds.sum()))[:, None]])
    travel = np.cumsum(velocities * np.append(0, durations)[:, None], 0)
    return fit._replace(velocities=velocities, positions=fit.positions[0] + travel)


def filtered(problem: Problem) -> Fit:
    """The path that the filter took, with the anchors at their prior."""
    poses = problem.batch.poses
    calibration = np.tile(problem.prior.belief.calibration, (len(poses), 1))
    return Fit(*se23.parts(poses), calibration, problem.prior_landmarks)


def continued(problem: Problem, stamps: list[int], earlier: Fit) -> Fit:
    """An earlier fit with nodes at these `stamps`, carried on by the filter where that was
    trusted, and otherwise by dead reckoning. The anchors are at their prior."""
    batch, nodes = problem.batch, {stamp: node for node, stamp in enumerate(stamps)}
    old, taken = earlier.poses(), [nodes[int(batch.stamps[0])]]
    poses = [old[taken[0]]]
    for interval, motion in enumerate(problem.motions(earlier.calibration[-1])):
        node = nodes.get(int(batch.stamps[interval + 1]))
        taken.append(taken[-1] if node is None else node)
        if node is not None:
            poses.append(old[node])
        elif batch.trusted[interval : interval + 2].all():
            before, after = batch.poses[interval : interval + 2, :3]
            turn = so3.exp(heading(poses[-1][:3, :3] @ before[:, :3].T) * sot3.E3)
            position = poses[-1][:3, 4] + turn @ (after[:, 4] - before[:, 4])
            poses.append(se23.from_parts(turn @ after[:, :3], turn @ after[:, 3], position))
        else:
            coasted = coast(poses[-1], problem.durations[interval], problem.model.gravity)
            poses.append(coasted @ motion)
    return Fit(*se23.parts(np.array(poses)), earlier.calibration[taken], problem.prior_landmarks)
