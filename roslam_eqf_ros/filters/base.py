"""What the EqF and the EKF share: the state, the Riccati step and the gain.

The error is ordered as in `layout`. That of the pose is right-invariant. That of a landmark is
the error of its body-frame position q, turned to the map's axes, which differs from the paper's
log-polar coordinates ϑ by the 3x3 block Dϑ Q̂ R̂ᵀ. That block cancels out of the gain, so the
chart matters only in C*, in how a step is applied and in how the covariance follows it. That is
all that the subclasses define. `reference/` has the same filter as the paper prints it.

What runs at every step uses `dot`, which on matrices this small is twice as quick as `@`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..geometry import Array, se23, so3
from .layout import ANCHOR, ATTITUDE, POSE, POSITION, VELOCITY, Belief, Indices, Jacobians, Layout
from .preintegration import Preintegration, coast, error_flow


class Prediction(NamedTuple):
    """Measurements against what the filter expects."""

    innovation: Array
    matrix: Array  # C, or C* where the chart has one
    cross: Array  # C Σ
    covariance: Array  # C Σ Cᵀ


def transform(covariance: Array, pose: Array, coupling: Array, blocks: Array | None) -> Array:
    """T Σ Tᵀ in O(n²), where T maps the pose error by `pose`, and each landmark's position
    error by its 3x3 block (by default the identity) plus its `coupling` to the pose error."""
    core = len(covariance) - ANCHOR * len(coupling)
    for _ in range(2):
        rows = covariance.T.copy()
        landmarks = rows[core:].reshape(-1, ANCHOR, len(rows))[:, :3]
        if blocks is not None:
            landmarks[:] = blocks @ landmarks
        landmarks += coupling @ rows[: coupling.shape[2]]
        rows[:POSE] = pose @ rows[:POSE]
        covariance = rows
    return (covariance + covariance.T) / 2


def pose_reset(step: Array) -> Array:
    """Parallel transport of the pose error along a step."""
    return se23.adjoint(se23.exp(step / 2))


def parallax(positions: Array) -> Array:
    """How the pose error shows in the body-frame error of fixed points: (n, 3, 9)."""
    coupling = np.zeros((len(positions), 3, POSE))
    coupling[:, :, ATTITUDE] = so3.skew(positions)
    coupling[:, :, POSITION] = -so3.IDENTITY
    return coupling


def plain_errors(pose: Array) -> Array:
    """From the right-invariant error of poses to plain differences in the map frame."""
    matrix = np.zeros((*pose.shape[:-2], POSE, POSE)) + se23.IDENTITY_9
    lever = so3.skew(pose[..., :3, 3:].swapaxes(-1, -2))
    matrix[..., 3:, ATTITUDE] = -lever.reshape(*pose.shape[:-2], 6, 3)
    return matrix


class RangeFilter(ABC):
    """Replaces its arrays and never edits them, so a shallow copy is a whole snapshot."""

    def __init__(self, layout: Layout, belief: Belief, gravity: Array) -> None:
        self.layout, self.gravity = layout, gravity
        self.pose, self.calibration = belief.pose, belief.calibration
        self.landmarks = belief.landmarks
        # Landmarks that are known well enough to move rigidly with the map.
        self.rigid = np.zeros(len(belief.landmarks), bool)
        self.duration, self.travel = 0.0, np.zeros(3)  # of the last propagation
        invariant = 2 * se23.IDENTITY_9 - plain_errors(self.pose)
        coupling = parallax(self.landmarks[:, :3]) @ invariant
        self.covariance = transform(belief.covariance, invariant, coupling, None)
        self._resize()

    def snapshot(self) -> "RangeFilter":
        twin = object.__new__(type(self))  # `copy.copy` takes ten times as long
        vars(twin).update(vars(self))
        return twin

    def _resize(self) -> None:
        """Lay out how a change of the pose error spreads to the whole error."""
        self._spread = np.eye(len(self.covariance), POSE)
        self._parallax = self._spread[self.layout.core :].reshape(-1, ANCHOR, POSE)[:, :3]
        self._parallax[:] = parallax(self.landmarks[:, :3])

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        if self._parallax.base is not self._spread:  # a deep copy has cut the view loose
            self._resize()

    def belief(self) -> Belief:
        coupling = -parallax(self.landmarks[:, :3])
        covariance = transform(self.covariance, plain_errors(self.pose), coupling, None)
        return Belief(self.pose, self.calibration, self.landmarks, covariance)

    def add_landmark(self, landmark: Array, covariance: Array) -> None:
        """Add a position and offset whose error, seen from the body, is independent of the rest."""
        self.landmarks = np.vstack([self.landmarks, landmark])
        self.rigid = np.append(self.rigid, False)
        self.covariance = np.pad(self.covariance, (0, ANCHOR))
        self.covariance[-ANCHOR:, -ANCHOR:] = covariance
        self._resize()

    def remove_landmark(self, slot: int) -> None:
        rows = self.layout.anchors([slot])[0]
        self.landmarks = np.delete(self.landmarks, slot, 0)
        self.rigid = np.delete(self.rigid, slot)
        self.covariance = np.delete(np.delete(self.covariance, rows, 0), rows, 1)
        self._resize()

    def loosen(self, variance: Array) -> None:
        """Add independent plain errors to the pose and the calibration. The map stays put."""
        invariant = 2 * se23.IDENTITY_9 - plain_errors(self.pose)
        root = np.eye(len(self.covariance), len(variance))
        root[:, :POSE] = self._current_spread().dot(invariant)
        self.covariance = self.covariance + root * variance @ root.T

    def _current_spread(self) -> Array:
        self._parallax[:, :, ATTITUDE] = so3.skew(self.landmarks[:, :3])
        return self._spread

    def propagate(self, preintegration: Preintegration, drift: Array) -> None:
        """The lifted dynamics, and Σ̇ = AΣ + ΣAᵀ + BMBᵀ, over a whole preintegration.

        Landmarks stand still, so their error changes only through the change of the pose error:
        the whole step has rank nine, and is exact to the linearisation. `drift` is the variance
        per second that each calibration state gains.
        """
        duration, before, covariance = preintegration.duration, self.pose, self.covariance
        lead = coast(before, duration, self.gravity)
        self.pose = lead.dot(preintegration.motion_at(self.calibration))
        self.duration, self.travel = duration, self.pose[:3, 4] - before[:3, 4]

        carry = se23.adjoint(lead)
        flow = error_flow(duration, self.gravity) - se23.IDENTITY_9
        a = np.concatenate([flow, carry.dot(preintegration.jacobian)], 1)  # exp(A t) - I
        cross = a.dot(covariance[: a.shape[1]])
        own = cross[:, : a.shape[1]].dot(a.T)
        own += carry.dot(preintegration.covariance).dot(carry.T)  # B M Bᵀ
        spread = self._current_spread()
        half = cross + (own / 2).dot(spread.T)
        self.covariance = np.concatenate([spread.T, half]).T.dot(np.concatenate([half, spread.T]))
        self.covariance += covariance
        stride = len(covariance) + 1
        diagonal = self.covariance.ravel()[POSE * stride : self.layout.core * stride : stride]
        diagonal += drift * duration

    def output_matrix(self, shape: tuple[int, ...], jacobians: Jacobians, slots: Indices) -> Array:
        """C, for errors of this `shape` (n, d) whose rows name the landmarks in `slots` (n, k)."""
        core, columns = self.layout.core, self.layout.columns
        matrix = np.zeros((*shape, len(self.covariance)))
        for name, jacobian in jacobians.items():
            if name in columns:
                matrix[:, :, columns[name]] = jacobian
        if (by_anchors := jacobians.get("anchors")) is not None:
            landmarks = matrix[:, :, core:].reshape(*shape, -1, ANCHOR)
            landmarks[np.arange(len(slots))[:, None], :, slots] = by_anchors.reshape(
                *shape, -1, ANCHOR).swapaxes(1, 2)
        if (by_travel := jacobians.get("travel")) is not None:
            # The velocity's error acts all along, and the rest of the way turns with the body.
            coasted = self.duration * (self.pose[:3, 3] - self.duration / 2 * self.gravity)
            matrix[:, :, VELOCITY] += self.duration * by_travel
            matrix[:, :, ATTITUDE] -= by_travel @ so3.skew(self.travel - coasted)
        matrix = matrix.reshape(-1, len(self.covariance))
        # From plain errors to the filter's own, as `plain_errors` and `parallax` relate them.
        levers = so3.skew(self.pose[:3, 3:].T).reshape(6, 3)
        matrix[:, ATTITUDE] -= matrix[:, VELOCITY.start : POSE].dot(levers)
        if by_anchors is not None:
            matrix[:, :POSE] -= matrix[:, core:].dot(self._current_spread()[core:])
        return matrix

    def predict(self, matrix: Array, innovation: Array) -> Prediction:
        cross = matrix.dot(self.covariance)
        return Prediction(innovation, matrix, cross, cross.dot(matrix.T))

    def correct(
        self, prediction: Prediction, variance: Array, only: Indices | None = None
    ) -> tuple[Array, Array]:
        """The correction Δ = Σ C*ᵀ (C* Σ C*ᵀ + N)⁻¹ (y - ŷ), the step along it, and the reset.

        `only` confines it to those landmarks. Gives Δ and its covariance.
        """
        expected = prediction.covariance.copy()
        expected.ravel()[:: len(variance) + 1] += variance
        root, failed = lapack.dpotrf(expected, lower=1)
        if failed:
            raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
        whitener, _ = lapack.dtrtri(root, lower=1)
        gain = whitener.dot(prediction.cross)  # transposed, and for the whitened innovation
        step, loss = whitener.dot(prediction.innovation).dot(gain), gain.T.dot(gain)
        if only is not None:  # Schmidt's filter: the rest keeps its mean and its covariance
            fixed = np.ones(len(step), bool)
            fixed[self.layout.anchors(only)] = False
            step[fixed] = loss[np.ix_(fixed, fixed)] = 0
        self.covariance = self.covariance - loss
        core = self.layout.core
        moves = step[core:].reshape(-1, ANCHOR)
        landmarks = self.landmarks + moves
        self.pose, landmarks[:, :3] = self._move(step[:POSE], moves[:, :3])
        self.landmarks = landmarks
        self.calibration = self.calibration + step[POSE:core]
        return step, loss

    @abstractmethod
    def first_covariance(self, sight: Array, variance: float) -> Array:
        """The 3x3 covariance of a new landmark at `sight`, given `variance` on each chart axis."""

    @abstractmethod
    def range_output(self, matrix: Array, slots: Indices, relative_innovation: Array) -> Array:
        """The output matrix to use for ranges to these landmarks, given their plain one."""

    @abstractmethod
    def _move(self, step: Array, moves: Array) -> tuple[Array, Array]:
        """Reset the covariance for this step, and give the new pose and landmark positions."""
