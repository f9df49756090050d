"""Builds a `Preintegration` from IMU samples, at a cost that is independent of the map."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import Array, so3
from ..geometry.quaternion import IDENTITY
from .preintegration import Preintegration, Segment

_ROW = struct.Struct("18d")  # time, attitude, velocity, position, raw readings, half the interval
_IDENTITY = np.eye(5)
# Gyroscope bias, accelerometer bias, then the share by which each axis of the two reads too much.
CALIBRATION = 12


def _effects() -> tuple[Array, Array]:
    """A reading that is wrong by e moves the end of the interval by -Σ term · block · R e.

    The terms are 1, the time remaining, the velocity v, and x + remaining · v. Gives the blocks
    of the gyroscope and of the accelerometer, row by row, then the products of pairs of blocks.
    """
    blocks = np.zeros((2, 8, 9, 3))
    blocks[0, 0, :3] = blocks[1, 0, 3:6] = blocks[1, 1, 6:] = so3.IDENTITY
    blocks[0, 2:5, 3:6] = blocks[0, 5:, 6:] = so3.skew(so3.IDENTITY)
    products = np.einsum("saik,sbjk->absij", blocks, blocks).reshape(64, -1)
    return -blocks.transpose(2, 0, 1, 3).reshape(18, 24), products


_EFFECTS, _NOISE = _effects()
# Of each sensor's effect on (1, gyro reading, accel reading), the part that is its calibration.
_BY_CALIBRATION = np.r_[0:3, 9:12, 3:6, 15:18]


class ImuNoise(NamedTuple):
    """Noise densities, and how they grow with what the samples themselves show."""

    gyro: float
    accel: float
    per_rate: float = 0.0  # gyroscope density per rad/s
    vibration: tuple[float, float] = (0.0, 0.0)  # a floor under the square of each


class Integrator:
    """The trapezoid rule in plain floats, which for one sample is far quicker than NumPy."""

    pace = (0.0, 0.0, 0.0)  # the velocity is all in the state

    def __init__(self, gyro: Sequence[float], accel: Sequence[float], calibration: Array) -> None:
        self._calibration = calibration[:CALIBRATION]
        self._terms = self._calibration.tolist()
        self.elapsed, self.attitude = 0.0, IDENTITY
        self.velocity = self.position = self.rate = self._force = (0.0, 0.0, 0.0)
        self._rows = bytearray()
        self.add(0.0, gyro, accel)

    def add(self, dt: float, gyro: Sequence[float], accel: Sequence[float]) -> None:
        gx, gy, gz, bx, by, bz, kx, ky, kz, sx, sy, sz = self._terms
        (wx, wy, wz), (ax, ay, az), (x, y, z), half = gyro, accel, self.rate, dt / 2
        p, q, r = self.rate = wx - kx * wx - gx, wy - ky * wy - gy, wz - kz * wz - gz
        x, y, z = (x + p) * half, (y + q) * half, (z + r) * half
        # Written out, since calls to `quaternion` would add a quarter to the cost of a sample.
        angle = math.hypot(x, y, z) + 1e-20
        k, w, (a, b, c, d) = math.sin(angle / 2) / angle, math.cos(angle / 2), self.attitude
        x, y, z = k * x, k * y, k * z
        a, b, c, d = self.attitude = (
            d * x + a * w + b * z - c * y, d * y - a * z + b * w + c * x,
            d * z + a * y - b * x + c * w, d * w - a * x - b * y - c * z)
        x, y, z = ax - sx * ax - bx, ay - sy * ay - by, az - sz * az - bz
        p, q, r = 2 * (b * z - c * y), 2 * (c * x - a * z), 2 * (a * y - b * x)
        (ex, ey, ez), (ux, uy, uz) = self._force, self.velocity
        fx, fy, fz = self._force = (
            x + d * p + b * r - c * q, y + d * q + c * p - a * r, z + d * r + a * q - b * p)
        x, y, z = self.position
        vx, vy, vz = ux + (ex + fx) * half, uy + (ey + fy) * half, uz + (ez + fz) * half
        x, y, z = x + (ux + vx) * half, y + (uy + vy) * half, z + (uz + vz) * half
        self.velocity, self.position = (vx, vy, vz), (x, y, z)
        self.elapsed += dt
        self._rows += _ROW.pack(self.elapsed, a, b, c, d, vx, vy, vz, x, y, z, wx, wy, wz,
                                ax, ay, az, half)

    def samples(self) -> Array:
        return np.frombuffer(self._rows).reshape(-1, 18)[:, 11:17].copy()

    def finish(self, model: ImuNoise) -> Segment:
        """Sum the effect of every sample's error on the end of the interval."""
        # Samples run along the last axis, since NumPy is slow over short ones.
        rows = np.frombuffer(self._rows).reshape(-1, 18).T.copy()
        times, velocities, positions, raw = rows[0], rows[5:8], rows[8:11], rows[11:17]
        rotations = so3.from_quaternion(rows[1:5].T)
        # The effect of a sample is linear in these terms, so sums over samples come first.
        terms = rows[3:11].copy()
        terms[0], terms[1] = 1, self.elapsed - times
        terms[5:] += terms[1] * velocities
        weights = rows[17].copy()
        weights[:-1] += rows[17, 1:]
        weighted = terms * weights
        columns = rotations.transpose(1, 2, 0).copy()
        axes = np.concatenate([columns, columns * raw[:3], columns * raw[3:]], 1)
        sums = weighted.dot(axes.reshape(27, -1).T).reshape(24, 9)
        jacobian = _EFFECTS.dot(sums).reshape(9, 18).take(_BY_CALIBRATION, 1)

        rate = 2 * math.hypot(*self.attitude[:3]) / self.elapsed
        variances = (max(model.gyro**2 + (model.per_rate * rate) ** 2, model.vibration[0]),
                     max(model.accel**2, model.vibration[1]))
        covariance = np.dot(variances, weighted.dot(terms.T).ravel().dot(_NOISE).reshape(2, -1))
        motion = _IDENTITY.copy()
        motion[:3, :3], motion[:3, 3:] = rotations[-1], rows[5:11, -1].reshape(2, 3).T
        preintegration = Preintegration(self.elapsed, motion, self._calibration, jacobian,
                              covariance.reshape(9, 9))
        return Segment(preintegration, times, rotations, velocities.T, positions.T,
                       raw.dot(weights) / self.elapsed)
