"""The group SE₂(3) × SOT(3)ⁿ, its actions, the lift of the dynamics, and the chart."""

from typing import NamedTuple

import numpy as np

from ...geometry import Array, se23, so3, sot3


class State(NamedTuple):
    pose: Array  # 5x5
    landmarks: Array  # (n, 3), in the body frame


class Element(NamedTuple):
    pose: Array  # 5x5
    landmarks: Array  # (n, 3, 3)

    def __matmul__(self, other: "Element") -> "Element":
        return Element(self.pose @ other.pose, self.landmarks @ other.landmarks)

    def inverse(self) -> "Element":
        return Element(se23.inverse(self.pose), sot3.inverse(self.landmarks))


class Tangent(NamedTuple):
    """An element of the Lie algebra."""

    pose: Array  # (9,)
    rotations: Array  # (n, 3)
    log_scales: Array  # (n,)

    def exp(self, factor: float = 1.0) -> Element:
        landmarks = sot3.exp(factor * self.rotations, factor * self.log_scales)
        return Element(se23.exp(factor * self.pose), landmarks)


def origin(count: int) -> State:
    return State(np.eye(5), np.tile(sot3.E3, (count, 1)))


def act(element: Element, state: State) -> State:
    """The right action φ on states."""
    landmarks = so3.rotate(sot3.inverse(element.landmarks), state.landmarks)
    return State(state.pose @ element.pose, landmarks)


def act_on_ranges(element: Element, ranges: Array) -> Array:
    """The right action ρ on outputs."""
    return ranges / sot3.scale(element.landmarks)


def measure(state: State) -> Array:
    return np.linalg.norm(state.landmarks, axis=1)


def lift(state: State, gyro: Array, accel: Array, gravity: Array) -> Tangent:
    """The group velocity Λ whose action reproduces the dynamics."""
    rotation, velocity, _ = se23.parts(state.pose)
    body_velocity = velocity @ rotation
    turn, growth = sot3.generator(state.landmarks, body_velocity)
    return Tangent(
        np.concatenate([gyro, accel + gravity @ rotation, body_velocity]), gyro + turn, growth
    )


def chart(state: State) -> Array:
    """The normal coordinates ϑ about the origin."""
    return np.concatenate([se23.log(state.pose), sot3.chart(state.landmarks).ravel()])


def from_chart(coordinates: Array) -> Element:
    """The element that takes the origin to the state with these coordinates."""
    return Element(se23.exp(coordinates[:9]), sot3.from_chart(coordinates[9:].reshape(-1, 3)))
