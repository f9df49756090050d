"""The shift between the truth's clock and the estimate's, found from the two paths' shapes."""

import numpy as np

from ..types import Array
from .evaluate import LATE_SHARE, MIN_COVERAGE

_POINTS = 150  # of the truth
_COARSE, _FINE, _MOST_TRIALS = 0.1, 0.002, 5000  # s, s
_APART = 2.0  # s, beyond which a shift is another answer


def find_time_shift(path: Array, true_path: Array) -> float:
    """The seconds to add to the truth's times. Paths are rows of t, x, y, z.

    Raises ValueError if several shifts fit alike, as on a circle or a straight line.
    """
    t = true_path[:, 0]
    late = true_path[t >= t[0] + (1 - LATE_SHARE) * np.ptp(t)]
    late = late[::1 + len(late) // _POINTS]
    slack = (1 - MIN_COVERAGE) * np.ptp(late[:, 0])
    least, most = path[0, 0] - late[0, 0] - slack, path[-1, 0] - late[-1, 0] + slack
    if most <= least:
        raise ValueError("the estimate is shorter than the truth's last 40 %")
    step = max(_COARSE, (most - least) / _MOST_TRIALS)
    shifts = np.arange(least, most, step)
    misfits = _misfits(path, late, shifts)
    best = shifts[misfits.argmin()]
    rivals = misfits[abs(shifts - best) > max(_APART, 3 * step)]
    if rivals.min(initial=np.inf) < 1.2 * misfits.min() + 0.01:
        raise ValueError("several time shifts fit alike; give one with --time-shift")
    shifts = best + np.arange(-step, step, max(_FINE, step / 200))
    return round(float(shifts[_misfits(path, late, shifts).argmin()]), 3)


def _misfits(path: Array, truth: Array, shifts: Array) -> Array:
    """For each shift, the RMS distance that is left after the best rigid alignment."""
    times = truth[:, 0] + shifts[:, None]
    ours = np.stack([np.interp(times, path[:, 0], axis) for axis in path[:, 1:4].T], axis=-1)
    ours -= ours.mean(axis=1, keepdims=True)
    theirs = truth[:, 1:4] - truth[:, 1:4].mean(axis=0)
    products = theirs.T @ ours
    gains = np.linalg.svd(products, compute_uv=False)
    gains[:, 2] *= np.sign(np.linalg.det(products))  # no reflection
    squares = (ours**2).sum(axis=(1, 2)) + (theirs**2).sum() - 2 * gains.sum(axis=1)
    return np.sqrt(squares.clip(0) / len(truth))
