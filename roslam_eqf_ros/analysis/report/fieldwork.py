"""What to do on site after a run: which distances to check with a tape, and where to go next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...merging.gaussian_map import GaussianMap
from ...types import Array, Landmark

TAPE = 30.0  # m
MAX_CHECKS = 8
MAX_VISITS = 16
NEAREST = 1.0  # m; nobody is sent closer to an anchor, as seen from above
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


def next_visits(landmarks: Sequence[Landmark], path: Array) -> dict[str, Array]:
    """For each anchor that is not settled, the place from which a range would say most that the
    path has not. None is farther from the path than the anchor, which may hang on a wall."""
    visits = {}
    vague = [mark for mark in landmarks if not mark.mapped] if len(path) else []
    for mark in vague[:MAX_VISITS]:
        ways = path[:, :2] - mark.position[:2]
        distances = np.linalg.norm(ways, axis=1).clip(NEAREST)
        closest = distances.min()
        # Far parts of the path count for less, as they may not have heard the anchor at all.
        bearings = ways * (closest / distances**2)[:, None]
        unknown = np.linalg.inv(bearings.T @ bearings + 1e-6 * np.eye(2))
        places = mark.position[:2] + max(closest / 2, NEAREST) * _RING
        detours = np.linalg.norm(places[:, None] - path[:, :2], axis=2).min(1)
        gains = ((_RING @ unknown) * _RING).sum(1) * (detours <= max(closest, detours.min()))
        visits[mark.anchor] = np.append(places[gains.argmax()], path[distances.argmin(), 2])
    return visits
