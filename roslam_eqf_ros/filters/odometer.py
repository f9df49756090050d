"""Builds a `Preintegration` from odometry, for a vehicle with no IMU.

The pose then lives in SE(3), which is SE₂(3) with the velocity held at zero and no gravity. So
the filter and the search need no second form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import Array, se23, so3
from ..geometry.quaternion import IDENTITY, from_vector, multiply, rotate
from .layout import ATTITUDE, POSE, POSITION
from .preintegration import Preintegration, Segment

CALIBRATION = 4  # scale of the travel, scale of the turn, turn per second, turn per metre
CREEP = 0.01  # m/s; noise grows at least as at this speed


class OdometryNoise(NamedTuple):
    turn: float  # rad per √m travelled, and per √rad turned
    travel: float  # m per √m
    blind: float = 0.0  # m/s and rad/s by which the twist is unknown


class Odometer:
    """Takes body twists, each of which holds over the interval before it."""

    velocity = (0.0, 0.0, 0.0)

    def __init__(self, rate: Sequence[float], pace: Sequence[float], calibration: Array) -> None:
        self._calibration = calibration[:CALIBRATION]
        self.elapsed, self.attitude = 0.0, IDENTITY
        self.position = self.rate = self.pace = (0.0, 0.0, 0.0)
        self._rows: list[tuple[float, ...]] = []
        self.add(0.0, rate, pace)

    def add(self, dt: float, rate: Sequence[float], pace: Sequence[float]) -> None:
        scale, turn_scale, per_second, per_metre = self._calibration.tolist()
        (p, q, r), (u, v, w) = rate, pace
        r -= turn_scale * r + per_second + per_metre * u
        self.rate, self.pace = (p, q, r), (u - scale * u, v - scale * v, w - scale * w)
        half = from_vector(p * dt / 2, q * dt / 2, r * dt / 2)
        middle = multiply(self.attitude, half)
        (x, y, z), (u, v, w) = self.position, rotate(middle, self.pace)
        self.attitude, self.position = multiply(middle, half), (x + u * dt, y + v * dt, z + w * dt)
        self.elapsed += dt
        self._rows.append((self.elapsed, *self.attitude, *self.position, *middle, *rate, *pace))

    def finish(self, model: OdometryNoise) -> Segment:
        rows = np.array(self._rows)
        times, rotations, positions = rows[:, 0], so3.from_quaternion(rows[:, 1:5]), rows[:, 5:8]
        middles, rates, paces = so3.from_quaternion(rows[1:, 8:12]), rows[1:, 12:15], rows[1:, 15:]
        lengths = np.diff(times)
        # How an error of each interval's turn and travel moves the end.
        effect = np.zeros((len(lengths), POSE, 6))
        effect[:, ATTITUDE, :3] = effect[:, POSITION, 3:] = middles
        effect[:, POSITION, :3] = so3.skew((positions[1:] + positions[:-1]) / 2) @ middles
        causes = np.zeros((len(lengths), 6, CALIBRATION))
        causes[:, 3:, 0], causes[:, 2, 1], causes[:, 2, 2] = paces, rates[:, 2], 1
        causes[:, 2, 3] = paces[:, 0]
        jacobian = -np.tensordot(lengths, effect @ causes, 1)
        speeds = np.linalg.norm(paces, axis=1) + CREEP
        turning = speeds + np.linalg.norm(rates, axis=1)
        variances = np.column_stack([model.turn**2 * turning, model.travel**2 * speeds])
        variances = (variances + model.blind**2 * self.elapsed) * lengths[:, None]
        covariance = (effect * variances.repeat(3, 1)[:, None] @ effect.swapaxes(1, 2)).sum(0)
        motion = se23.from_parts(rotations[-1], np.zeros(3), positions[-1])
        summed = Preintegration(self.elapsed, motion, self._calibration, jacobian, covariance)
        velocities = so3.rotate(rotations, rows[:, 15:])
        mean = lengths @ rows[1:, 12:] / self.elapsed
        return Segment(summed, times, rotations, velocities, positions, mean)


def twist(before: Sequence[float], after: Sequence[float], dt: float) -> tuple[float, ...]:
    """The rate and pace that take `Odometer` from one x, y, z, qx, qy, qz, qw to another."""
    back = -before[3], -before[4], -before[5], before[6]
    x, y, z, w = multiply(back, after[3:])
    sine = math.hypot(x, y, z) + 1e-20
    angle = math.copysign(2 * math.atan2(sine, abs(w)), w) / sine
    x, y, z = x * angle, y * angle, z * angle
    u, v, w = rotate(multiply(from_vector(-x / 2, -y / 2, -z / 2), back),
                     [b - a for a, b in zip(before[:3], after[:3], strict=True)])
    return x / dt, y / dt, z / dt, u / dt, v / dt, w / dt
