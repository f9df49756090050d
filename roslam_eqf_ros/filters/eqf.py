"""The equivariant filter: landmarks take their steps on SOT(3), in the log-polar chart."""

import numpy as np

from ..geometry import Array, so3, sot3
from .base import RangeFilter, pose_reset, transform
from .layout import POSE, Indices

MAX_LOG_STEP = 10.0  # keeps a step finite beside the landmark, where the chart is singular


class Eqf(RangeFilter):
    """With no landmark marked `rigid`, this is `reference.dense.DenseEqf`, only far cheaper.

    A log-polar step bends each landmark's move around the vehicle. That is what an unknown
    bearing needs, but in a finished map it turns every shift of the vehicle into a small
    distortion, and these add up. So `rigid` landmarks take the same step along the pose's own
    exponential, which differs only in second order and has no singularity.
    """

    def first_covariance(self, sight: Array, variance: float) -> Array:
        return variance * (sight @ sight) * so3.IDENTITY

    def range_output(self, matrix: Array, slots: Indices, relative_innovation: Array) -> Array:
        """C*, which uses the mean of the measured and predicted range where C uses the latter."""
        if all(self.rigid.tolist()):
            return matrix
        gain = np.where(self.rigid[slots], 1.0, 1 + relative_innovation / 2)
        geometric = np.zeros(matrix.shape[1], bool)  # all but the calibration and the offsets
        geometric[:POSE] = geometric[self.layout.anchors(slots, 3)] = True
        return matrix * np.where(geometric, gain[:, None], 1.0)

    def _move(self, step: Array, moves: Array) -> tuple[Array, Array]:
        """The observer's update X̂ ← exp(Δ) X̂ on SE₂(3) × SOT(3)ⁿ, read out through φ."""
        turn, jacobian = so3.exp_and_jacobian(step[:3])
        pose = self.pose.copy()
        pose[:3] = turn.dot(self.pose[:3])
        pose[:3, 3:] += jacobian.dot(step[3:].reshape(2, 3).T)
        sights = self.landmarks[:, :3] - self.pose[:3, 4]
        moved = sights.dot(turn.T) + moves.dot(jacobian.T)
        if all(self.rigid.tolist()):  # one group moves everything, and it stays consistent unreset
            return pose, pose[:3, 4] + moved

        transport, polar = pose_reset(step), ~self.rigid
        half_turn, half_jacobian = so3.exp_and_jacobian(step[:3] / 2)
        blocks = np.tile(half_turn, (len(sights), 1, 1))
        coupling = so3.skew(moves @ half_jacobian.T / 2) @ half_turn
        rotation, log_scale = sot3.generator(sights[polar] + 1e-12, moves[polar])
        blocks[polar] = turn @ sot3.exp(rotation, log_scale.clip(-MAX_LOG_STEP, MAX_LOG_STEP))
        moved[polar], coupling[polar] = so3.rotate(blocks[polar], sights[polar]), 0
        self.covariance = transform(self.covariance, transport, coupling, blocks)
        return pose, pose[:3, 4] + moved
