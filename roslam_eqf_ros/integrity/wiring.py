"""Tests whether the IMU and the wheels are wired and mounted as configured."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from ..factors.odometry import YAW_RATE
from ..filters.integrator import CALIBRATION, ImuNoise, Integrator
from ..filters.layout import POSE, Belief
from ..filters.step import FALL, POINT, TDOA
from ..geometry import Array, so3
from ..graph.fit import Fit, Noise, Prior
from ..graph.keyframes import Batch, Keyframe, stack
from ..graph.problem import Problem
from ..search.hypotheses import MARGIN, THOROUGH
from ..search.reflections import forward_speeds, overturned, whole_reflections
from .comparison import clearly_under, configured_noise, fitted, least_cost
from .finding import Finding

LIKELY = 0.85  # of the cost as configured, which a common fault must get under
TURNED = 0.4  # rad; less may be slip, or the error of the estimate
MISCOUNTED = 0.2  # share of a turn; less may be slip
# The signs of gyroscope and accelerometer, by the part that is reversed.
_WIRINGS = {"": np.ones(6), "gyro": np.repeat([-1.0, 1.0], 3)} | {
    f"{part} {axis}": signs for (part, axis), signs
    in zip(product(("gyro", "accel"), "xyz"), 1 - 2 * np.eye(6), strict=True)}


def turns_against_odometry(problem: Problem, fit: Fit) -> bool:
    """A slow rover with a reversed yaw rate fits a mirrored map well, but not its wheels' turns."""
    if not (readings := problem.batch.readings.get(("odometry",))):
        return False
    rows, intervals = readings
    ours = so3.rotate(fit.rotations[1:], problem.batch.intervals.turn)[:, 2] / problem.durations
    # In rad, how much more the two have turned against each other than together.
    agreed = np.sign(ours[intervals] * rows[:, YAW_RATE])
    turned = np.minimum(np.abs(ours[intervals]), np.abs(rows[:, YAW_RATE]))
    shares = (problem.durations / np.bincount(intervals, minlength=len(ours)).clip(1))[intervals]
    return bool(-(agreed * turned) @ shares > TURNED)


def reversed_yaw(problem: Problem, fit: Fit, keyframes: list[Keyframe],
                 cold: bool = False) -> tuple[Finding | None, float]:
    """A slow turn the wrong way passes for a bias, and fits well enough to be trusted. So this is
    tried with no symptom. Also gives the cost that reversing the yaw rate saves."""
    noise = configured_noise(problem)._replace(scatter=problem.noise.effective)
    ours, other = _rewired_costs(problem, fit, keyframes, ("", "gyro z"), noise, cold).values()
    found = other < min(LIKELY * ours, ours - MARGIN) < np.inf
    return _reversed(problem, "gyro z") if found else None, ours - other


def reversed_axis(problem: Problem, fit: Fit, keyframes: list[Keyframe]) -> Finding | None:
    problem = problem.without_map()  # a mirrored one would pass for a reversed axis
    costs = _rewired_costs(problem, fit, keyframes, _WIRINGS, configured_noise(problem), True)
    # A multirotor's accelerometer reads nothing sideways, so two of these can fit equally well.
    # Then the yaw rate, whose sign is a matter of convention, is the likeliest.
    costs["gyro"] += MARGIN
    costs["gyro z"] -= MARGIN / 2
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    if not clearly_under(costs[best], costs[""]):
        return None
    also = f". A reversed {second} fits as well" * (costs[second] < costs[best] + MARGIN)
    return _reversed(problem, best, also)


def turned_mount(problem: Problem, fit: Fit) -> Finding | None:
    if not (problem.rolls and "no_slip" in problem.terms):
        return None
    (yaw,) = fit.calibration[-1, problem.layout["mount_yaw"]]
    if "odometry" not in problem.terms and forward_speeds(problem, fit).sum() < 0:
        yaw += np.pi  # a vehicle mostly drives forwards
    yaw = (yaw + np.pi) % (2 * np.pi) - np.pi
    if abs(yaw) < TURNED:
        return None
    angles = (np.subtract(problem.model.config["imu.mount_rpy"], [0, 0, np.degrees(yaw)])).round()
    if "odometry" in problem.terms and abs(yaw) > np.pi - TURNED:
        return Finding("imu_turned", "the odometry and the IMU disagree on which end is the front. "
                       "Either the odometry counts forward as back: mend its driver. Or the IMU "
                       f"is turned about: set imu.mount_rpy to {angles.tolist()}", fatal=False)
    return Finding("imu_turned", f"the vehicle drives {np.degrees(yaw):.0f}° from the body's x "
                   f"axis, so the published heading is off by that: set imu.mount_rpy to "
                   f"{angles.tolist()}", {"imu.mount_rpy": angles.tolist()}, fatal=False)


