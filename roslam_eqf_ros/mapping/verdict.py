"""Judges a fit: whether to trust it and each of its anchors, and what would help."""

from statistics import median
from typing import NamedTuple

import numpy as np

from ..geometry import Array, so3
from .fit import Fit
from .gaussian import widest
from .problem import Problem
from .solver import Linearisation
from .spread import MULTIPATH, RECENT, USABLE_SPREAD, measure_spread, path_error, unproven_sides

MAX_SCATTER = 4.0  # times `range.sigma`; beyond this, the fit explains nothing
MAX_FACTOR = 12.0  # the same for the motion source's noise
STRAY = 3.0  # standard deviations by which most of an anchor's ranges must miss
IMPLAUSIBLE = 5.0  # standard deviations of a faulty device
MAX_HEADING_SIGMA = 0.15  # rad
DRIFT = 0.02  # of the distance covered, by which a path may be off and still be followed
ROUGH = 1 / 3  # of `map.settled_sigma`
WELL_HEARD = 8  # keyframes
JERK = 0.5  # m/s³


class Grade(NamedTuple):
    """What is known of an anchor beyond its Gaussian."""

    settled: bool = False
    spread: float = np.inf
    rigid: bool = False  # well inside one basin, though rivals may remain
    reason: str = "its bearing is unknown: move around"
    doubt: Array = np.zeros((3, 3))  # covariance that the filter's own does not show
    rough: bool = False  # settled, yet vague enough in some direction to be worth more searches

    @property
    def usable(self) -> bool:
        return self.settled or self.spread < USABLE_SPREAD


MAPPED = Grade(True, 0.0, True, "")


class Verdict(NamedTuple):
    explains: bool  # every sensor fits at its noise level, and the calibration is plausible
    sure: bool  # and the path has one shape
    placed: bool  # and the pose is held by anchors, or followed from where it was
    reason: str
    grades: list[Grade]
    doubt: Array  # 3x3, of the position


