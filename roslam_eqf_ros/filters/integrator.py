"""Builds an `Increment` from IMU samples, at a cost per sample that is independent of the map."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import Array, se23, so3
from ..geometry.quaternion import IDENTITY, multiply, rotate
from .increment import Increment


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
        nearest = np.searchsorted(self.times[:-1] + self.times[1:], 2 * times)
        travel = (times - self.times[nearest])[:, None] * self.velocities[nearest]
        return self.positions[nearest] + travel + so3.rotate(self.rotations[nearest], lever_arms)


class Integrator:
    """The trapezoid rule in plain floats, which for one sample is far quicker than NumPy."""

    def __init__(self, gyro: Sequence[float], accel: Sequence[float], calibration: Array) -> None:
        self._calibration, self._terms = calibration, calibration.tolist()
        self.elapsed = 0.0
        self.attitude = IDENTITY
        self.velocity = self.position = (0.0, 0.0, 0.0)
        self.rate, self._force = self._calibrate(gyro, accel)
        self._rows = [0.0, *IDENTITY, *self.velocity, *self.position, *accel]

    def _calibrate(
        self, gyro: Sequence[float], accel: Sequence[float]
    ) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
        gx, gy, gz, bx, by, bz, sx, sy, sz = self._terms
        x, y, z = accel
        force = x - sx * x - bx, y - sy * y - by, z - sz * z - bz
        return (gyro[0] - gx, gyro[1] - gy, gyro[2] - gz), force

    def add(self, dt: float, gyro: Sequence[float], accel: Sequence[float]) -> None:
        rate, force = self._calibrate(gyro, accel)
        half, (x, y, z) = dt / 2, self.rate
        x, y, z = (x + rate[0]) * half, (y + rate[1]) * half, (z + rate[2]) * half
        angle = math.sqrt(x * x + y * y + z * z) + 1e-20
        k = math.sin(angle / 2) / angle
        self.attitude = multiply(self.attitude, (k * x, k * y, k * z, math.cos(angle / 2)))
        force = rotate(self.attitude, force)
        (fx, fy, fz), (ux, uy, uz), (x, y, z) = self._force, self.velocity, self.position
        vx, vy = ux + (fx + force[0]) * half, uy + (fy + force[1]) * half
        vz = uz + (fz + force[2]) * half
        self.position = x + (ux + vx) * half, y + (uy + vy) * half, z + (uz + vz) * half
        self.velocity, self.rate, self._force = (vx, vy, vz), rate, force
        self.elapsed += dt
        self._rows += (self.elapsed, *self.attitude, vx, vy, vz, *self.position, *accel)

    def finish(self, model: ImuNoise) -> Segment:
        """Sum the effect of every sample's error on the end of the interval."""
        rows = np.array(self._rows).reshape(-1, 14)
        times, velocities, positions = rows[:, 0], rows[:, 5:8], rows[:, 8:11]
        rotations = so3.from_quaternion(rows[:, 1:5])
        remaining = (self.elapsed - times)[:, None]
        effect = np.zeros((len(rows), 9, 9))
        effect[:, :3, :3] = effect[:, 3:6, 3:6] = rotations
        effect[:, 3:6, :3] = so3.skew(velocities) @ rotations
        effect[:, 6:, :3] = so3.skew(positions + remaining * velocities) @ rotations
        effect[:, 6:, 3:6] = remaining[:, None] * rotations
        effect[:, 3:, 6:] = effect[:, 3:, 3:6] * rows[:, None, 11:]

        weights = np.convolve(times[1:] - times[:-1], (0.5, 0.5))
        jitter = rows[1:, 11:] - rows[:-1, 11:]
        roughness = math.sqrt(np.vdot(jitter, jitter) * self.elapsed / 6) / len(jitter)
        rate = 2 * math.hypot(*self.attitude[:3]) / self.elapsed
        densities = np.array([math.hypot(model.gyro, model.per_rate * rate)] * 3
                             + [max(model.accel, model.vibration * roughness)] * 3)
        noise = effect[:, :, :6] * (np.sqrt(weights)[:, None, None] * densities)
        noise = noise.swapaxes(0, 1).reshape(9, -1)
        increment = Increment(
            self.elapsed,
            se23.from_parts(rotations[-1], velocities[-1], positions[-1]),
            self._calibration,
            -(weights @ effect.reshape(-1, 81)).reshape(9, 9),
            noise @ noise.T,
        )
        return Segment(increment, times, rotations, velocities, positions)
