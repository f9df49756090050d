"""When the data does not fit, tries the likely explanations and names the one that does."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..filters.integrator import CALIBRATION, ImuNoise, Integrator
from ..filters.layout import POSE, Belief
from ..filters.step import BLOCKED, DISTANCE, FALL, POINT, TAG
from ..geometry import Array
from . import placing, starts
from .cells import average
from .fit import Fit, Noise, Prior
from .hypotheses import THOROUGH, Contest
from .problem import Problem
from .solver import MARGIN
from .spread import MULTIPATH
from .window import Batch, Keyframe, stack

CLEARLY = 0.75  # of the cost as configured, which an explanation must get under
LIKELY = 0.85  # the same for a common fault
SAME_MAP = 0.5  # m, root mean square
LEAST_MOVE = 0.7  # m
LEAST_SIGHTINGS = 14
_WIRINGS = {"": np.ones(6), "gyro": np.repeat([-1.0, 1.0], 3)} | {
    f"{part} {axis}": signs for (part, axis), signs
    in zip(product(("gyro", "accel"), "xyz"), 1 - 2 * np.eye(6), strict=True)}
_MIRRORS = {"its z points down": (1, 1, -1),
            "its x and y are swapped, or one is reversed": (1, -1, 1),
            "its axes are north, east, down or the like": (1, -1, -1)}


class Finding(NamedTuple):
    kind: str
    message: str
    cure: dict[str, object] = {}
    fatal: bool = True  # nothing can be trusted until it is mended


def _contest(problem: Problem, guesses: list[Fit], cold: bool = True) -> Contest:
    contest = Contest(problem)
    contest.enter(guesses)
    if cold or not contest.fits:
        contest.enter_cold(np.random.default_rng(0))
    if cold and contest.fits:
        contest.enter(starts.whole_mirrors(problem, contest.best))
    return contest


def _least(contest: Contest) -> float:
    return float(contest.best.cost) if contest.fits else np.inf


def _cost(problem: Problem, guesses: list[Fit], cold: bool = True) -> float:
    return _least(_contest(problem, guesses, cold))


def _clearly_under(cost: float, other: float) -> bool:
    return cost < min(CLEARLY * other, other - 3 * MARGIN)


def _as_configured(problem: Problem) -> Noise:
    """Noise that has followed the data would hide the misfit."""
    return Noise(wide=problem.noise.wide - {"gyro_bias", "accel_bias"})


def _rewired(keyframes: list[Keyframe], signs: Array, calibration: Array) -> Batch:
    """Integrated again from each step's mean reading, with some axes reversed."""
    frames = []
    for frame in keyframes:
        integrator = None
        for entry in frame.entries:
            gyro, accel = (entry.step.raw * signs).reshape(2, 3).tolist()
            integrator = integrator or Integrator(gyro, accel, calibration)
            integrator.add(0.0, gyro, accel)
            integrator.add(entry.step.increment.duration, gyro, accel)
        assert integrator
        step = frame.step
        increment = integrator.finish(ImuNoise(0, 0)).increment
        ranges = step.ranges.copy()
        ranges[:, POINT] += ranges[:, FALL, None] * (step.raw * (signs - 1))[3:]
        frames.append(frame._replace(step=step._replace(
            increment=increment._replace(covariance=step.increment.covariance), ranges=ranges,
            readings={}, raw=step.raw * signs)))
    return stack(frames)


def _rewired_costs(problem: Problem, fit: Fit, keyframes: list[Keyframe], names: Iterable[str],
                   noise: Noise, cold: bool) -> dict[str, float]:
    """`keyframes` end where `fit` does."""
    model, layout, belief = problem.model, problem.layout, problem.prior.belief
    covariance = block_diag(np.eye(POSE), np.diag(layout.variance),
                            belief.covariance[layout.core :, layout.core :])
    calibration = belief.calibration * (np.arange(layout.size) >= CALIBRATION)
    guesses = [fit.nodes(slice(-len(keyframes) - 1, None))] * (len(fit.positions) > len(keyframes))
    pose = guesses[0].poses()[0] if guesses else keyframes[0].entries[0].poses[0]
    prior = Prior(problem.prior.anchors, Belief(pose, calibration, belief.landmarks, covariance))
    contests = {}
    for name in names:
        batch = _rewired(keyframes, _WIRINGS[name], np.zeros(layout.size))
        rewired = Problem(model, batch, problem.anchors, prior, noise)
        contests[name] = _contest(rewired, guesses, cold)
    # Another wiring may lead only by luck, in a basin that would suit ours as well.
    ours, leader = contests[""], min(contests.values(), key=_least)
    if _least(leader) < _least(ours) - MARGIN:
        ours.effort = THOROUGH
        ours.enter([leader.best, *starts.whole_mirrors(ours.problem, leader.best)])
    return {name: _least(contest) for name, contest in contests.items()}


