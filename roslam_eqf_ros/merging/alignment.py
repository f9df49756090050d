"""Lays one map on another by their common anchors, and finds those that do not agree."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..geometry import Array
from ..graph.gaussian import inverse
from ..ids import list_ids, match_ids
from ..types import Landmark
from .gaussian_map import FREE_FRAME, SURVEY_SIGMA, GaussianMap, free_moves
from .transform import Transform

LEAST_COMMON = 3  # anchors; two give a transform, but nothing to check it by
FALSE_ALARM = 1e-3  # the chance that a sound pair of maps fails a test
MAX_HEADING_SIGMA = 0.2  # rad; beyond this the fit is not linear
MAX_SCALE_ERROR = 0.1  # more is no radio's or wheel's error, but another unit or site
_PAIRS = 64  # if half the anchors agree, all of so many pairs miss them once in 10⁸
_ITERATIONS = 20
_DECISIVE = float(chdtri(1, FALSE_ALARM))  # what one more freedom must take off the cost
_MIRRORS = {"x or y is reversed, or the two are swapped": np.array([1.0, -1.0, 1.0, 1.0]),
            "z is reversed": np.array([1.0, 1.0, -1.0, 1.0])}


class Mismatch(ValueError):
    """Two maps that cannot be laid on each other. The message gives the cause."""


class Unlinked(Mismatch):
    """They have too little in common to tell whether they agree."""


class Alignment(NamedTuple):
    transform: Transform  # into the reference's frame; its scale is 1 unless the sizes differ
    common: list[str]  # as the reference spells them
    differences: Array  # (n, 3): where the map has each, less where the reference has it
    deviations: Array  # the same in standard deviations, as judged by the other anchors
    agree: Array  # whether that is within chance
    covariance: Array  # of the shift at `transform.target`, and of the turn
    cost: float

    @property
    def moved(self) -> list[str]:
        return [name for name, agrees in zip(self.common, self.agree, strict=True) if not agrees]

    def require_same_size(self) -> None:
        if (excess := 1 / self.transform.scale - 1) != 0:
            raise Mismatch(f"it is {abs(excess):.1%} {'larger' if excess > 0 else 'smaller'}")


def align(marks: Sequence[Landmark], reference: Sequence[Landmark], least: int = LEAST_COMMON,
          survey_sigma: float = SURVEY_SIGMA) -> Alignment:
    """By the anchors that are settled in both, of which `least`, and over half, must agree."""
    ours, theirs = GaussianMap.of(marks, survey_sigma), GaussianMap.of(reference, survey_sigma)
    ids = match_ids(theirs.names, ours.names)
    return fit(ours._replace(names=[ids.get(name, name) for name in ours.names]), theirs, least)


def fit(ours: GaussianMap, theirs: GaussianMap, least: int = LEAST_COMMON) -> Alignment:
    """As `align`, for ids that are spelt alike."""
    known = set(ours.names)
    common = [name for name in theirs.names if name in known]
    if len(common) < least:
        raise Unlinked(f"too few settled anchors in common ({list_ids(common) or 'none'}); "
                       f"at least {least} are needed")
    ours, theirs = ours.only(common), theirs.only(common)
    best = _rigid_or_scaled(ours, theirs)
    agreeing = int(best.agree.sum())
    is_enough = agreeing >= max(least, len(common) // 2 + 1)
    for how, signs in _MIRRORS.items() if best.moved else ():
        mirrored = _rigid_or_scaled(_mirrored(ours, signs), theirs)
        if mirrored.agree.sum() > max(agreeing, len(common) / 2) and (
                not is_enough or mirrored.cost + _DECISIVE < best.cost):
            raise Mismatch(f"one is a mirror image of the other: {how}")
    if not is_enough:
        raise Mismatch(f"only {agreeing} of the {len(common)} common anchors agree; are the maps "
                       "of one site, with the same ids?")
    if best.covariance[3, 3] > MAX_HEADING_SIGMA**2:
        raise Unlinked(f"the common anchors ({list_ids(common)}) are too close together, as seen "
                       "from above, to give a heading")
    if abs((size := 1 / best.transform.scale) - 1) > MAX_SCALE_ERROR:
        raise Mismatch(f"it is {size:.3g} times as large; are the maps of one site, and in metres?")
    return best


def _mirrored(one: GaussianMap, signs: Array) -> GaussianMap:
    return GaussianMap(one.names, one.means * signs, one.own * np.outer(signs, signs),
                       one.shared * signs[:, None])


def _rigid_or_scaled(ours: GaussianMap, theirs: GaussianMap) -> Alignment:
    rigid, scaled = (_robust_fit(ours, theirs, free) for free in (False, True))
    return scaled if scaled.cost + _DECISIVE < rigid.cost else rigid


def _robust_fit(ours: GaussianMap, theirs: GaussianMap, scaled: bool) -> Alignment:
    gate = float(chdtri(3, FALSE_ALARM / len(ours.names)))
    transform, agree = _consensus(ours, theirs, scaled, gate)
    for _ in range(_ITERATIONS):
        result = _step(ours, theirs, transform, agree, scaled, gate)
        squares = result.deviations**2
        # One that is far off makes its neighbours look wrong, so the worst go first.
        limit = max(gate, squares[agree].max() / 2)
        following = squares <= np.where(agree, limit, gate)
        step = np.abs(result.transform.points(ours.points) - transform.points(ours.points)).max()
        if not following.any() or ((following == agree).all() and step < 1e-3):
            return result._replace(agree=following)
        transform, agree = result.transform, following
    return result


def _consensus(ours: GaussianMap, theirs: GaussianMap, scaled: bool,
               gate: float) -> tuple[Transform, Array]:
    """Of the transforms that pairs of anchors give, the best, and who agrees with it (MSAC)."""
    count = len(ours.names)
    if math.comb(count, 2) <= _PAIRS:
        first, second = np.triu_indices(count, 1)
    else:
        first, second = np.random.default_rng(0).integers(count, size=(2, _PAIRS))
    # As complex numbers, a turn and a scale are one factor.
    flat, other = (one.points[:, 0] + 1j * one.points[:, 1] for one in (ours, theirs))
    ways, wanted = flat[first] - flat[second], other[first] - other[second]
    factors = np.divide(wanted, ways, out=np.ones(len(ways), complex), where=ways * wanted != 0)
    scales = np.abs(factors) if scaled else np.ones(len(factors))
    factors *= scales / np.abs(factors)

    def arms(values: Array) -> Array:
        return values - (values[first, None] + values[second, None]) / 2

    level = np.abs(factors[:, None] * arms(flat) - arms(other)) ** 2
    upright = (scales[:, None] * arms(ours.points[:, 2]) - arms(theirs.points[:, 2])) ** 2
    variances = (ours.marginals() + theirs.marginals()).diagonal(0, 1, 2)
    squares = level / variances[:, :2].mean(1) + upright / variances[:, 2]
    best = np.minimum(squares, gate).sum(1).argmin()
    pair, agree = [first[best], second[best]], squares[best] <= gate
    agree[pair] = True
    return Transform(float(np.angle(factors[best])), ours.points[pair].mean(0),
                     theirs.points[pair].mean(0), float(scales[best])), agree


def _step(ours: GaussianMap, theirs: GaussianMap, transform: Transform, agree: Array,
          scaled: bool, gate: float) -> Alignment:
    """One of Gauss-Newton, over the transform and the shared errors of both maps."""
    placed = ours.moved(transform)
    centre = placed.points[agree].mean(0)
    moves = free_moves(placed.points - centre, scaled)
    columns = np.concatenate([moves, placed.shared[:, :3], theirs.shared[:, :3]], 2)
    own = (placed.own + theirs.own)[:, :3, :3]
    gaps = (theirs.points - placed.points)[..., None]

    whitener = np.linalg.inv(np.linalg.cholesky(own))
    columns, gaps = whitener @ columns, whitener @ gaps
    design = columns[agree].reshape(-1, columns.shape[2])
    covariance = inverse(np.eye(design.shape[1]) + design.T @ design)
    estimate = covariance @ (design.T @ gaps[agree].ravel())
    residuals = gaps - columns @ estimate[:, None]
    # The fit follows an anchor that is in it. With this sign each is judged as if it were not.
    explained = columns @ covariance @ columns.swapaxes(1, 2)
    spread = (1 + 1e-9) * np.eye(3) + np.where(agree, -1, 1)[:, None, None] * explained
    squares = (residuals * np.linalg.solve(spread, residuals)).sum((1, 2)).clip(0)
    cost = (residuals[agree] ** 2).sum() + estimate @ estimate + gate * (~agree).sum()

    *shift, yaw = FREE_FRAME * estimate[:4]
    growth = math.exp(np.clip(estimate[4], -1, 1))
    transform = Transform(math.remainder(transform.yaw + yaw, math.tau), ours.points[agree].mean(0),
                          centre + shift, transform.scale * growth)
    return Alignment(transform, ours.names, transform.points(ours.points) - theirs.points,
                     np.sqrt(squares), agree,
                     covariance[:4, :4] * np.outer(FREE_FRAME, FREE_FRAME), float(cost))