def misfits(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    """Each anchor's median residual against what is usual, or 0 for one that was barely heard;
    and the same of its last few."""
    cells = problem.cells
    usual = np.hypot(problem.noise.scatter / np.sqrt(cells.weight + 1e-12), MULTIPATH / 2)
    sizes = np.abs(Linearisation(problem, fit).origin().misfit) / usual
    medians = np.zeros((2, len(problem.anchors)))
    for slot in np.flatnonzero(problem.counts >= 3):
        own = sizes[problem.heard & (cells.slot == slot)].tolist()
        medians[:, slot] = median(own), median(own[-3:])
    return medians[0], medians[1]


def stray(problem: Problem, fit: Fit) -> int | None:
    """The known anchor that fits far worse than most, if there is one."""
    if len(problem.prior.anchors) < 4:
        return None
    count = len(problem.prior.anchors)
    offsets = fit.landmarks[:count, 3] - problem.prior.belief.landmarks[:, 3]
    sizes = misfits(problem, fit)[0][:count]
    sizes += np.abs(offsets - np.median(offsets)) / MULTIPATH * (problem.counts[:count] > 0)
    worst = int(sizes.argmax())
    return worst if sizes[worst] > STRAY * max(1.0, 1.5 * float(np.median(sizes))) else None


def complaint(problem: Problem, fit: Fit) -> str:
    """The absolute test: why this fit cannot be right, whatever its rivals do."""
    noise, layout = problem.noise, problem.layout
    if noise.scatter > MAX_SCATTER:
        return "no map fits the ranges: check units, range.sigma, range.time_offset and the map"
    if noise.motion > MAX_FACTOR:
        source = "IMU" if problem.model.inertial else "odometry"
        return f"the {source} disagrees with the ranges: check its axes, units and noise"
    for name, block in layout.blocks.items():
        values = np.abs(fit.calibration[-1, layout[name]])
        if block.faulty and (values > IMPLAUSIBLE * np.hypot(block.sigma, block.faulty)).any():
            return (f"the data fits only with an implausible {name.replace('_', ' ')} of "
                    f"{values.max():.3g}: check units and axes")
    return ""


def _well_heard(problem: Problem) -> Array:
    return problem.counts >= min(WELL_HEARD, len(problem.durations) / 2)


def firmly_tied(problem: Problem, fit: Fit, mapped: int) -> bool:
    """Whether the known anchors that were heard say where the fit lies in a map of `mapped`. New
    anchors may hold the pose well, and yet all turn about one known anchor, or flip about two."""
    ties = _well_heard(problem) & ~problem.unknown
    if problem.fixes or ties.sum() > 2:
        return True
    return bool((ties & ~unproven_sides(problem, fit, ties).any(1)).sum() >= min(2, mapped))


def decide(problem: Problem, best: Fit, rivals: list[Fit], covariances: tuple[Array, Array],
           share: float, settled: set[str], followed: bool) -> Verdict:
    """`covariances` are the posterior, and what `noise.review` adds to it.

    `settled` are the anchors that were so before. `followed` says that the pose was trusted
    earlier in this unbroken stretch. `share` is the part of the ranges' weight that is news."""
    model, limit = problem.model, problem.model.config["map.settled_sigma"]
    covariance = covariances[0] + covariances[1]
    unproven = unproven_sides(problem, best, problem.unknown, widely=problem.prior.located)
    spread = measure_spread(problem, best, covariance, rivals, unproven)
    misfit, latest = misfits(problem, best)
    known, heard = ~problem.unknown, problem.counts > 0
    before = np.array([name in settled for name in problem.anchors])
    mapped = before & known
    # It takes more to unsettle an anchor than to keep it so, or one at the limit would flicker.
    good = mapped | ((spread.anchors < limit * (1 + before)) & (misfit < STRAY))
    refuted = ~before & (latest > 2 * STRAY)  # the first ranges to refute a side pass for outliers
    good &= ~refuted
    good &= mapped | (good.sum() >= 3)  # one or two always agree with some frame
    reason = complaint(problem, best)
    if not reason and (misfit[known] > STRAY).any():
        reason = "the ranges disagree with the map: check that it is this site's, and its units"
    explains = not reason

    posterior, rivalry = path_error(problem, best, covariance, rivals)
    length = np.linalg.norm(np.diff(best.positions, axis=0), axis=1).sum()
    sure = explains and widest(posterior + rivalry, model.level) < limit + DRIFT * length
    # Three anchors leave the pose a mirror image, unless odometry tells them apart, or wheels that
    # have come along a known path.
    guided = (model.wheeled and problem.prior.located) or not model.inertial or problem.odometry
    least = 3 if guided else 4
    held = bool(
        explains
        and (good & _well_heard(problem)).sum() >= least
        and refuted.sum() < 2
        and (spread.anchors * ~mapped)[good].mean() < limit / 2
        and spread.position < limit
        and spread.heading < MAX_HEADING_SIGMA
    )
    placed = held or bool(sure and followed and problem.heard[-RECENT // 5 :].any())
    if not reason and heard.sum() < least:
        reason = f"only {heard.sum()} anchors heard: at least {least} are needed"
    reason = reason or advice(problem, best)

    # More data will not average out the share of the error that lasts.
    lasting = spread.shapes * max(0.0, 1 - share)
    lasting += share * spread.shapes_of(covariances[1])
    # The further back that ranges refer, the less their model holds.
    unmodelled = (JERK * best.calibration[-1, problem.layout["range_delay"]] ** 3) ** 2
    lasting += (problem.noise.absorbed + unmodelled) * so3.IDENTITY
    # Whoever lays this map on another, its vague heights carry the rest with them.
    heights = spread.shapes[1:, 2, 2]
    bent = heights * _height_excess(problem, best, heights)
    lasting[1:, 2, 2] += bent + (heights + bent)[good].sum() / max(good.sum(), 1) ** 2
    grades, widths = [], widest(spread.shapes[1:] + spread.rivalry[1:])
    for slot, doubt in enumerate(lasting[1:] + spread.rivalry[1:]):
        rough = bool(widths[slot] > ROUGH * limit)  # so wide that its tails are no Gaussian's
        if mapped[slot] or (placed and good[slot]):
            grades.append(
                MAPPED._replace(doubt=doubt + rough * spread.shapes[1 + slot] / 2, rough=rough)
            )
        else:
            rigid = bool(spread.local[slot] < USABLE_SPREAD or known[slot])
            grades.append(Grade(False, spread.anchors[slot], rigid, reason, doubt))
    nearest = min((np.trace(doubt) for doubt in spread.shapes[1:][good]), default=0.0) * max(
        0.0, 1 - share
    )
    doubt = nearest / 3 * so3.IDENTITY + lasting[0] + (spread.rivalry[0] if held else rivalry)
    if not (held or model.level):  # new anchors in the wrong basin bend a path that is free to rise
        doubt += posterior
    doubt[2, 2] += (heights + bent)[good].sum() / (good.sum() + 1) ** 2
    return Verdict(explains, bool(sure or held), placed, reason, grades, doubt)


def _height_excess(problem: Problem, fit: Fit, variances: Array) -> Array:
    """By how many times its variance each anchor's height is vaguer than its Gaussian."""
    model, heights = problem.model, fit.landmarks[:, 2]
    rise = np.abs(heights - fit.positions[:, 2].mean()) + 1e-3
    excess = np.minimum(3.0, 60 * variances / rise**2)  # ranges give only its square
    if sigma := model.config["map.anchor_height_sigma"] / 2:
        # One that stands out from the rest may as well have been lifted by a wall in the way.
        odd = ((heights - model.likely_height(fit.calibration[-1])) / sigma) ** 2
        excess += (odd - 1).clip(0, STRAY**2) * problem.unknown
    return excess


def moved_at_all(problem: Problem) -> bool:
    cells, count = problem.cells, len(problem.anchors)
    total = cells.by_anchor(cells.weight * cells.distance, count).sum(1)
    mean = total / (cells.by_anchor(cells.weight, count).sum(1) + 1e-12)
    change = np.abs(cells.distance - mean[cells.slot]) * np.sqrt(cells.weight)
    return bool(np.quantile(change[problem.heard], 0.9) >= 3)


def advice(problem: Problem, fit: Fit) -> str:
    """What the path so far lacks."""
    extents = np.sqrt(np.linalg.eigvalsh(np.cov(fit.positions.T)).clip(0))
    climb, noise = np.diff(fit.positions[:, 2]) / problem.durations, problem.noise
    if not moved_at_all(problem):
        return "no motion yet: move the vehicle"
    if extents[1] < 0.1 * extents[2]:
        return "motion along one line so far: turn, and move sideways"
    if (
        not problem.model.side and np.abs(climb[4:] - climb[:-4]).max(initial=0) < 0.25
    ):  # m/s in 2 s
        return ("no vertical motion yet: climb or descend, set map.anchor_side, or on a rover use "
                "the preset wheeled")
    if extents[1] > 0.2 * np.median(problem.cells.distance[problem.heard]) and noise.lasting > 0.3:
        return ("the path is wide enough, but the ranges' errors repeat from place to place, as "
                "from multipath: take other routes, and keep the anchors in sight")
    return "too little motion yet: cover more ground, with turns, and pass near the anchors"