def reversed_yaw(problem: Problem, fit: Fit,
                 keyframes: list[Keyframe]) -> tuple[Finding | None, float]:
    """A slow turn the wrong way passes for a bias, and fits well enough to be trusted. So this is
    tried with no symptom. Also gives the cost that reversing the yaw rate saves."""
    noise = _as_configured(problem)._replace(scatter=problem.noise.effective)
    ours, other = _rewired_costs(problem, fit, keyframes, ("", "gyro z"), noise, False).values()
    found = other < min(LIKELY * ours, ours - MARGIN) < np.inf
    return _reversed(problem, "gyro z") if found else None, ours - other


def reversed_axis(problem: Problem, fit: Fit, keyframes: list[Keyframe]) -> Finding | None:
    problem = problem.without_map()  # a mirrored one would pass for a reversed axis
    costs = _rewired_costs(problem, fit, keyframes, _WIRINGS, _as_configured(problem), True)
    # A multirotor's accelerometer reads nothing sideways, so two of these can fit equally well.
    # Then the yaw rate, whose sign is a matter of convention, is the likeliest.
    costs["gyro"] += MARGIN
    costs["gyro z"] -= MARGIN / 2
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    if not _clearly_under(costs[best], costs[""]):
        return None
    also = f". A reversed {second} fits as well" * (costs[second] < costs[best] + MARGIN)
    return _reversed(problem, best, also)


def _reversed(problem: Problem, wiring: str, also: str = "") -> Finding:
    part, _, axis = wiring.partition(" ")
    parameter = f"imu.{part}_signs"
    signs = _WIRINGS[wiring].reshape(2, 3)[int(part == "accel")] * problem.model.config[parameter]
    sensor = "gyroscope" if part == "gyro" else "accelerometer"
    which = f"the {sensor}'s {axis} axis is" if axis else f"each axis of the {sensor} is"
    return Finding("imu_axis_reversed", f"{which} reversed, as the data fits only so: mend the "
                   f"driver, or set {parameter} to {signs.tolist()}{also}",
                   {parameter: signs.tolist()})


def mirrored_survey(problem: Problem, fit: Fit) -> tuple[Finding | None, bool]:
    """Also says whether every mirror image that differs from the survey is ruled out."""
    belief, noise = problem.prior.belief, _as_configured(problem)
    # Without any fixes, which would not follow the map into its mirror image.
    problem = Problem(problem.model, problem.batch, problem.anchors, problem.prior, noise)
    ours = _cost(problem, [fit])
    centre, costs = belief.landmarks.mean(0) * [1, 1, 1, 0], {}
    for name, signs in _MIRRORS.items():
        landmarks = (belief.landmarks - centre) * [*signs, 1] + centre
        flat = np.sqrt(np.mean((landmarks - belief.landmarks) ** 2) * 4) < SAME_MAP
        if not (flat or (signs[2] < 0 and problem.model.side)):
            prior = problem.prior._replace(belief=belief._replace(landmarks=landmarks))
            costs[name] = _cost(problem.given(prior), [])
    best = min(costs, key=costs.__getitem__, default="")
    if best and costs[best] < ours - 2 * MARGIN:
        return Finding("map_mirrored", f"the map is mirrored, as its mirror image fits better: "
                       f"{best}. Give it in right-handed axes with z up"), False
    return None, not best or costs[best] > ours + MARGIN


def strains_map(problem: Problem, fit: Fit) -> bool:
    """A path can be bent into a wrong map, or a wrong place, if its source counts as noisy. A
    source that is noisy in truth fits no better without the map."""
    if problem.unknown.all():
        return False
    problem = problem.under(_as_configured(problem)._replace(scatter=problem.noise.scatter))
    return _clearly_under(_cost(problem.without_map(), [fit]), _cost(problem, [fit], cold=False))


