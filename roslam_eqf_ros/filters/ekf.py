"""The paper's baseline: the same SE₂(3) navigation states, with Euclidean map-frame landmarks."""

import numpy as np

from ..geometry import Array, so3
from .base import Indices, RangeFilter, parallax


class Ekf(RangeFilter):
    def first_covariance(self, sight: Array, variance: float) -> Array:
        return variance * so3.IDENTITY

    def _output_gain(self, slots: Indices, distance: Array, innovation: Array) -> Array:
        return np.ones(len(slots))

    def _move(
        self, step: Array, moves: Array, pose: Array, transport: Array
    ) -> tuple[Array, Array, None]:
        before = parallax(self.landmarks[:, :3])
        positions = self.landmarks[:, :3] + moves - before @ step
        # The map-frame error of each landmark is left as it was.
        return positions, parallax(positions) @ transport - before, None
