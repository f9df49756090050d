"""Extended poses as 5x5 matrices [R v x]. Tangent vectors are ordered the same way."""

import numpy as np

from . import Array, so3

IDENTITY_9 = np.eye(9)  # of the tangent space


def from_parts(rotation: Array, velocity: Array, position: Array) -> Array:
    pose = np.zeros((*rotation.shape[:-2], 5, 5))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., :3, 4] = rotation, velocity, position
    pose[..., 3, 3] = pose[..., 4, 4] = 1.0
    return pose


def parts(pose: Array) -> tuple[Array, Array, Array]:
    """Views of rotation, velocity and position."""
    return pose[..., :3, :3], pose[..., :3, 3], pose[..., :3, 4]


def inverse(pose: Array) -> Array:
    rotation, velocity, position = parts(pose)
    back = rotation.swapaxes(-1, -2)
    return from_parts(back, -so3.rotate(back, velocity), -so3.rotate(back, position))


def exp(tangent: Array) -> Array:
    rotation, jacobian = so3.exp_and_jacobian(tangent[..., :3])
    return from_parts(
        rotation, so3.rotate(jacobian, tangent[..., 3:6]), so3.rotate(jacobian, tangent[..., 6:])
    )


def log(pose: Array) -> Array:
    """Of one pose."""
    angle = so3.log(pose[:3, :3])
    linear = np.linalg.solve(so3.exp_and_jacobian(angle)[1], pose[:3, 3:])
    return np.concatenate([angle, *linear.T])


def adjoint(pose: Array) -> Array:
    """Of one pose."""
    rotation = pose[:3, :3]
    matrix = np.zeros((9, 9))
    matrix[:3, :3] = matrix[3:6, 3:6] = matrix[6:, 6:] = rotation
    matrix[3:, :3] = so3.skew(pose[:3, 3:].T).reshape(6, 3).dot(rotation)
    return matrix