def shared_ids(batch: Batch, sigma: float) -> Iterator[tuple[str, Finding]]:
    """Ranges that keep leaping between two smooth courses come from two anchors."""
    for name in dict.fromkeys(batch.anchors.tolist()):
        rows = batch.ranges[batch.anchors == name]
        distances = rows[rows[:, TAG] == rows[0, TAG], DISTANCE]
        if len(distances) < 40:
            continue
        gaps = np.abs([distances[4:] - distances[4 - lag : -lag] for lag in (1, 2, 3, 4)])
        leaps = gaps[0] > 5 * max(sigma, MULTIPATH)
        # A radio that glitches also leaps, but by many sizes.
        steady = (
            leaps.mean() > 0.4 and np.quantile(np.abs(np.diff(gaps[0, leaps])), 0.8) < 4 * sigma
        )
        if steady and np.median(gaps[1:, leaps].min(0) / gaps[0, leaps]) < 0.2:
            yield (
                name,
                Finding(
                    "anchor_id_shared",
                    f"two anchors share the id {name!r}, as its ranges leap between "
                    "two distances: give each its own. Until then it is left out",
                    fatal=False,
                ),
            )


def agrees(problem: Problem, fit: Fit, name: str) -> bool:
    """Whether an anchor's ranges fit, though they were left out."""
    slot = problem.anchors.index(name)
    seen = placing.sightings(problem, fit, slot)
    excess = seen[:, 3] - np.linalg.norm(seen[:, :3] - fit.landmarks[slot, :3], axis=1)
    return not len(seen) or bool(np.quantile(np.abs(excess), 0.7) < 2 * MULTIPATH)


def has_moved(problem: Problem, fit: Fit, name: str) -> bool:
    """Whether an anchor's left-out ranges say that it is elsewhere, and not just obstructed."""
    model, slot = problem.model, problem.anchors.index(name)
    batch, own = problem.batch, problem.batch.anchors == name
    agreed = batch.range_links[own & (batch.ranges[:, BLOCKED] == 0)].max(initial=-1)
    cells = average(batch, problem.anchors, model.config["range.sigma"], blocked=True)
    cells.weight[: agreed + 1] = 0
    seen = placing.sightings(problem, fit, slot, cells)
    if len(seen) < LEAST_SIGHTINGS:
        return False
    excess = seen[:, 3] - np.linalg.norm(seen[:, :3] - fit.landmarks[slot, :3], axis=1)
    usual = problem.noise.scatter / np.sqrt(np.median(cells.weight[cells.weight > 0]))
    usual *= 1 + problem.noise.lasting  # the map has taken up as much again of what lasts
    if abs(np.median(excess[-3:])) < 2 * max(usual, MULTIPATH):
        return False
    if np.quantile(excess, 0.3) < -3 * max(usual, MULTIPATH):
        return True  # no reflection shortens a range
    placed = placing.place(model, seen, 1, model.likely_height(fit.calibration[-1]))
    return bool(np.linalg.norm(placed.position - fit.landmarks[slot, :3]) > LEAST_MOVE
                and excess.std() > 2 * max(1.5 * placed.misfit, usual, MULTIPATH / 2)
                and placed.misfit < 2 * usual)


def turned_mount(problem: Problem, fit: Fit) -> Finding | None:
    if "no_slip" not in problem.model.sensors:
        return None
    (yaw,) = fit.calibration[-1, problem.layout["mount_yaw"]]
    if not problem.odometry and starts.forward_speeds(problem, fit).sum() < 0:
        yaw += np.pi  # a vehicle mostly drives forwards
    yaw = (yaw + np.pi) % (2 * np.pi) - np.pi
    if abs(yaw) < 0.4:
        return None
    angles = (np.subtract(problem.model.config["imu.mount_rpy"], [0, 0, np.degrees(yaw)])).round()
    return Finding("imu_turned", f"the vehicle drives {np.degrees(yaw):.0f}° from the body's x "
                   f"axis, so the published heading is off by that: set imu.mount_rpy to "
                   f"{angles.tolist()}", {"imu.mount_rpy": angles.tolist()}, fatal=False)
