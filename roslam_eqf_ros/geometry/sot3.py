"""Scaled rotations as 3x3 matrices c·R, and the log-polar chart about e₃. All take batches."""

import numpy as np

from . import Array, so3

E3 = np.array([0.0, 0.0, 1.0])
CHART_DIFFERENTIAL = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])


def exp(rotation: Array, log_scale: Array) -> Array:
    return np.exp(log_scale)[..., None, None] * so3.exp(rotation)


def scale(element: Array) -> Array:
    return np.linalg.norm(element[..., 0], axis=-1)


def inverse(element: Array) -> Array:
    return element.swapaxes(-1, -2) / scale(element)[..., None, None] ** 2


def generator(point: Array, velocity: Array) -> tuple[Array, Array]:
    """The least rotation rate, and the log-scale rate, that move `point` at `velocity`."""
    square = (point * point).sum(-1)
    turn = so3.rotate(so3.skew(point), velocity) / square[..., None]
    return turn, (point * velocity).sum(-1) / square


def chart(point: Array) -> Array:
    """Two angles from e₃, and minus the log of the distance."""
    x, y, z = np.moveaxis(point, -1, 0)
    heading, angle = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
    log_distance = np.log(np.linalg.norm(point, axis=-1))
    return np.stack([angle * np.sin(heading), -angle * np.cos(heading), -log_distance], -1)


def from_chart(coordinates: Array) -> Array:
    """The element Q whose inverse takes e₃ to the point with these coordinates."""
    return exp(coordinates * [1.0, 1.0, 0.0], coordinates[..., 2])


def chart_inverse(coordinates: Array) -> Array:
    return inverse(from_chart(coordinates)) @ E3
