"""Between a yaw, in rad from x towards y, and a quaternion."""

import math
from collections.abc import Sequence

from ...geometry import quaternion


def yaw_of(orientation: Sequence[float]) -> float:
    x, y, z, w = orientation
    return math.atan2(2 * (x * y + w * z), w * w + x * x - y * y - z * z)


def about_z(yaw: float) -> quaternion.Quaternion:
    return quaternion.from_vector(0.0, 0.0, yaw)
