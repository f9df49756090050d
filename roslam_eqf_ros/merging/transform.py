"""From one map's frame to another's. Gravity gives both the same vertical."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry import Array, earth, so3, sot3
from ..types import Landmark


class Transform(NamedTuple):
    """Turns and scales about `source`, and puts that point at `target`."""

    yaw: float = 0.0
    source: Array = np.zeros(3)
    target: Array = np.zeros(3)
    scale: float = 1.0

    @property
    def matrix(self) -> Array:
        """Acts on a position's error and a range offset together."""
        matrix = np.eye(4)
        matrix[:3, :3] = so3.exp(self.yaw * sot3.E3)
        return self.scale * matrix

    def points(self, points: Array) -> Array:
        return (points - self.source) @ self.matrix[:3, :3].T + self.target

    def inverse(self) -> "Transform":
        return Transform(-self.yaw, self.target, self.source, 1 / self.scale)

    def rigid(self) -> "Transform":
        return self._replace(scale=1.0)

    def then(self, other: "Transform") -> "Transform":
        return Transform(self.yaw + other.yaw, self.source, other.points(self.target),
                         self.scale * other.scale)

    def direction(self, angle: float | None) -> float | None:
        return None if angle is None else math.remainder(angle + self.yaw, math.tau)

    def landmarks(self, marks: Sequence[Landmark]) -> list[Landmark]:
        """`origin` stands for axes that are east, north and up, so only a shift can keep it."""
        matrix, scale = self.matrix, self.scale
        turn = matrix[:3, :3]
        shift = self.target - turn @ self.source
        origin = next((mark.origin for mark in marks if mark.origin), None)
        if self.yaw or scale != 1:
            origin = None
        elif origin and shift.any():
            origin = earth.to_geodetic(origin, -shift)
        return [replace(
            mark,
            position=turn @ mark.position + shift,
            covariance=None if mark.covariance is None else turn @ mark.covariance @ turn.T,
            offset=scale * mark.offset,
            offset_sigma=mark.offset_sigma and scale * mark.offset_sigma,
            shell=mark.shell and (turn @ mark.shell[0] + shift, scale * mark.shell[1]),
            joint=None if mark.joint is None else matrix @ mark.joint,
            origin=origin,
            north=self.direction(mark.north),
        ) for mark in marks]
