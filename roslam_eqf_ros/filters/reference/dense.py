"""The EqF as the paper writes it, with one dense Riccati step per IMU sample.

It is the reference for `eqf.Eqf`, which the estimator runs: tests hold the two equal, and a
benchmark compares their cost. Errors are ordered attitude, velocity, position, landmarks.
"""

import numpy as np

from ...geometry import Array, se23, so3, sot3
from . import symmetry
from .symmetry import Element, State


def estimate(observer: Element) -> State:
    return symmetry.act(observer, symmetry.origin(len(observer.landmarks)))


def state_matrix(observer: Element, gravity: Array) -> Array:
    """A, the linearised error dynamics."""
    state, count = estimate(observer), len(observer.landmarks)
    rotation, velocity, _ = se23.parts(state.pose)
    to_chart = sot3.CHART_DIFFERENTIAL @ observer.landmarks
    turn, growth = sot3.generator(state.landmarks, velocity @ rotation)
    flow = so3.skew(turn) + growth[:, None, None] * so3.IDENTITY
    matrix = np.zeros((9 + 3 * count, 9 + 3 * count))
    matrix[3:6, :3] = so3.skew(gravity)
    matrix[6:9, 3:6] = so3.IDENTITY
    matrix[9:, 3:6] = -(to_chart @ rotation.T).reshape(-1, 3)
    index = 9 + np.arange(3 * count).reshape(-1, 3)
    matrix[index[:, :, None], index[:, None, :]] = to_chart @ flow @ sot3.inverse(to_chart)
    return matrix


def input_matrix(observer: Element) -> Array:
    """B, from errors of the gyroscope and the accelerometer."""
    state = estimate(observer)
    matrix = np.zeros((9 + state.landmarks.size, 6))
    matrix[:9] = se23.adjoint(state.pose)[:, :6]
    turned = sot3.CHART_DIFFERENTIAL @ observer.landmarks @ so3.skew(state.landmarks)
    matrix[9:, :3] = turned.reshape(-1, 3)
    return matrix


def output_matrix(observer: Element, heard: list[int], ranges: Array) -> Array:
    """C*. With the predicted ranges in place of the measured ones, it is the ordinary C."""
    predicted = symmetry.measure(estimate(observer))[heard]
    matrix = np.zeros((len(heard), 9 + 3 * len(observer.landmarks)))
    matrix[np.arange(len(heard)), 11 + 3 * np.array(heard)] = -(ranges + predicted) / 2
    return matrix


class DenseEqf:
    def __init__(self, observer: Element, covariance: Array, gravity: Array) -> None:
        self.observer, self.covariance, self.gravity = observer, covariance, gravity

    def propagate(self, gyro: Array, accel: Array, dt: float, densities: Array) -> None:
        """One Euler step. `densities` holds the six noise densities."""
        transition = np.eye(len(self.covariance)) + dt * state_matrix(self.observer, self.gravity)
        noise = input_matrix(self.observer) * densities
        self.covariance = transition @ self.covariance @ transition.T + dt * noise @ noise.T
        self.observer @= symmetry.lift(estimate(self.observer), gyro, accel, self.gravity).exp(dt)

    def correct(self, heard: list[int], ranges: Array, sigma: float) -> None:
        matrix = output_matrix(self.observer, heard, ranges)
        cross = matrix @ self.covariance
        gain = np.linalg.solve(cross @ matrix.T + sigma**2 * np.eye(len(heard)), cross).T
        step = gain @ (ranges - symmetry.measure(estimate(self.observer))[heard])
        self.observer = symmetry.from_chart(step) @ self.observer
        # The reset: parallel transport along the step. It is the identity for the landmarks,
        # whose space is symmetric and whose step has no part in the stabiliser of e₃.
        transport = np.eye(len(step))
        transport[:9, :9] = se23.adjoint(se23.exp(step[:9] / 2))
        self.covariance = transport @ (self.covariance - gain @ cross) @ transport.T
