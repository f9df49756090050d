"""Vehicle motion for the simulator: a pattern over the ground, then the way a vehicle follows it.

Every motion ends up as one quintic spline of x, y, z, yaw, pitch and roll. Its derivatives are
exact, so the simulated sensors agree with the truth at any sample rate.
"""

from collections.abc import Callable, Iterator
from itertools import count, cycle
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from ...types import Array

GRAVITY = 9.81
VEHICLES = ("aerial", "ground", "wheeled")
STEP = 0.2  # s between the spline's control points
DEGREE = 5
MARGIN = (DEGREE + 1) // 2  # control points on each side that shape an instant
SPEED_UP = 6.0  # s from rest to the pattern's own pace
LEAD_IN = 20.0  # s of motion that come before a recording that starts in motion


class Space(NamedTuple):
    """The room that a pattern has, and its source of chance."""

    reach: float  # m from the centre
    speed: float  # m/s, typical
    rng: np.random.Generator


# Gives x and y in metres, and the height as a share of the cruising height, at each time.
Pattern = Callable[[Array, Space], Array]


def waves(t: Array, rng: np.random.Generator, rate: float, columns: int) -> Array:
    """Smooth random signals within ±1, mostly at about `rate` rad/s."""
    rates = rate * rng.uniform(0.7, 1.3, (columns, 3)) * [1.0, 2.1, 3.4]
    phases = rng.uniform(0, 2 * np.pi, (columns, 3))
    return np.sin(t[:, None, None] * rates + phases) @ [0.72, 0.2, 0.08]


def smooth_step(u: Array) -> Array:
    """From 0 to 1 with no jump in the first two derivatives."""
    u = u.clip(0, 1)
    return u**3 * (10 + u * (6 * u - 15))


def _visit(t: Array, stops: Iterator[Array], speed: float, pause: float) -> Array:
    """Go from stop to stop in straight lines, halting at each."""
    here, clock = next(stops), 0.0
    path = np.tile(here, (len(t), 1))
    while clock < t[-1]:
        there = next(stops)
        duration = 2 + np.linalg.norm((there - here)[:2]) / speed
        first = np.searchsorted(t, clock)
        path[first:] = here + np.outer(smooth_step((t[first:] - clock) / duration), there - here)
        here, clock = there, clock + float(duration) + pause
    return path


def _wander(t: Array, space: Space) -> Array:
    flat = space.reach * waves(t, space.rng, space.speed / space.reach, 2)
    return np.column_stack([flat, 1 + 0.3 * waves(t, space.rng, 0.25, 1)])


def _carried(t: Array, space: Space) -> Array:
    flat = space.reach * waves(t, space.rng, min(space.speed, 1.2) / space.reach, 2)
    return np.column_stack([flat, 1 + 0.5 * waves(t, space.rng, 0.8, 1)])


def _orbit(t: Array, space: Space) -> Array:
    radius = space.reach * space.rng.uniform(0.6, 0.9)
    angle = space.rng.uniform(0, 2 * np.pi) + t * space.speed / radius
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.ones_like(t)])


def _lawnmower(t: Array, space: Space) -> Array:
    lanes = np.linspace(-space.reach, space.reach, 5)
    corners = [np.array([end * (-1) ** lane * space.reach, y, 1])
               for lane, y in enumerate(lanes) for end in (-1, 1)]
    return _visit(t, cycle(corners), space.speed, pause=0)


def _waypoints(t: Array, space: Space) -> Array:
    low, high = [-space.reach, -space.reach, 0.5], [space.reach, space.reach, 1.3]
    return _visit(t, (space.rng.uniform(low, high) for _ in count()), space.speed, pause=4)


def _line(t: Array, space: Space) -> Array:
    return _visit(t, cycle(np.array([[-space.reach, 0, 1], [space.reach, 0, 1]])), space.speed, 0)


def _hover(t: Array, space: Space) -> Array:
    return [0, 0, 1] + waves(t, space.rng, 0.5, 3) * [0.05, 0.05, 0.005]


PATTERNS: dict[str, Pattern] = {
    "wander": _wander, "lawnmower": _lawnmower, "orbit": _orbit, "waypoints": _waypoints,
    "carried": _carried, "line": _line, "hover": _hover,
}


