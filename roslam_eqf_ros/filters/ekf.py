"""The paper's baseline: the same SE₂(3) navigation states, with Euclidean map-frame landmarks."""

from ..geometry import Array, se23, so3
from .base import RangeFilter, parallax, pose_reset, transform
from .layout import Indices


class Ekf(RangeFilter):
    def first_covariance(self, sight: Array, variance: float) -> Array:
        return variance * so3.IDENTITY

    def range_output(self, matrix: Array, slots: Indices, relative_innovation: Array) -> Array:
        return matrix

    def _move(self, step: Array, moves: Array) -> tuple[Array, Array]:
        before, transport = parallax(self.landmarks[:, :3]), pose_reset(step)
        positions = self.landmarks[:, :3] + moves - before @ step
        # The map-frame error of each landmark is left as it was.
        coupling = parallax(positions) @ transport - before
        self.covariance = transform(self.covariance, transport, coupling, None)
        return se23.exp(step) @ self.pose, positions
