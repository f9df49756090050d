"""Working sites: where the anchors and walls are, and the route that a vehicle takes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, cycle, islice, product
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...types import Array


class Site(NamedTuple):
    route: Iterator[Array]  # waypoints without end; a ground vehicle ignores their heights
    anchors: Array | None = None  # None leaves them to the scenario
    walls: Sequence[tuple[int, float, float]] = ()  # axis, place on it, m that it adds to a range


def roam(low: Sequence[float], high: Sequence[float], rng: Generator) -> Iterator[Array]:
    """Waypoints in a box. Of a few candidates each, it takes a long leg without a hairpin."""
    here, heading = rng.uniform(low, high), np.zeros(2)
    long_enough = 0.3 * np.hypot(*np.subtract(high, low)[:2])
    while True:
        yield here
        candidates = rng.uniform(low, high, (30, 3))
        legs = (candidates - here)[:, :2]
        lengths = np.hypot(*legs.T)
        cosines = legs @ heading / lengths
        best = np.minimum(lengths / long_enough, (cosines + 1) / 0.5).clip(max=1).argmax()
        here, heading = candidates[best], legs[best] / lengths[best]


def _laps(points: Sequence[Sequence[float]] | Array, height: float = 0.0) -> Iterator[Array]:
    return cycle(np.column_stack([points, np.full(len(points), height)]))


def _lanes(xs: Array, near: float, far: float) -> list[tuple[float, float]]:
    return [(x, y) for lane, x in enumerate(xs) for y in (near, far)[::(-1) ** lane]]


def _lattice(xs: Sequence[float] | Array, ys: Sequence[float] | Array, height: float,
             scatter: float, rng: Generator) -> Array:
    spread = np.array([scatter, scatter, 0.3])
    return rng.uniform(-spread, spread, (len(xs) * len(ys), 3)) + list(product(xs, ys, [height]))


# Each takes the scenario's size, the site's chance and the visit's.
def _yard(size: float, fixed: Generator, rng: Generator) -> Site:
    half = 0.4 * size
    return Site(roam([-half, -half, 0.07 * size], [half, half, 0.27 * size], rng))


def _room(size: float, fixed: Generator, rng: Generator) -> Site:
    return Site(roam([-4, -3, 0.6], [4, 3, 2], rng), _lattice([-5, 5], [-4, 4], 2.2, 0.3, fixed))


def _one_wall(size: float, fixed: Generator, rng: Generator) -> Site:
    """The room, with its anchors in a line."""
    anchors = _lattice(np.linspace(-5, 5, 4), [-4], 2.2, 0.02, fixed)
    anchors[:, 2] = 2.2
    return _room(size, fixed, rng)._replace(anchors=anchors)


def _hall(size: float, fixed: Generator, rng: Generator) -> Site:
    """A room to fly in, with anchors high and low."""
    anchors = _lattice([-5, 0, 5], [-4, 4], 0, 0.25, fixed)
    anchors[:, 2] += [2.7, 0.6, 1.5, 2.2, 0.5, 2.7]
    return Site(roam([-3.8, -3, 0.7], [3.8, 3, 2.3], rng), anchors)


def _offices(size: float, fixed: Generator, rng: Generator) -> Site:
    """Four rooms on each side of a corridor, with a loop through each."""
    route: list[tuple[float, float]] = []
    for x, side in rng.permutation(list(product([3.75, 11.25, 18.75, 26.25], [-1, 1]))):
        route += [(x - 2, 0.5 * side), (x - 2, 6.3 * side), (x + 2, 6.3 * side),
                  (x + 2, 0.6 * side)]
    walls = [(axis, place, fixed.uniform(0.1, 0.4))
             for axis, place in ((0, 7.5), (0, 15), (0, 22.5), (1, -1.5), (1, 1.5))]
    return Site(_laps(route), _lattice([2, 11, 19, 28], [-7, 0, 7], 2.5, 0.9, fixed), walls)


def _warehouse(size: float, fixed: Generator, rng: Generator) -> Site:
    """Up and down eight aisles, back along the wall, and across the middle."""
    route = [*_lanes(np.linspace(5, 100, 8), 4, 56), (100, 0), (0, 0), (0, 32), (104, 32),
             (104, -3), (5, -3)]
    return Site(_laps(route), _lattice(15 * np.arange(8), 15 * np.arange(5), 6, 2, fixed))


def _aisle(size: float, fixed: Generator, rng: Generator) -> Site:
    """The warehouse, from somewhere along one of its inner aisles."""
    site = _warehouse(size, fixed, rng)
    route = islice(site.route, 2 * int(rng.integers(1, 7)), None)
    entry, end = next(route), next(route)
    return site._replace(route=chain([entry + rng.uniform(0.2, 0.7) * (end - entry), end], route))


def _tunnel(size: float, fixed: Generator, rng: Generator) -> Site:
    along = np.linspace(0, 240, 17)
    route = np.column_stack([np.r_[along, along[::-1]],
                             np.repeat([-1.4, 1.4], 17) + rng.uniform(-0.4, 0.4, 34)])
    anchors = _lattice(np.linspace(-6, 246, 15), [0], 2.6, 2, fixed)
    anchors[:, 1] = np.resize([3, -3], 15)
    return Site(_laps(route), anchors)


def _campus(size: float, fixed: Generator, rng: Generator) -> Site:
    lines = 20.0 * np.arange(19)
    route = [*_lanes(np.arange(-10.0, 371, 20), -4, 364), (370, -13), (-10, -13)]
    return Site(_laps(route), _lattice(lines, lines, 5, 3, fixed))


def _depot(size: float, fixed: Generator, rng: Generator) -> Site:
    route = [*_lanes(np.linspace(4, 56, 4), 3, 27), (56, -1), (4, -1)]
    return Site(_laps(route), _lattice(15 * np.arange(5), 15 * np.arange(3), 5, 2, fixed))


def _survey(size: float, fixed: Generator, rng: Generator) -> Site:
    """Legs at one height, along and then across."""
    half = 0.4 * size
    legs = np.array(_lanes(np.linspace(-half, half, 6), -half, half))
    return Site(_laps(np.vstack([legs, legs[1:-1, ::-1] * [-1, 1]]), 6))


def _pad(size: float, fixed: Generator, rng: Generator) -> Site:
    return Site(_laps(rng.uniform(-4, 1, 2) + [(0, 0), (3, 0), (3, 3), (0, 3)], 4))


def _country(size: float, fixed: Generator, rng: Generator) -> Site:
    """A circuit of some 1.2 km over anchors about 22 m apart, on poles of any height."""
    anchors = _lattice(22 * np.arange(12), 22 * np.arange(7), 0, 8, fixed)
    anchors[:, 2] = fixed.uniform(0.5, 5, len(anchors))
    corners = np.array(_lanes(np.linspace(15, 117, 4), 15, 227))[:, ::-1]
    stops = np.linspace(corners, np.roll(corners, -1, axis=0), 6, endpoint=False, axis=1)
    flat = stops.reshape(-1, 2) + rng.uniform(-9, 9, (48, 2))
    return Site(cycle(np.column_stack([flat, rng.uniform(7, 14, 48)])), anchors)


SITES: dict[str, Callable[[float, Generator, Generator], Site]] = {
    "yard": _yard, "room": _room, "hall": _hall, "offices": _offices, "warehouse": _warehouse,
    "tunnel": _tunnel, "campus": _campus, "depot": _depot, "survey": _survey, "pad": _pad,
    "country": _country, "one_wall": _one_wall, "aisle": _aisle,
}
