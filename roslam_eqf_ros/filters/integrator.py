"""Builds an `Increment` from IMU samples, at a cost per sample that is independent of the map."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import Array, so3
from ..geometry.quaternion import IDENTITY, multiply, rotate
from .increment import Increment

_ROW = struct.Struct("15d")  # time, attitude, velocity, position, raw force, half the interval
_IDENTITY = np.eye(5)


def _effects() -> tuple[Array, Array, Array]:
    """A reading that is wrong by e moves the end of the interval by -Σ term · block · R e.

    The terms are 1, the time remaining, the velocity v, and x + remaining · v. Gives the blocks
    of the gyroscope and of the accelerometer side by side, then the products of pairs of blocks.
    """
    blocks = np.zeros((2, 8, 9, 3))
    blocks[0, 0, :3] = blocks[1, 0, 3:6] = blocks[1, 1, 6:] = so3.IDENTITY
    blocks[0, 2:5, 3:6] = blocks[0, 5:, 6:] = so3.skew(so3.IDENTITY)
    gyro, accel = -blocks.swapaxes(1, 2).reshape(2, 9, 24)
    return gyro, accel, np.einsum("saik,sbjk->sabij", blocks, blocks).reshape(2, 64, 81)


_GYRO, _ACCEL, _NOISE = _effects()


class ImuNoise(NamedTuple):
    """Noise densities, and how they grow with what the samples themselves show."""

    gyro: float
    accel: float
    per_rate: float = 0.0  # gyroscope density per rad/s
    vibration: float = 0.0  # share of the force's jitter that sets a floor under `accel`


class Segment(NamedTuple):
    """An increment, and the motion within it at every sample."""

    increment: Increment
    times: Array
    rotations: Array
    velocities: Array
    positions: Array

    def locate(self, times: Array, lever_arms: Array) -> Array:
        """Where points fixed to the body were at these times, in the start frame."""
        nearest = (self.times[:-1] + self.times[1:]).searchsorted(2 * times)
        travel = (times - self.times.take(nearest))[:, None] * self.velocities.take(nearest, 0)
        arms = so3.rotate(self.rotations.take(nearest, 0), lever_arms)
        return self.positions.take(nearest, 0) + travel + arms


class Integrator:
    """The trapezoid rule in plain floats, which for one sample is far quicker than NumPy."""

    def __init__(self, gyro: Sequence[float], accel: Sequence[float], calibration: Array) -> None:
        self._calibration, self._terms = calibration, calibration.tolist()
        self.elapsed, self.attitude = 0.0, IDENTITY
        self.velocity = self.position = self.rate = self._force = (0.0, 0.0, 0.0)
        self._rows = bytearray()
        self.add(0.0, gyro, accel)

    def add(self, dt: float, gyro: Sequence[float], accel: Sequence[float]) -> None:
        gx, gy, gz, bx, by, bz, sx, sy, sz = self._terms
        (p, q, r), (ax, ay, az), (x, y, z), half = gyro, accel, self.rate, dt / 2
        p, q, r = self.rate = p - gx, q - gy, r - gz
        x, y, z = (x + p) * half, (y + q) * half, (z + r) * half
        angle = math.hypot(x, y, z) + 1e-20
        k = math.sin(angle / 2) / angle
        turn = self.attitude = multiply(self.attitude, (k * x, k * y, k * z, math.cos(angle / 2)))
        (ex, ey, ez), (ux, uy, uz), (x, y, z) = self._force, self.velocity, self.position
        force = ax - sx * ax - bx, ay - sy * ay - by, az - sz * az - bz
        fx, fy, fz = self._force = rotate(turn, force)
        vx, vy, vz = ux + (ex + fx) * half, uy + (ey + fy) * half, uz + (ez + fz) * half
        x, y, z = x + (ux + vx) * half, y + (uy + vy) * half, z + (uz + vz) * half
        self.velocity, self.position = (vx, vy, vz), (x, y, z)
        self.elapsed += dt
        self._rows += _ROW.pack(self.elapsed, *turn, vx, vy, vz, x, y, z, ax, ay, az, half)

    def finish(self, model: ImuNoise) -> Segment:
        """Sum the effect of every sample's error on the end of the interval."""
        rows = np.frombuffer(bytes(self._rows)).reshape(-1, 15)
        times, velocities, positions = rows[:, 0], rows[:, 5:8], rows[:, 8:11]
        rotations, remaining = so3.from_quaternion(rows[:, 1:5]), self.elapsed - rows[:, :1]
        # The effect of a sample is linear in these terms, so sums over samples come first.
        terms = np.concatenate(
            [np.ones_like(remaining), remaining, velocities, positions + remaining * velocities], 1)
        weights = rows[:, 14].copy()
        weights[:-1] += rows[1:, 14]
        weighted = terms.T * weights
        axes = np.concatenate([rotations, rotations * rows[:, None, 11:14]], 2)
        sums = (weighted @ axes.reshape(-1, 18)).reshape(24, 6)
        jacobian = np.concatenate([_GYRO @ sums[:, :3], _ACCEL @ sums], 1)

        jitter = rows[1:, 11:14] - rows[:-1, 11:14]
        roughness = math.sqrt(np.vdot(jitter, jitter) * self.elapsed / 6) / len(jitter)
        rate = 2 * math.hypot(*self.attitude[:3]) / self.elapsed
        variances = (model.gyro**2 + (model.per_rate * rate) ** 2,
                     max(model.accel, model.vibration * roughness) ** 2)
        covariance = np.dot(variances, (weighted @ terms).ravel() @ _NOISE).reshape(9, 9)
        motion = _IDENTITY.copy()
        motion[:3, :3], motion[:3, 3:] = rotations[-1], rows[-1, 5:11].reshape(2, 3).T
        increment = Increment(self.elapsed, motion, self._calibration, jacobian, covariance)
        return Segment(increment, times, rotations, velocities, positions)
