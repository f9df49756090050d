"""The least-squares problem behind the search.

Each node has an attitude error about a reference, a velocity and a position. Shared by all are
the IMU calibration, the mean height and the anchors. About a fixed reference everything but the
ranges is linear, which keeps the basins wide, and the nodes form a chain, which keeps it cheap.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...filters.base import plain_errors
from ...geometry import Array, se23, so3
from ...parameters import Config
from .. import priors, rest
from ..priors import KnownMap
from .averages import average
from .window import Batch

SHARED = 10  # calibration and mean height, which come before the anchors
SPEED_SIGMA = 10.0  # m/s at each node: a weak pull that keeps dead reckoning from running away
FAR = 300.0  # m; as good as no prior on a position
PINNED = 1e-3  # m or rad
SIDES = {"any": 0.0, "above": 1.0, "below": -1.0}


class Fit(NamedTuple):
    rotations: Array  # by node
    velocities: Array
    positions: Array
    calibration: Array
    height: float
    landmarks: Array  # (n, 4)
    cost: float = np.inf

    def poses(self) -> Array:
        return se23.from_parts(self.rotations, self.velocities, self.positions)


class Problem:
    """Everything that does not depend on the hypothesis. Known anchors come first."""

    def __init__(
        self, batch: Batch, anchors: list[str], known: KnownMap, config: Config
    ) -> None:
        self.batch, self.known, self.config = batch, known, config
        self.anchors = known.anchors + [name for name in anchors if name not in known.anchors]
        self.ranges = average(batch, self.anchors, config["range.sigma"])
        self.heard = self.ranges.weight > 0
        self.gravity = np.array([0.0, 0.0, -config["gravity"]])
        self.side = SIDES[config["map.anchor_side"]]
        self.start, self.durations = batch.start, np.asarray(batch.increments.duration)
        self.unknown = np.arange(len(self.anchors)) >= len(known.anchors)
        self.tied = bool(self.heard[..., : len(known.anchors)].any())  # to the known map's frame

        increments = batch.increments
        plain = np.array([plain_errors(motion) for motion in increments.motion])
        self._jacobian = plain @ increments.jacobian
        covariance = plain @ increments.covariance @ plain.swapaxes(1, 2) + 1e-12 * np.eye(9)
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self.prior_mean, self.prior_information = self._shared_prior()

    def _shared_prior(self) -> tuple[Array, Array]:
        known, count = self.known, len(self.anchors) - len(self.known.anchors)
        fresh = np.diag(np.tile([FAR**2, FAR**2, FAR**2, 0], count))
        fresh[3::4, 3::4] = priors.offset_covariance(self.config, count)
        covariance = block_diag(known.covariance, fresh)
        information = np.insert(np.insert(np.linalg.inv(covariance), 9, 0, 0), 9, 0, 1)
        guess = np.append(self.start[:3, 4], 0.0)
        guess = known.landmarks.mean(0) if known.anchors else guess
        mean = np.r_[known.calibration, 0.0, known.landmarks.ravel(), np.tile(guess, count)]
        return mean, information

    def motions(self, calibration: Array) -> Array:
        increments = self.batch.increments
        change = so3.rotate(increments.jacobian, calibration - increments.calibration)
        return se23.exp(change) @ increments.motion

    def linear_terms(self, reference: Fit) -> tuple[Array, Array]:
        """Whitened residuals of each link as `matrix @ z + constant`, where z holds the link's
        two nodes, the calibration and the mean height."""
        durations = self.durations[:, None]
        before, after = reference.rotations[:-1], reference.rotations[1:]
        turn, kick, shift = se23.parts(self.motions(reference.calibration))
        kick, shift = so3.rotate(before, kick), so3.rotate(before, shift)
        terms = np.zeros((len(durations), 20, 29))  # the last column is the constant

        imu = terms[:, :9]
        imu[:, :, :9], imu[:, :, 9:18] = -np.eye(9), np.eye(9)
        imu[:, 3:6, :3], imu[:, 6:, :3] = so3.skew(kick), so3.skew(shift)
        imu[:, 6:, 3:6] = -durations[:, None] * so3.IDENTITY
        imu[:, :3, 28] = so3.log(after @ (before @ turn).swapaxes(1, 2))
        imu[:, 3:6, 28] = -kick - durations * self.gravity
        imu[:, 6:, 28] = -shift - durations**2 / 2 * self.gravity
        in_body = (before.swapaxes(1, 2)[:, None] @ imu.reshape(-1, 3, 3, 29)).reshape(-1, 9, 29)
        in_body[:, :, 18:27] = -self._jacobian
        in_body[:, :, 28] += self._jacobian @ reference.calibration
        imu[:] = self._whitener @ in_body

        still = self.batch.still[:, None]
        terms[:, (9, 10, 11), (12, 13, 14)] = 1 / np.where(still, rest.SPEED_SIGMA, SPEED_SIGMA)
        if still.any():  # at rest, the gyroscope reads its bias
            noise = self.config["imu.gyro_noise"] / np.sqrt(durations)
            weight = still / np.hypot(noise, rest.RATE_SIGMA)
            terms[:, (12, 13, 14), (18, 19, 20)] = weight
            terms[:, 12:15, 28] = -weight * (so3.log(turn) / durations + reference.calibration[:3])
        sigma = self.config["motion.height_sigma"] or FAR
        terms[:, 15, (17, 27)] = np.sqrt(durations / priors.HEIGHT_MEMORY) / sigma * [1, -1]
        self._fix_gauge(terms[0, 16:], reference)
        return terms[:, :, :28], terms[:, :, 28]

    def _fix_gauge(self, rows: Array, reference: Fit) -> None:
        """Ranges cannot tell position or heading. The start fixes what no known anchor does."""
        rows[(0, 1, 2), (6, 7, 8)] = weight = 1 / (FAR if self.tied else PINNED)
        rows[:3, 28] = -weight * self.start[:3, 4]
        if self.free_heading:
            rows[3, 2] = 1.0  # only keeps each step within the linear model
        else:
            rows[3, 2] = 1 / PINNED
            rows[3, 28] = heading(reference.rotations[0] @ self.start[:3, :3].T) / PINNED

    @property
    def free_heading(self) -> bool:
        return self.tied and len(self.known.anchors) > 1

    def tag_terms(self, reference: Fit) -> tuple[Array, Array]:
        """For each average, in the map's axes: the part of the tag's offset from its link's last
        node that turns with the body, and the whole offset but for the node's velocity."""
        ranges = self.ranges
        fall = ranges.age_squared[..., None] / 2
        # The points were integrated under the calibration of their day.
        change = reference.calibration - self.batch.increments.calibration
        force = -self.gravity @ reference.rotations[1:]
        point = ranges.point - fall * (change[:, 3:6] + change[:, 6:] * force)[:, None, None]
        point = point @ reference.rotations[1:, None].swapaxes(2, 3)
        return point, point + fall * self.gravity


def heading(rotation: Array) -> float:
    """The part of a rotation that is about the vertical."""
    return float(np.arctan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1]))
