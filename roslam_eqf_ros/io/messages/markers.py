"""Anchors as RViz markers: a dot, a label and the region that the anchor lies in."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from ...types import Array, Landmark
from .parts import Fields, pose, xyz

SPHERE, TEXT_VIEW_FACING, DELETE_ALL = 2, 9, 3  # constants of visualization_msgs/Marker
COLOURS = {
    "unknown_bearing": (0.9, 0.25, 0.2),
    "unsettled": (1.0, 0.7, 0.1),
    "settled": (0.2, 0.8, 0.3),
}
SIGMAS = 2.8  # encloses 95 % of a Gaussian in three dimensions
DOT_SIZE, LABEL_HEIGHT = 0.25, 0.5


def landmark_markers(header: Fields, landmarks: Sequence[Landmark]) -> list[Fields]:
    """Each array replaces the last, so no marker outlives its anchor or a reset."""
    markers: list[Fields] = [{"header": header, "action": DELETE_ALL}]
    for index, landmark in enumerate(landmarks):
        for marker, alpha in _shapes(landmark):
            colour = dict(zip("rgba", (*COLOURS[landmark.state], alpha), strict=True))
            markers.append({"header": header, "id": index, "color": colour, **marker})
    return markers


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
    orientation = Rotation.from_matrix(axes * np.sign(np.linalg.det(axes))).as_quat()
    return _sphere("uncertainty", pose(centre, orientation),
                   2 * SIGMAS * np.sqrt(variances.clip(0)))
