"""Rotations as 3x3 matrices. Functions take any leading batch axes unless they say otherwise."""

import math

import numpy as np

from . import Array

IDENTITY = np.eye(3)
_GENERATORS = np.cross(IDENTITY[None], IDENTITY[:, None]).reshape(3, 9)


def skew(vector: Array) -> Array:
    """The matrix of the cross product: `skew(a) @ b` is a × b."""
    return (vector @ _GENERATORS).reshape(*vector.shape, 3)


def rotate(rotation: Array, vector: Array) -> Array:
    return (rotation @ vector[..., None])[..., 0]


def exp_and_jacobian(vector: Array) -> tuple[Array, Array]:
    """The exponential, and its left Jacobian."""
    cross = skew(vector)
    square = cross @ cross
    # The floor keeps the quotients finite; `square` vanishes where they lose precision.
    if vector.ndim == 1:
        angle, sin = math.sqrt(vector @ vector) + 1e-20, math.sin
    else:
        angle = np.sqrt((vector * vector).sum(-1))[..., None, None] + 1e-20
        sin = np.sin  # type: ignore[assignment]
    first, second = sin(angle) / angle, 2 * (sin(angle / 2) / angle) ** 2
    third = (1 - first) / angle**2
    return IDENTITY + first * cross + second * square, IDENTITY + second * cross + third * square


def exp(vector: Array) -> Array:
    return exp_and_jacobian(vector)[0]


def log(rotation: Array) -> Array:
    quaternion = to_quaternion(rotation)
    sine = np.linalg.norm(quaternion[..., :3], axis=-1, keepdims=True) + 1e-300
    return 2 * np.arctan2(sine, quaternion[..., 3:]) / sine * quaternion[..., :3]


def _quadratic_form() -> Array:
    """The 16x9 matrix that takes the outer product of a unit quaternion to its rotation."""
    form = np.zeros((4, 4, 3, 3))
    form[3, 3] = IDENTITY
    form[3, :3] = form[:3, 3] = skew(IDENTITY)
    outer = np.einsum("ai,bj->abij", IDENTITY, IDENTITY)
    form[:3, :3] = outer + outer.swapaxes(0, 1) - np.multiply.outer(IDENTITY, IDENTITY)
    return form.reshape(16, 9)


_FORM, _IDENTITY_4 = _quadratic_form(), np.eye(4)


def from_quaternion(quaternion: Array) -> Array:
    """From unit x, y, z, w."""
    batch = quaternion.shape[:-1]
    outer = quaternion[..., :, None] * quaternion[..., None, :]
    return (outer.reshape(*batch, 16) @ _FORM).reshape(*batch, 3, 3)


def to_quaternion(rotation: Array) -> Array:
    """To unit x, y, z, w with w ≥ 0."""
    outer = (rotation.reshape(-1, 9) @ _FORM.T).reshape(-1, 4, 4) + _IDENTITY_4  # 4 q qᵀ
    if rotation.ndim == 2:
        row = outer[0, outer[0].diagonal().argmax()]
        return row / math.copysign(math.hypot(*row.tolist()), row[3])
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
