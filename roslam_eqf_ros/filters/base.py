"""What the EqF and the EKF share: the state, its propagation, and the linear Kalman step.

The error has 18 entries and then 4 for each landmark:

    0-8    right-invariant error of the pose: attitude, velocity, position
    9-17   calibration, as in `Increment`
    18...  error of the landmark's body-frame position, turned to the map's axes; range offset

A landmark's entries differ from the paper's log-polar coordinates by the 3x3 block Dϑ Q̂ R̂ᵀ.
That block cancels out of the gain, so the chart matters only in how a step is applied and how
the covariance follows it. That is all that the subclasses define.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ..geometry import Array, se23, so3
from .increment import Increment, coast, error_flow

CORE = 18
Indices = NDArray[np.intp]


class Belief(NamedTuple):
    """A state whose errors are plain differences in the map frame, in the order above."""

    pose: Array  # 5x5
    calibration: Array  # (9,)
    landmarks: Array  # (n, 4): position and range offset
    covariance: Array


class Prediction(NamedTuple):
    """Measurements against what the filter expects."""

    innovation: Array
    matrix: Array  # C, or C* where the chart has one
    cross: Array  # C Σ
    covariance: Array  # C Σ Cᵀ


def landmark_rows(slots: Indices, width: int = 4) -> Indices:
    """The first `width` error indices of each of these landmarks, a row for each."""
    return CORE + 4 * slots[:, None] + np.arange(width)


def transform(covariance: Array, pose: Array, coupling: Array, blocks: Array | None) -> Array:
    """T Σ Tᵀ in O(n²), where T maps the pose error by `pose`, and each landmark's position
    error by its 3x3 block (by default the identity) plus its `coupling` to the pose error."""
    for _ in range(2):
        rows = covariance.T.copy()
        landmarks = rows[CORE:].reshape(-1, 4, len(rows))[:, :3]
        if blocks is not None:
            landmarks[:] = blocks @ landmarks
        landmarks += coupling @ rows[: coupling.shape[2]]
        rows[:9] = pose @ rows[:9]
        covariance = rows
    return (covariance + covariance.T) / 2


def pose_reset(step: Array) -> Array:
    """Parallel transport of the pose error along a step."""
    return se23.adjoint(se23.exp(step / 2))


def parallax(positions: Array) -> Array:
    """How the pose error shows in the body-frame error of fixed points: (n, 3, 9)."""
    coupling = np.zeros((len(positions), 3, 9))
    coupling[:, :, :3] = so3.skew(positions)
    coupling[:, :, 6:] = -so3.IDENTITY
    return coupling


def plain_errors(pose: Array) -> Array:
    """From the right-invariant error of a pose to plain differences in the map frame."""
    matrix = np.eye(9)
    matrix[3:, :3] = -so3.skew(pose[:3, 3:].T).reshape(6, 3)
    return matrix


class RangeFilter(ABC):
    def __init__(self, belief: Belief, gravity: Array) -> None:
        self.gravity = gravity
        self.pose, self.calibration = belief.pose, belief.calibration
        self.landmarks = belief.landmarks
        # Landmarks that are known well enough to move rigidly with the map.
        self.rigid = np.zeros(len(belief.landmarks), bool)
        invariant = 2 * np.eye(9) - plain_errors(self.pose)
        coupling = parallax(self.landmarks[:, :3]) @ invariant
        self.covariance = transform(belief.covariance, invariant, coupling, None)
        self._resize()

    def _resize(self) -> None:
        """Lay out how a change of the pose error spreads to the whole error."""
        self._spread = np.eye(len(self.covariance), 9)
        self._spread[CORE:].reshape(-1, 4, 9)[:, :3] = parallax(self.landmarks[:, :3])

    def belief(self) -> Belief:
        coupling = -parallax(self.landmarks[:, :3])
        covariance = transform(self.covariance, plain_errors(self.pose), coupling, None)
        return Belief(self.pose, self.calibration, self.landmarks, covariance)

    def add_landmark(self, landmark: Array, covariance: Array) -> None:
        """Add a position and offset whose error, seen from the body, is independent of the rest."""
        self.landmarks = np.vstack([self.landmarks, landmark])
        self.rigid = np.append(self.rigid, False)
        self.covariance = np.pad(self.covariance, (0, 4))
        self.covariance[-4:, -4:] = covariance
        self._resize()

    def remove_landmark(self, slot: int) -> None:
        rows = landmark_rows(np.array([slot]))[0]
        self.landmarks = np.delete(self.landmarks, slot, 0)
        self.rigid = np.delete(self.rigid, slot)
        self.covariance = np.delete(np.delete(self.covariance, rows, 0), rows, 1)
        self._resize()

    def propagate(self, increment: Increment, drift: Array) -> None:
        """Apply an increment. `drift` is the variance per second that each calibration term gains.

        Landmarks stand still, so their error changes only through the change of the pose error:
        the whole step has rank nine, and is exact to the linearisation.
        """
        lead = coast(self.pose, increment.duration, self.gravity)
        self.pose = lead @ increment.motion_at(self.calibration)
        carry, covariance = se23.adjoint(lead), self.covariance
        flow = error_flow(increment.duration, self.gravity) - se23.IDENTITY_9
        change = np.concatenate([flow, carry @ increment.jacobian], 1)
        cross = change @ covariance[:CORE]
        own = cross[:, :CORE] @ change.T + carry @ increment.covariance @ carry.T
        spread = self._spread
        spread[CORE:].reshape(-1, 4, 9)[:, :3, :3] = so3.skew(self.landmarks[:, :3])
        half = cross + own / 2 @ spread.T
        self.covariance = np.concatenate([spread, half.T], 1) @ np.concatenate([half, spread.T])
        self.covariance += covariance
        stride = len(covariance) + 1
        self.covariance.ravel()[9 * stride : CORE * stride : stride] += drift * increment.duration

    def predict(self, slots: Indices, ranges: Array, ages: Array, tags: Array) -> Prediction:
        """Compare ranges taken `ages` ago from `tags`, points as in `Increment.carry_back`."""
        rotation, velocity, position = se23.parts(self.pose)
        slope, age = self.landmarks.take(slots, 0), ages[:, None]
        sight = slope[:, :3]  # a view: the copy of the landmarks becomes the derivative
        sight -= position + age * (age * (self.gravity / 2) - velocity) + tags @ rotation.T
        distance = np.sqrt(np.einsum("ij,ij->i", sight, sight)) + 1e-9
        innovation = ranges - slope[:, 3] - distance
        sight *= (self._output_gain(slots, distance, innovation) / distance)[:, None]
        slope[:, 3] = 1
        matrix = np.zeros((len(slots), len(self.covariance)))
        matrix[:, CORE:].reshape(len(slots), -1, 4)[np.arange(len(slots)), slots] = slope
        matrix[:, 3:6] = age * sight
        return self.compare(matrix, innovation)

    def compare(self, matrix: Array, innovation: Array) -> Prediction:
        """The same for any measurement, given its derivative."""
        cross = matrix @ self.covariance
        return Prediction(innovation, matrix, cross, cross @ matrix.T)

    def correct(self, prediction: Prediction, variance: Array, only: Indices | None = None) -> None:
        """The Kalman step, then the reset. `only` confines the step to those landmarks."""
        root, failed = lapack.dpotrf(prediction.covariance + np.diag(variance), lower=1)
        if failed:
            raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
        whitener, _ = lapack.dtrtri(root, lower=1)
        gain = whitener @ prediction.cross  # transposed, and for the whitened innovation
        step, loss = (whitener @ prediction.innovation) @ gain, gain.T @ gain
        if only is not None:  # Schmidt's filter: the rest keeps its mean and its covariance
            fixed = np.ones(len(step), bool)
            fixed[landmark_rows(only)] = False
            step[fixed] = loss[np.ix_(fixed, fixed)] = 0
        self.covariance = np.subtract(self.covariance, loss, out=loss)
        moves = step[CORE:].reshape(-1, 4)
        landmarks = self.landmarks + moves
        self.pose, landmarks[:, :3] = self._move(step[:9], moves[:, :3])
        self.landmarks = landmarks
        self.calibration = self.calibration + step[9:CORE]

    @abstractmethod
    def first_covariance(self, sight: Array, variance: float) -> Array:
        """The 3x3 covariance of a new landmark at `sight`, given `variance` on each chart axis."""

    @abstractmethod
    def _output_gain(self, slots: Indices, distance: Array, innovation: Array) -> Array | float:
        """The ratio of the output matrix to the plain derivative of the range."""

    @abstractmethod
    def _move(self, step: Array, moves: Array) -> tuple[Array, Array]:
        """Reset the covariance for this step, and give the new pose and landmark positions."""
