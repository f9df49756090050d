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
    """Ranges as the filter expects them."""

    innovation: Array
    matrix: Array  # C, or C* where the chart has one
    distance: Array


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
    return covariance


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

    def belief(self) -> Belief:
        coupling = -parallax(self.landmarks[:, :3])
        covariance = transform(self.covariance, plain_errors(self.pose), coupling, None)
        return Belief(self.pose, self.calibration, self.landmarks, (covariance + covariance.T) / 2)

    def add_landmark(self, landmark: Array, covariance: Array) -> None:
        """Add a position and offset whose error, seen from the body, is independent of the rest."""
        self.landmarks = np.vstack([self.landmarks, landmark])
        self.rigid = np.append(self.rigid, False)
        self.covariance = np.pad(self.covariance, (0, 4))
        self.covariance[-4:, -4:] = covariance

    def remove_landmark(self, slot: int) -> None:
        rows = landmark_rows(np.array([slot]))[0]
        self.landmarks = np.delete(self.landmarks, slot, 0)
        self.rigid = np.delete(self.rigid, slot)
        self.covariance = np.delete(np.delete(self.covariance, rows, 0), rows, 1)

    def propagate(self, increment: Increment, drift: Array) -> None:
        """Apply an increment. `drift` is the variance per second that each calibration term gains.

        Landmarks stand still, so their error changes only through the change of the pose error:
        the whole step has rank nine, and is exact to the linearisation.
        """
        lead = coast(self.pose, increment.duration, self.gravity)
        self.pose = lead @ increment.motion_at(self.calibration)
        carry = se23.adjoint(lead)
        change = np.empty((9, CORE))
        change[:, :9] = error_flow(increment.duration, self.gravity) - np.eye(9)
        change[:, 9:] = carry @ increment.jacobian
        spread = np.zeros((len(self.covariance), 9))
        spread[:9] = np.eye(9)
        spread[CORE:].reshape(-1, 4, 9)[:, :3] = parallax(self.landmarks[:, :3])
        cross = change @ self.covariance[:CORE]
        own = cross[:, :CORE] @ change.T + carry @ increment.covariance @ carry.T
        half = self.covariance / 2 + spread @ (cross + own / 2 @ spread.T)
        self.covariance = half + half.T
        self.covariance[range(9, CORE), range(9, CORE)] += drift * increment.duration

    def predict(self, slots: Indices, ranges: Array, ages: Array, tags: Array) -> Prediction:
        """Compare ranges taken `ages` ago from `tags`, points as in `Increment.carry_back`."""
        rotation, velocity, position = se23.parts(self.pose)
        landmarks, age = self.landmarks[slots], ages[:, None]
        tag = position + age * (age / 2 * self.gravity - velocity) + tags @ rotation.T
        sight = landmarks[:, :3] - tag
        distance = np.sqrt((sight * sight).sum(1)) + 1e-9
        innovation = ranges - landmarks[:, 3] - distance
        slope = np.ones((len(slots), 4))
        slope[:, :3] = sight * (self._output_gain(slots, distance, innovation) / distance)[:, None]
        matrix = np.zeros((len(slots), len(self.covariance)))
        matrix[np.arange(len(slots))[:, None], landmark_rows(slots)] = slope
        matrix[:, 3:6] = age * slope[:, :3]
        return Prediction(innovation, matrix, distance)

    def correct(
        self, matrix: Array, innovation: Array, variance: Array, only: Indices | None = None
    ) -> None:
        """The Kalman step, then the reset. `only` confines the step to those landmarks."""
        cross = matrix @ self.covariance
        total = cross @ matrix.T + np.diag(variance)
        gain = cross.T @ np.linalg.inv(total)
        if only is not None:
            free = np.zeros((len(gain), 1))
            free[landmark_rows(only)] = 1
            gain *= free
        # Joseph's form, expanded: it is right for any gain, so also for a confined one.
        half = self.covariance / 2 - gain @ (cross - total / 2 @ gain.T)
        step = gain @ innovation
        moves = step[CORE:].reshape(-1, 4)
        midway = se23.exp(step[:9] / 2)
        transport = se23.adjoint(midway)
        pose = midway @ midway @ self.pose
        positions, coupling, blocks = self._move(step[:9], moves[:, :3], pose, transport)
        self.covariance = transform(half + half.T, transport, coupling, blocks)
        self.pose, self.calibration = pose, self.calibration + step[9:CORE]
        self.landmarks = self.landmarks + moves
        self.landmarks[:, :3] = positions

    @abstractmethod
    def first_covariance(self, sight: Array, variance: float) -> Array:
        """The 3x3 covariance of a new landmark at `sight`, given `variance` on each chart axis."""

    @abstractmethod
    def _output_gain(self, slots: Indices, distance: Array, innovation: Array) -> Array:
        """The ratio of the output matrix to the plain derivative of the range."""

    @abstractmethod
    def _move(
        self, step: Array, moves: Array, pose: Array, transport: Array
    ) -> tuple[Array, Array, Array | None]:
        """New landmark positions, then their part of the reset, as `transform` takes it.

        `step` takes `self.pose` to `pose`, and `transport` is the reset of the pose error.
        """
