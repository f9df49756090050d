"""Anchors as RViz markers: a dot, a label and the region that the anchor lies in."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from ...geometry import quaternion
from ...types import Array, Landmark
from .changes import SMALL_MAP, Changes
from .parts import Fields, pose, xyz

SPHERE, TEXT_VIEW_FACING, DELETE, DELETE_ALL = 2, 9, 2, 3  # constants of visualization_msgs/Marker
NAMESPACES = ("position", "label", "shell", "uncertainty")
COLOURS = {
    "unknown_bearing": (0.9, 0.25, 0.2),
    "unsettled": (1.0, 0.7, 0.1),
    "settled": (0.2, 0.8, 0.3),
}
SIGMAS = 2.8  # encloses 95 % of a Gaussian in three dimensions
DOT_SIZE, LABEL_HEIGHT = 0.25, 0.5
BATCH = 32  # anchors of a large map in one array


class Markers:
    """The arrays that bring a display up to date. No marker outlives its anchor or a reset."""

    def __init__(self) -> None:
        self._changes = Changes(_visible, BATCH)
        # Of the anchors of a large map that have been drawn.
        self._ids: dict[str, int] = defaultdict(count().__next__)

    def arrays(self, header: Fields, landmarks: Sequence[Landmark]) -> Iterator[list[Fields]]:
        present = {mark.anchor for mark in landmarks}
        for batch in self._changes.batches(landmarks):
            if len(landmarks) <= SMALL_MAP:
                self._ids.clear()
                yield landmark_markers(header, batch)
                continue
            markers = [] if self._ids else landmark_markers(header, [])
            for name in self._ids.keys() - present:
                markers += _deletions(header, self._ids.pop(name), NAMESPACES)
            for mark in batch:
                number = self._ids[mark.anchor]
                drawn = _drawn(header, number, mark)
                unused = set(NAMESPACES) - {marker["ns"] for marker in drawn}
                markers += drawn + _deletions(header, number, sorted(unused))
            yield markers


def landmark_markers(header: Fields, landmarks: Sequence[Landmark]) -> list[Fields]:
    """An array that replaces all earlier ones."""
    markers: list[Fields] = [{"header": header, "action": DELETE_ALL}]
    for number, landmark in enumerate(landmarks):
        markers += _drawn(header, number, landmark)
    return markers


def _visible(landmark: Landmark) -> object:
    """A change of less than a centimetre cannot be seen."""
    spread = 0.0 if landmark.covariance is None else abs(landmark.covariance.trace()) ** 0.5
    return landmark.state, [round(value, 2) for value in (*landmark.position.tolist(), spread)]


def _deletions(header: Fields, number: int, namespaces: Iterable[str]) -> list[Fields]:
    return [{"header": header, "ns": name, "id": number, "action": DELETE} for name in namespaces]


def _drawn(header: Fields, number: int, landmark: Landmark) -> list[Fields]:
    return [{"header": header, "id": number, **marker,
             "color": dict(zip("rgba", (*COLOURS[landmark.state], alpha), strict=True))}
            for marker, alpha in _shapes(landmark)]


def _shapes(landmark: Landmark) -> Iterable[tuple[Fields, float]]:
    yield _sphere("position", pose(landmark.position), [DOT_SIZE] * 3), 1.0
    yield {
        "ns": "label", "type": TEXT_VIEW_FACING, "text": landmark.anchor,
        "pose": pose(landmark.position + (0, 0, LABEL_HEIGHT)), "scale": xyz([LABEL_HEIGHT] * 3),
    }, 1.0
    if landmark.shell is not None:
        centre, radius = landmark.shell
        yield _sphere("shell", pose(centre), [2 * radius] * 3), 0.06
    elif landmark.covariance is not None:
        yield _ellipsoid(landmark.position, landmark.covariance), 0.35


def _sphere(namespace: str, placement: Fields, diameters: Iterable[float]) -> Fields:
    # RViz rejects a scale of zero.
    scale = xyz(max(diameter, 1e-3) for diameter in diameters)
    return {"ns": namespace, "type": SPHERE, "pose": placement, "scale": scale}


def _ellipsoid(centre: Array, covariance: Array) -> Fields:
    variances, axes = np.linalg.eigh(covariance)
    orientation = quaternion.from_rows((axes * np.sign(np.linalg.det(axes))).tolist())
    return _sphere("uncertainty", pose(centre, orientation),
                   2 * SIGMAS * np.sqrt(variances.clip(0)))
