"""Unit quaternions (x, y, z, w) as plain floats, for the work done on every IMU sample."""

import math
from collections.abc import Sequence

Quaternion = tuple[float, float, float, float]
IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)


def from_rows(rows: Sequence[Sequence[float]]) -> Quaternion:
    """From the rows of a rotation matrix. Further columns are ignored."""
    (a, b, c, *_), (d, e, f, *_), (g, h, i, *_) = rows
    _, (x, y, z, w) = max(  # the largest row of 4 q qᵀ
        (1 + a - e - i, (1 + a - e - i, b + d, c + g, h - f)),
        (1 - a + e - i, (b + d, 1 - a + e - i, f + h, c - g)),
        (1 - a - e + i, (c + g, f + h, 1 - a - e + i, d - b)),
        (1 + a + e + i, (h - f, c - g, d - b, 1 + a + e + i)),
    )
    norm = math.copysign(math.hypot(x, y, z, w), w)
    return x / norm, y / norm, z / norm, w / norm


def from_vector(x: float, y: float, z: float) -> Quaternion:
    """From a rotation vector."""
    angle = math.hypot(x, y, z) + 1e-20
    k = math.sin(angle / 2) / angle
    return k * x, k * y, k * z, math.cos(angle / 2)


def multiply(left: Sequence[float], right: Sequence[float]) -> Quaternion:
    (a, b, c, d), (x, y, z, w) = left, right
    return (
        d * x + a * w + b * z - c * y,
        d * y - a * z + b * w + c * x,
        d * z + a * y - b * x + c * w,
        d * w - a * x - b * y - c * z,
    )


def conjugate(quaternion: Sequence[float]) -> Quaternion:
    x, y, z, w = quaternion
    return -x, -y, -z, w


def rotate(quaternion: Sequence[float], vector: Sequence[float]) -> tuple[float, float, float]:
    (a, b, c, w), (x, y, z) = quaternion, vector
    p, q, r = 2 * (b * z - c * y), 2 * (c * x - a * z), 2 * (a * y - b * x)
    return x + w * p + b * r - c * q, y + w * q + c * p - a * r, z + w * r + a * q - b * p
