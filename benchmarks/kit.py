"""The fix that a UWB kit's own engine gives: from the last ranges and the surveyed anchors."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares

from roslam_eqf_ros.analysis.audit import TRUTH_HOLE
from roslam_eqf_ros.io.csv.truth import Truth
from roslam_eqf_ros.types import Array, RangeSample

OLDEST = 0.3  # s, of a range that goes into a fix
SOFTENING = 0.2  # m of misfit, beyond which a range counts less


def _fix(anchors: Array, distances: Array, start: Array) -> Array:
    return least_squares(lambda place: np.linalg.norm(anchors - place, axis=1) - distances, start,
                         loss="soft_l1", f_scale=SOFTENING, max_nfev=20).x


def flat_error(ranges: Sequence[RangeSample], truth: Truth, times: Array) -> float:
    """Its horizontal RMSE at these times. Each fix starts at the truth, so none is mirrored."""
    ranges = sorted(one for one in ranges if one.anchor in truth.anchors and 0 < one.distance < 1e6)
    heard, known = np.array([one.stamp for one in ranges]) / 1e9, truth.stamps / 1e9
    squares = []
    for t, after in zip(times, np.searchsorted(known, times), strict=True):
        if not (0 < after < len(known) and known[after] - known[after - 1] < TRUTH_HOLE):
            continue
        first, last = np.searchsorted(heard, [t - OLDEST, t + 1e-6])
        latest = {one.anchor: one.distance for one in ranges[first:last]}
        if len(latest) >= 3:
            true = np.array([np.interp(t, known, axis) for axis in truth.positions.T])
            # A little above it, as a start in the anchors' plane has no gradient out of that.
            fix = _fix(np.array([truth.anchors[name] for name in latest]),
                       np.array(list(latest.values())), true + [0, 0, 0.001])
            squares.append(np.sum((fix - true)[:2] ** 2))
    return float(np.sqrt(np.mean(squares))) if squares else np.nan
