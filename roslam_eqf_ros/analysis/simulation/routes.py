"""Motion along a route of waypoints, on wheels or in the air.

The route is first laid out on its own clock. Rest, stops and reversing then only change how fast
that clock runs, and which way, so none of them makes a wheel slide sideways.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.ndimage import gaussian_filter1d

from ...types import Array
from .motion import DEGREE, attitude_of, lean, pitch_and_roll, smooth_step, spline_times, waves
from .scenario import Scenario

STEP = 0.05  # s
TURN_RATE = 0.7  # rad/s, at most
SIDE_ACCELERATION = 1.2  # m/s², at most
CLIMB_RATE = 1.0  # m/s, at the take-off
SWELL = 25.0  # m from one rise of the ground to the next
AXLE_HEIGHT = 0.3  # m


def _pace(t: Array, scenario: Scenario, rng: np.random.Generator) -> Array:
    """How fast the route's clock runs."""
    pace = 1 + 0.15 * waves(t, rng, 0.2, 1)[:, 0]
    for per_minute, value in ((scenario.stops, 0.0), (scenario.reversals, -0.6)):
        slots = np.arange(np.ceil(per_minute * t[-1] / 60))
        for at, length in rng.uniform([0, 4], [1, 10], (len(slots), 2)) + np.outer(slots, [1, 0]):
            begin = scenario.rest + 10 + 60 * at / per_minute
            pace[slice(*np.searchsorted(t, [begin, begin + length]))] = value
    pace = gaussian_filter1d(pace, 0.7 / STEP, mode="nearest", truncate=6)
    return pace * smooth_step((t - scenario.rest - 4 * STEP) / 3) if scenario.rest else pace


def _pieces(route: Iterator[Array], speed: float, ackermann: bool, halt: float,
            rng: np.random.Generator) -> Iterator[tuple[float, float, float]]:
    """The time, distance and turn of each straight, arc, halt and turn on the spot."""
    points = (complex(*point[:2]) for point in route)
    before, corner, cut = next(points), next(points), 0.0
    for after in points:
        leg, following = corner - before, after - corner
        turn = float(np.angle(following / leg))
        pivots = not ackermann and abs(turn) > 1 and rng.random() < 0.4
        slant = max(np.tan(abs(turn) / 2), 1e-9)
        radius = min((0.8 if ackermann else 0.3) + 0.5 * speed,
                     0.49 * min(abs(leg), abs(following)) / slant) * (not pivots)
        straight, cut = abs(leg) - cut - radius * slant, radius * slant
        yield straight / speed, straight, 0.0
        rate = min(TURN_RATE, speed / radius, (SIDE_ACCELERATION / radius) ** 0.5) if radius \
            else TURN_RATE
        halts = [(halt, 0.0, 0.0)] * pivots
        yield from (*halts, (abs(turn) / rate + 1e-6, radius * abs(turn), turn), *halts)
        before, corner = corner, after


def _drive(clock: Array, route: Iterator[Array], speed: float, ackermann: bool,
           rng: np.random.Generator) -> Array:
    """x, y and yaw of the middle of the axle."""
    first, second, blur = next(route), next(route), 0.3 + 0.12 * speed
    pieces, total = [(0.0, 0.0, float(np.arctan2(*(second - first)[1::-1])))], 0.0
    for piece in _pieces(chain([first, second], route), speed, ackermann, 4 * blur, rng):
        pieces.append(piece)
        if (total := total + piece[0]) > clock[-1]:
            break
    times, distances, turns = np.array(pieces).T
    ends, yaws = times.cumsum(), turns.cumsum()

    def chord(distance: Array, turn: Array, yaw: Array) -> Array:
        return distance * np.sinc(turn / (2 * np.pi)) * np.exp(1j * (yaw + turn / 2))

    places = complex(*first[:2]) + chord(distances, turns, yaws - turns).cumsum()
    now = np.searchsorted(ends, clock).clip(1)
    done = ((clock - ends[now - 1]) / times[now]).clip(0)
    place = places[now - 1] + chord(done * distances[now], done * turns[now], yaws[now - 1])
    # Blurred with the speed as its weight, the heading stays that of the blurred path.
    weight = np.where(distances[now] > 0, distances[now] / times[now], speed)
    heading = weight * np.exp(1j * (yaws[now - 1] + done * turns[now]))
    place, heading = gaussian_filter1d([place, heading], blur / STEP, mode="nearest", truncate=6)
    return np.column_stack([place.real, place.imag, np.unwrap(np.angle(heading))])


def _fly(clock: Array, route: Iterator[Array], speed: float) -> Array:
    """x, y and z, from the ground below the first waypoint."""
    first = next(route)
    points, times = [np.array([*first[:2], 0.1]), first], [0.0, first[2] / CLIMB_RATE]
    while times[-1] < clock[-1]:
        points.append(next(route))
        times.append(times[-1] + np.linalg.norm(points[-1] - points[-2]) / speed)
    path = np.column_stack([np.interp(clock, times, axis) for axis in np.transpose(points)])
    return gaussian_filter1d(path, (0.4 + 0.15 * speed) / STEP, axis=0, mode="nearest", truncate=6)


def follow(route: Iterator[Array], scenario: Scenario, rng: np.random.Generator) -> BSpline:
    """A spline from time to the IMU's x, y and z, and the body's yaw, pitch and roll."""
    flies = scenario.vehicle == "aerial"
    drawn = rng.uniform(1.5, 3) if flies else 0.25 * 6 ** rng.random()
    speed, downhill = scenario.speed or drawn, np.exp(1j * rng.uniform(0, 2 * np.pi))
    knots, t = spline_times(scenario.seconds, STEP)
    progress = STEP * np.cumsum(_pace(t, scenario, rng)) + (-1 if scenario.rest else 20)
    clock = np.arange(progress.min() - 5, progress.max() + 10, STEP)
    pose = np.zeros((len(t), 6))
    if flies:
        yaw = rng.uniform(-np.pi, np.pi) + 0.5 * waves(clock, rng, 0.1, 1)
        pose[:, :4] = CubicSpline(clock, np.hstack([_fly(clock, route, speed), yaw]))(progress)
        pose[:, 4:] = lean(pose, STEP)
    else:
        plan = _drive(clock, route, speed, scenario.steering == "ackermann", rng)
        pose[:, [0, 1, 3]] = CubicSpline(clock, plan)(progress)
        across = np.array([downhill.real, downhill.imag])
        phase = 2 * np.pi / SWELL * pose[:, :2] @ across
        pose[:, 2] = AXLE_HEIGHT + scenario.slope * SWELL / (2 * np.pi) * np.sin(phase)
        up = np.column_stack([-scenario.slope * np.outer(np.cos(phase), across), np.ones(len(t))])
        pose[:, 4:] = pitch_and_roll(up, pose[:, 3])
        pose[:, :3] += attitude_of(pose).apply(np.array(scenario.mount_position))
    return BSpline(knots, pose, DEGREE)
