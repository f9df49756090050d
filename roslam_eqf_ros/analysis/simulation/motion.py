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

from ...types import Array

GRAVITY = 9.81
VEHICLES = ("aerial", "ground")
STEP = 0.2  # s between the spline's control points
DEGREE = 5
MARGIN = (DEGREE + 1) // 2  # control points on each side that shape an instant
SPEED_UP = 6.0  # s from rest to the pattern's own pace
LEAD_IN = 20.0  # s of motion that come before a recording that starts in motion


class Site(NamedTuple):
    """The room that a pattern has, and its source of chance."""

    reach: float  # m from the centre
    speed: float  # m/s, typical
    rng: np.random.Generator


# Gives x and y in metres, and the height as a share of the cruising height, at each time.
Pattern = Callable[[Array, Site], Array]


def _waves(t: Array, rng: np.random.Generator, rate: float, columns: int) -> Array:
    """Smooth random signals within ±1, mostly at about `rate` rad/s."""
    rates = rate * rng.uniform(0.7, 1.3, (columns, 3)) * [1.0, 2.1, 3.4]
    phases = rng.uniform(0, 2 * np.pi, (columns, 3))
    return np.sin(t[:, None, None] * rates + phases) @ [0.72, 0.2, 0.08]


def _smooth_step(u: Array) -> Array:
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
        path[first:] = here + np.outer(_smooth_step((t[first:] - clock) / duration), there - here)
        here, clock = there, clock + float(duration) + pause
    return path


def _wander(t: Array, site: Site) -> Array:
    flat = site.reach * _waves(t, site.rng, site.speed / site.reach, 2)
    return np.column_stack([flat, 1 + 0.3 * _waves(t, site.rng, 0.25, 1)])


def _carried(t: Array, site: Site) -> Array:
    flat = site.reach * _waves(t, site.rng, min(site.speed, 1.2) / site.reach, 2)
    return np.column_stack([flat, 1 + 0.5 * _waves(t, site.rng, 0.8, 1)])


def _orbit(t: Array, site: Site) -> Array:
    radius = site.reach * site.rng.uniform(0.6, 0.9)
    angle = site.rng.uniform(0, 2 * np.pi) + t * site.speed / radius
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.ones_like(t)])


def _lawnmower(t: Array, site: Site) -> Array:
    lanes = np.linspace(-site.reach, site.reach, 5)
    corners = [np.array([end * (-1) ** lane * site.reach, y, 1])
               for lane, y in enumerate(lanes) for end in (-1, 1)]
    return _visit(t, cycle(corners), site.speed, pause=0)


def _waypoints(t: Array, site: Site) -> Array:
    low, high = [-site.reach, -site.reach, 0.5], [site.reach, site.reach, 1.3]
    return _visit(t, (site.rng.uniform(low, high) for _ in count()), site.speed, pause=4)


def _line(t: Array, site: Site) -> Array:
    return _visit(t, cycle(np.array([[-site.reach, 0, 1], [site.reach, 0, 1]])), site.speed, 0)


def _hover(t: Array, site: Site) -> Array:
    return [0, 0, 1] + _waves(t, site.rng, 0.5, 3) * [0.05, 0.05, 0.005]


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


def _pitch_and_roll(up: Array, yaw: Array) -> Array:
    """The tilt that puts the body's z axis along `up`."""
    forward = up[:, 0] * np.cos(yaw) + up[:, 1] * np.sin(yaw)
    left = up[:, 1] * np.cos(yaw) - up[:, 0] * np.sin(yaw)
    return np.column_stack([np.arctan2(forward, up[:, 2]),
                            np.arctan2(-left, np.hypot(forward, up[:, 2]))])


def _terrain(flat: Array) -> tuple[Array, Array]:
    """Height and normal of a field with one low swell running across it."""
    wave_vector, amplitude = np.array([0.16, 0.11]), 0.12
    phase = flat @ wave_vector
    slope = amplitude * np.outer(np.cos(phase), wave_vector)
    return 0.3 + amplitude * np.sin(phase), np.column_stack([-slope, np.ones(len(flat))])


def make_motion(vehicle: str, pattern: str, size: float, seconds: float, rest: float,
                rng: np.random.Generator) -> BSpline:
    """A spline from time to x, y, z, yaw, pitch and roll, in a square field `size` wide."""
    knots = STEP * np.arange(-2 * MARGIN, np.ceil(seconds / STEP) + 2 * MARGIN + 3)
    t = knots[MARGIN:-MARGIN]
    pace = _smooth_step((t - (rest + (MARGIN + 1) * STEP if rest else -LEAD_IN)) / SPEED_UP)
    progress = STEP * np.cumsum(pace) + (0 if rest else LEAD_IN)

    # The pattern runs on its own clock, which stands still while the vehicle rests.
    clock = np.arange(0, seconds + LEAD_IN + 10, STEP)
    speed = np.sqrt(size) * (0.4 if vehicle == "aerial" else 0.25)
    swing = _waves(clock, rng, 0.15, 1)[:, 0] * 2 + rng.uniform(-np.pi, np.pi)
    wobble = _waves(clock, rng, 0.9, 2) * 0.4
    plan = PATTERNS[pattern](clock, Site(0.4 * size, speed, rng))
    facing = _heading(plan) if vehicle == "ground" else swing
    pose = CubicSpline(clock, np.column_stack([plan, facing, wobble]))(progress)

    if vehicle == "ground":
        pose[:, 2], up = _terrain(pose[:, :2])
        pose[:, 4:] = _pitch_and_roll(up, pose[:, 3])
    elif pattern == "carried":
        pose[:, 2] *= 1.2
    else:  # a multirotor takes off, and leans into its acceleration
        pose[:, 2] = 0.1 + pose[:, 2] * pace * np.clip(size / 5, 1.2, 10)
        acceleration = np.pad(np.diff(pose[:, :3], 2, axis=0), ((1, 1), (0, 0)), "edge") / STEP**2
        pose[:, 4:] = _pitch_and_roll(acceleration + [0, 0, GRAVITY], pose[:, 3])
    return BSpline(knots, pose, DEGREE)