def _heading(path: Array) -> Array:
    """The direction of travel, turning smoothly through the halts."""
    dx, dy = np.gradient(path[:, :2], axis=0).T
    moving = np.flatnonzero(np.hypot(dx, dy) > 0.1 * STEP)
    if not len(moving):
        return np.zeros(len(path))
    angle = np.interp(np.arange(len(path)), moving, np.unwrap(np.arctan2(dy, dx)[moving]))
    return gaussian_filter1d(angle, 0.8 / STEP, mode="nearest")


def pitch_and_roll(up: Array, yaw: Array) -> Array:
    """The tilt that puts the body's z axis along `up`."""
    forward = up[:, 0] * np.cos(yaw) + up[:, 1] * np.sin(yaw)
    left = up[:, 1] * np.cos(yaw) - up[:, 0] * np.sin(yaw)
    return np.column_stack([np.arctan2(forward, up[:, 2]),
                            np.arctan2(-left, np.hypot(forward, up[:, 2]))])


def lean(pose: Array, step: float) -> Array:
    """The pitch and roll with which a multirotor leans into its acceleration."""
    acceleration = np.pad(np.diff(pose[:, :3], 2, axis=0), ((1, 1), (0, 0)), "edge") / step**2
    return pitch_and_roll(acceleration + [0, 0, GRAVITY], pose[:, 3])


def attitude_of(pose: Array) -> Rotation:
    """As `Rotation.from_euler("ZYX", ...)`, which is many times slower."""
    (cy, cp, cr), (sy, sp, sr) = np.cos(pose[:, 3:].T / 2), np.sin(pose[:, 3:].T / 2)
    return Rotation.from_quat(np.column_stack([
        cy * cp * sr - sy * sp * cr, cy * sp * cr + sy * cp * sr,
        sy * cp * cr - cy * sp * sr, cy * cp * cr + sy * sp * sr]))


def spline_times(seconds: float, step: float) -> tuple[Array, Array]:
    """The knots of a motion's spline, and the times of its control points."""
    knots = step * np.arange(-2 * MARGIN, np.ceil(seconds / step) + 2 * MARGIN + 3)
    return knots, knots[MARGIN:-MARGIN]


def _terrain(flat: Array) -> tuple[Array, Array]:
    """Height and normal of a field with one low swell running across it."""
    wave_vector, amplitude = np.array([0.16, 0.11]), 0.12
    phase = flat @ wave_vector
    slope = amplitude * np.outer(np.cos(phase), wave_vector)
    return 0.3 + amplitude * np.sin(phase), np.column_stack([-slope, np.ones(len(flat))])


def make_motion(vehicle: str, pattern: str, size: float, seconds: float, rest: float,
                rng: np.random.Generator) -> BSpline:
    """A spline from time to x, y, z, yaw, pitch and roll, in a square field `size` wide."""
    knots, t = spline_times(seconds, STEP)
    pace = smooth_step((t - (rest + (MARGIN + 1) * STEP if rest else -LEAD_IN)) / SPEED_UP)
    progress = STEP * np.cumsum(pace) + (0 if rest else LEAD_IN)

    # The pattern runs on its own clock, which stands still while the vehicle rests.
    clock = np.arange(0, seconds + LEAD_IN + 10, STEP)
    speed = np.sqrt(size) * (0.4 if vehicle == "aerial" else 0.25)
    swing = waves(clock, rng, 0.15, 1)[:, 0] * 2 + rng.uniform(-np.pi, np.pi)
    wobble = waves(clock, rng, 0.9, 2) * 0.4
    plan = PATTERNS[pattern](clock, Space(0.4 * size, speed, rng))
    facing = _heading(plan) if vehicle == "ground" else swing
    pose = CubicSpline(clock, np.column_stack([plan, facing, wobble]))(progress)

    if vehicle == "ground":
        pose[:, 2], up = _terrain(pose[:, :2])
        pose[:, 4:] = pitch_and_roll(up, pose[:, 3])
    elif pattern == "carried":
        pose[:, 2] *= 1.2
    else:  # a multirotor takes off
        pose[:, 2] = 0.1 + pose[:, 2] * pace * np.clip(size / 5, 1.2, 10)
        pose[:, 4:] = lean(pose, STEP)
    return BSpline(knots, pose, DEGREE)
