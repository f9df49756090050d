"""Protection levels: how far the position could be off with one anchor at fault, unnoticed."""

import numpy as np
from scipy.linalg import lapack

from ..geometry import Array, so3

# Information without ranges: next to none in the air, and the height on a floor.
_WITHOUT_RANGES = np.diag([1e-3] * 3), np.diag([1e-3, 1e-3, 1e3])
LEAST_REDUNDANCY = 0.02  # the motion source checks even an anchor that no other does


def sensitivities(sights: Array, level: bool, relative: bool = False) -> tuple[Array, Array]:
    """If one anchor's ranges are off for long: how far the position moves for each metre, and
    the share of it that still shows in that anchor's innovations, which is its redundancy.
    Differences are `relative`: what all anchors share neither moves the position nor shows."""
    units = sights / (np.sqrt(so3.inner(sights, sights)) + 1e-9)[:, None]
    shared = relative / max(len(units), 1)
    units -= shared * units.sum(0)
    slopes = units.dot(lapack.dposv(units.T.dot(units) + _WITHOUT_RANGES[level], so3.IDENTITY)[1])
    return slopes, np.maximum(1 - shared - so3.inner(slopes, units), LEAST_REDUNDANCY)


def protection_levels(covariance: Array, sights: Array, level: bool,
                      fault: float, relative: bool = False) -> tuple[float, float]:
    """Horizontal and vertical: three standard deviations, and what a bias adds that shows as half
    the `fault` that is tested for."""
    slopes, redundancy = sensitivities(sights, level, relative)
    ways = np.abs(slopes * (fault / 2 / redundancy)[:, None])
    across = np.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1])
    return (float(3 * across + np.hypot(*ways.T[:2]).max(initial=0)),
            float(3 * np.sqrt(covariance[2, 2]) + ways[:, 2].max(initial=0)))
