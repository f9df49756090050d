"""What the EqF and the EKF share: the state, the Riccati step and the gain.

The error is ordered as in `layout`. That of the pose is right-invariant. That of a landmark is
the error of its body-frame position q, turned to the map's axes, which differs from the paper's
log-polar coordinates ϑ by the 3x3 block Dϑ Q̂ R̂ᵀ. That block cancels out of the gain, so the
chart matters only in C*, in how a step is applied and in how the covariance follows it. That is
all that the subclasses define. `reference/` has the same filter as the paper prints it.

What runs at every step uses `dot`, which on matrices this small is twice as quick as `@`.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..geometry import Array, se23, so3
from .increment import Increment, coast, error_flow
from .layout import ANCHOR, ATTITUDE, POSE, POSITION, VELOCITY, Belief, Indices, Layout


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


def curvature(direction: Array, distance: Array, speed: Array, acceleration: Array) -> Array:
    """The second derivative of the distance, for the unit vector to the anchor."""
    across = so3.inner(speed, speed) - so3.inner(direction, speed) ** 2
    return across / (distance + 1) - so3.inner(direction, acceleration)


def recall(blur: float, delay: float) -> float:
    """The time constant over which to average the acceleration, so that a range that is late or
    averaged is right to third order. Exact for a tag that averages exponentially."""
    return min(delay, delay / 3 + 4 * max(blur, 0.0) / (3 * delay)) if delay > 0.05 else 0.0


class RangeFilter(ABC):
    """Replaces its arrays and never edits them, so a shallow copy is a whole snapshot."""

    def __init__(self, layout: Layout, belief: Belief, gravity: Array) -> None:
        self.layout, self.gravity = layout, gravity
        self._radio = slice(layout["range_scale"].start, layout["range_delay"].stop)
        self.pose, self.calibration = belief.pose, belief.calibration
        self.landmarks = belief.landmarks
        # Landmarks that are known well enough to move rigidly with the map.
        self.rigid = np.zeros(len(belief.landmarks), bool)
        self.travel = self._pace = self._acceleration = np.zeros(3)  # of the last increment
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
        root = self.from_plain(np.eye(len(self.covariance)), inverse=True)[:, : len(variance)]
        self.covariance = self.covariance + root * variance @ root.T

    def from_plain(self, matrix: Array, inverse: bool = False) -> Array:
        """A derivative by plain errors, as one by this filter's; with `inverse`, the reverse."""
        landmarks = matrix[:, self.layout.core :].reshape(len(matrix), -1, ANCHOR)[:, :, :3]
        coupled = np.tensordot(landmarks, parallax(self.landmarks[:, :3]), 2)
        plain, matrix = plain_errors(self.pose), matrix.copy()
        if inverse:
            matrix[:, :POSE] = (matrix[:, :POSE] + coupled) @ (2 * se23.IDENTITY_9 - plain)
        else:
            matrix[:, :POSE] = matrix[:, :POSE] @ plain - coupled
        return matrix

    def propagate(self, increment: Increment, drift: Array) -> None:
        """The lifted dynamics, and Σ̇ = AΣ + ΣAᵀ + BMBᵀ, over a whole increment.

        Landmarks stand still, so their error changes only through the change of the pose error:
        the whole step has rank nine, and is exact to the linearisation. `drift` is the variance
        per second that each calibration state gains.
        """
        duration, before, covariance = increment.duration, self.pose, self.covariance
        lead = coast(before, duration, self.gravity)
        self.pose = lead.dot(increment.motion_at(self.calibration))
        moved = self.pose[:3, 3:] - before[:3, 3:]
        self.travel, acceleration = moved[:, 1], moved[:, 0] / duration
        if memory := recall(*self.calibration[self._radio].tolist()[2:]):
            acceleration += math.exp(-duration / memory) * (self._acceleration - acceleration)
        self._acceleration = acceleration
        if not self.gravity[2]:  # odometry moves the pose with no velocity state
            self._pace = self.travel / duration

        carry = se23.adjoint(lead)
        flow = error_flow(duration, self.gravity) - se23.IDENTITY_9
        a = np.concatenate([flow, carry.dot(increment.jacobian)], 1)  # exp(A t) - I, for the pose
        cross = a.dot(covariance[: a.shape[1]])
        own = cross[:, : a.shape[1]].dot(a.T)
        own += carry.dot(increment.covariance).dot(carry.T)  # B M Bᵀ
        spread = self._spread
        self._parallax[:, :, ATTITUDE] = so3.skew(self.landmarks[:, :3])
        half = cross + (own / 2).dot(spread.T)
        self.covariance = np.concatenate([spread.T, half]).T.dot(np.concatenate([half, spread.T]))
        self.covariance += covariance
        stride = len(covariance) + 1
        diagonal = self.covariance.ravel()[POSE * stride : self.layout.core * stride : stride]
        diagonal += drift * duration

    def predict(self, slots: Indices, ranges: Array, ages: Array, tags: Array) -> Prediction:
        """The output h = |q| and its matrix C*, for ranges stamped `ages` ago.

        `tags` are points as in `Increment.carry_back`; `sensors/ranges.py` has the radio's model.
        """
        rotation, velocity, position = se23.parts(self.pose)
        scale, offset, blur, delay = self.calibration[self._radio].tolist()
        slope, age = self.landmarks.take(slots, 0), ages[:, None]
        speed = velocity + self._pace - (age + delay / 2) * self._acceleration
        sight = slope[:, :3]  # a view: the copy of the landmarks becomes the derivative
        sight -= position + age * (age * (self.gravity / 2) - velocity) + tags.dot(rotation.T)
        sight += delay * speed
        distance = np.sqrt(so3.inner(sight, sight)) + 1e-9
        sight /= distance[:, None]
        bend = curvature(sight, distance, speed, self._acceleration) if abs(blur) > 0.01 else 0.0
        innovation = ranges - slope[:, 3] - ((1 + scale) * distance + (offset + blur * bend))
        sight.T[:] *= (1 + scale) * self._output_gain(slots, distance, innovation)
        slope[:, 3] = 1
        matrix = np.zeros((len(slots), len(self.covariance)))
        anchors = matrix[:, self.layout.core :].reshape(len(slots), -1, ANCHOR)
        anchors[np.arange(len(slots)), slots] = slope
        matrix[:, VELOCITY] = (age + delay) * sight
        radio = matrix[:, POSE:][:, self._radio].T
        radio[0], radio[1], radio[2] = distance, 1, bend
        radio[3] = so3.inner(sight, speed)
        return self.compare(matrix, innovation)

    def compare(self, matrix: Array, innovation: Array) -> Prediction:
        """The same for any measurement, given its derivative."""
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
    def _output_gain(self, slots: Indices, distance: Array, innovation: Array) -> Array | float:
        """The ratio of the output matrix to the plain derivative of the range."""

    @abstractmethod
    def _move(self, step: Array, moves: Array) -> tuple[Array, Array]:
        """Reset the covariance for this step, and give the new pose and landmark positions."""