def miscounted_turns(problem: Problem, fit: Fit) -> Finding | None:
    """Of odometry that drives the estimate."""
    if problem.model.inertial:
        return None
    factor = 1 - fit.calibration[-1, problem.layout["turn_scale"]].item()
    if factor < 0:
        return Finding("odometry_turns_reversed", "the vehicle turns the other way than its "
                       "odometry says. Either the left and right wheels are exchanged: mend its "
                       "driver. Or the map is mirrored: give it in right-handed axes with z up")
    if abs(np.log(factor)) > MISCOUNTED:
        return Finding("odometry_turn_scale", f"the vehicle turns {factor:.2f} times as far as its "
                       "odometry says. That is allowed for, but check the track width in its "
                       "driver", fatal=False)
    return None


def _reversed(problem: Problem, wiring: str, also: str = "") -> Finding:
    part, _, axis = wiring.partition(" ")
    parameter = f"imu.{part}_signs"
    signs = _WIRINGS[wiring].reshape(2, 3)[int(part == "accel")] * problem.model.config[parameter]
    sensor = "gyroscope" if part == "gyro" else "accelerometer"
    which = f"the {sensor}'s {axis} axis is" if axis else f"each axis of the {sensor} is"
    return Finding("imu_axis_reversed", f"{which} reversed, as the data fits only so: mend the "
                   f"driver, or set {parameter} to {signs.tolist()}{also}",
                   {parameter: signs.tolist()})


def _rewired_costs(problem: Problem, fit: Fit, keyframes: list[Keyframe], names: Iterable[str],
                   noise: Noise, cold: bool) -> dict[str, float]:
    """`keyframes` end where `fit` does."""
    layout, belief = problem.layout, problem.prior.belief
    covariance = block_diag(np.eye(POSE), np.diag(layout.variance),
                            belief.covariance[layout.core :, layout.core :])
    calibration = belief.calibration * (np.arange(layout.size) >= CALIBRATION)
    guesses = [fit.nodes(slice(-len(keyframes) - 1, None))] * (len(fit.positions) > len(keyframes))
    pose = guesses[0].poses()[0] if guesses else keyframes[0].entries[0].poses[0]
    prior = Prior(problem.prior.anchors, Belief(pose, calibration, belief.landmarks, covariance))
    results = {}
    for name in names:
        batch = _rewired(keyframes, _WIRINGS[name])
        results[name] = fitted(Problem(problem.model, batch, problem.anchors, prior, noise),
                               guesses, cold)
    # Another wiring may lead only by luck, in a basin that would suit ours as well.
    ours, leader = results[""], min(results.values(), key=least_cost)
    if least_cost(leader) < least_cost(ours) - MARGIN:
        ours.effort = THOROUGH
        for start in (leader.best, overturned(ours.problem, leader.best)):
            ours.add([start, *whole_reflections(ours.problem, start)])
    return {name: least_cost(hypotheses) for name, hypotheses in results.items()}


def _rewired(keyframes: list[Keyframe], signs: Array) -> Batch:
    """Integrated again from each step's mean reading, with some axes reversed."""
    frames = []
    for frame in keyframes:
        integrator = None
        for entry in frame.entries:
            gyro, accel = (entry.step.raw * signs).reshape(2, 3).tolist()
            integrator = integrator or Integrator(gyro, accel, np.zeros(CALIBRATION))
            integrator.add(0.0, gyro, accel)
            integrator.add(entry.step.preintegration.duration, gyro, accel)
        assert integrator
        step = frame.step
        preintegration = integrator.finish(ImuNoise(0, 0)).preintegration._replace(
            covariance=step.preintegration.covariance)
        ranges = step.ranges.copy()
        readings = {(TDOA, *pair): rows.copy() for pair, rows in step.differences().items()}
        for rows in (ranges, *readings.values()):
            rows[:, POINT] += rows[:, FALL, None] * (step.raw * (signs - 1))[3:]
        frames.append(frame._replace(step=step._replace(
            preintegration=preintegration, ranges=ranges, readings=readings, raw=step.raw * signs)))
    return stack(frames)
