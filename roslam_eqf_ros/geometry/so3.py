"""Rotations as 3x3 matrices. Functions take any leading batch axes unless they say otherwise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import Array

IDENTITY, _ONES = np.eye(3), np.ones(3)
_GENERATORS = np.cross(IDENTITY[None], IDENTITY[:, None]).reshape(3, 9)


def skew(vector: Array) -> Array:
    """The matrix of the cross product: `skew(a) @ b` is a × b."""
    return vector.reshape(-1, 3).dot(_GENERATORS).reshape(*vector.shape, 3)


def rotate(rotation: Array, vector: Array) -> Array:
    return (rotation @ vector[..., None])[..., 0]


def inner(one: Array, other: Array) -> Array:
    """Of two stacks of vectors. For short ones, `einsum` and `sum` take twice as long."""
    products = one * other
    return products.reshape(-1, 3).dot(_ONES).reshape(products.shape[:-1])


def exp_and_jacobian(vector: Array) -> tuple[Array, Array]:
    """The exponential, and its left Jacobian."""
    if vector.ndim == 1:  # in plain floats, since the filter needs one at every step
        x, y, z = vector.tolist()
        first, second, third = _series(math.hypot(x, y, z), math.sin)
        xx, yy, zz, xy, xz, yz = x * x, y * y, z * z, x * y, x * z, y * z
        entries: list[float] = []
        for a, b in ((first, second), (second, third)):
            entries += (1 - b * (yy + zz), b * xy - a * z, b * xz + a * y,
                        b * xy + a * z, 1 - b * (xx + zz), b * yz - a * x,
                        b * xz - a * y, b * yz + a * x, 1 - b * (xx + yy))
        pair = np.array(entries).reshape(2, 3, 3)
        return pair[0], pair[1]
    first, second, third = _series(np.sqrt(inner(vector, vector))[..., None, None], np.sin)
    cross = skew(vector)
    square = cross @ cross
    return IDENTITY + first * cross + second * square, IDENTITY + second * cross + third * square


def _series(angle: Any, sin: Callable[[Any], Any]) -> tuple[Any, Any, Any]:
    # The floor keeps the quotients finite; what they multiply vanishes where they lose precision.
    angle = angle + 1e-20
    first = sin(angle) / angle
    return first, 2 * (sin(angle / 2) / angle) ** 2, (1 - first) / (angle * angle)


def exp(vector: Array) -> Array:
    if vector.ndim == 1:
        return exp_and_jacobian(vector)[0]
    angle = np.sqrt(inner(vector, vector))[..., None] + 1e-20
    half = angle / 2
    return from_quaternion(np.concatenate([np.sin(half) / angle * vector, np.cos(half)], -1))


def log(rotation: Array) -> Array:
    quaternion = to_quaternion(rotation)
    axis = quaternion[..., :3]
    sine = np.sqrt(inner(axis, axis))[..., None] + 1e-300
    return 2 * np.arctan2(sine, quaternion[..., 3:]) / sine * axis


def _quadratic_form() -> Array:
    """The 16x9 matrix that takes the outer product of a unit quaternion to its rotation."""
    form = np.zeros((4, 4, 3, 3))
    form[3, 3] = IDENTITY
    form[3, :3] = form[:3, 3] = skew(IDENTITY)
    outer = np.einsum("ai,bj->abij", IDENTITY, IDENTITY)
    form[:3, :3] = outer + outer.swapaxes(0, 1) - np.multiply.outer(IDENTITY, IDENTITY)
    return form.reshape(16, 9)


_FORM, _DIAGONAL = _quadratic_form(), np.eye(4).ravel()


def from_quaternion(quaternion: Array) -> Array:
    """From unit x, y, z, w."""
    batch = quaternion.shape[:-1]
    outer = quaternion[..., :, None] * quaternion[..., None, :]
    return outer.reshape(-1, 16).dot(_FORM).reshape(*batch, 3, 3)


def to_quaternion(rotation: Array) -> Array:
    """To unit x, y, z, w with w ≥ 0."""
    outer = (rotation.reshape(-1, 9).dot(_FORM.T) + _DIAGONAL).reshape(-1, 4, 4)  # 4 q qᵀ
    rows = outer[np.arange(len(outer)), outer.diagonal(axis1=1, axis2=2).argmax(1)]
    rows /= np.copysign(np.sqrt((rows * rows).sum(1)), rows[:, 3])[:, None]
    return rows.reshape(*rotation.shape[:-2], 4)


def from_rpy(roll: float, pitch: float, yaw: float) -> Array:
    """One rotation from angles about the fixed x, y and z axes, in that order."""
    about_x, about_y, about_z = exp(np.diag([roll, pitch, yaw]).astype(float))
    return about_z @ about_y @ about_x


def levelling(up: Array) -> Array:
    """The one attitude with zero yaw whose body-frame vector `up` points along z."""
    x, y, z = up
    return from_rpy(math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), 0.0)
