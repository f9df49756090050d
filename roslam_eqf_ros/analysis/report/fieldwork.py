"""What to do on site after a run: which distances to check with a tape, and where to go next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...merging.gaussian_map import GaussianMap
from ...types import Array, Landmark
from .history import Saved, sample_of
from .timeline import find_gaps

TAPE = 30.0  # m
MAX_CHECKS = 8
NEAREST = 1.0  # m; an anchor that is nearer to the path counts as this far
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_RING = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Check(NamedTuple):
    one: str
    other: str
    distance: float
    sigma: float


def tape_checks(landmarks: Sequence[Landmark], survey_sigma: float) -> list[Check]:
    """From anchors spread over the site, each to the farthest that a tape reaches, since a long
    distance shows an error of scale best. With none in reach, to the nearest."""
    settled = GaussianMap.of(landmarks, survey_sigma)
    points, count = settled.points, len(settled.names)
    pairs: list[tuple[int, int]] = []
    from_starts = np.full(count, np.inf)
    for _ in range(min(count, MAX_CHECKS)):
        one = int(from_starts.argmax())
        distances = np.linalg.norm(points - points[one], axis=1)
        from_starts = np.minimum(from_starts, distances)
        ranked = np.argsort(-np.where(distances <= TAPE, distances, -distances)).tolist()
        new = (other for other in ranked
               if distances[other] and (one, other) not in pairs and (other, one) not in pairs)
        if (other := next(new, None)) is not None:
            pairs.append((one, other))
    return [Check(settled.names[one], settled.names[other], *settled.distance(one, other))
            for one, other in sorted(map(sorted, pairs))]


def next_visits(landmarks: Sequence[Landmark], path: Array, heard: Saved) -> dict[str, Array]:
    """Where to go for some anchors that are not settled. `path` has rows of t, x, y, z."""
    vague = {mark.anchor: mark for mark in landmarks if not mark.mapped and len(path)}
    return {name: _best_view(vague[name].position, path[:, 1:], _hears(path[:, 0], heard.get(name)))
            for name in sample_of(vague)}


def _hears(times: Array, presence: Saved | None) -> Array:
    """Whether the anchor was in range at each time; always, if that is not known."""
    hears = np.zeros(len(times), bool)
    if presence:
        hears = (presence["span"][0] <= times) & (times <= presence["span"][1])
        for start, length in find_gaps(presence, 1.0):
            hears &= (times <= start) | (start + length <= times)
    return hears if hears.any() else ~hears


def _best_view(guess: Array, path: Array, hears: Array) -> Array:
    """The place from which a range would say most that the path has not. It is no farther from the
    path than the anchor is, which may hang on a wall."""
    distances = np.linalg.norm(path - guess, axis=1).clip(NEAREST)
    closest, nearest = distances[hears].min(), path[hears][distances[hears].argmin()]
    centre = guess[:2]
    if distances.min() < closest / 2:  # unheard from so near, it is on the path's other side
        centre = 2 * nearest[:2] - centre
    ways = path[hears, :2] - centre
    unknown = np.linalg.inv((ways.T / distances[hears] ** 2) @ ways + 1e-6 * np.eye(2))
    places = centre + closest / 2 * _RING
    detours = np.linalg.norm(places[:, None] - path[:, :2], axis=2).min(1)
    gains = ((_RING @ unknown) * _RING).sum(1) * (detours <= max(closest, detours.min()))
    return np.append(places[gains.argmax()], nearest[2])
