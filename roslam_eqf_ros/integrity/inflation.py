"""Everything that is added to the filter's own covariance before it is published.

A Gaussian in one basin, with white noise, leaves out the errors below. Each search measures those
that need the whole window, and the front end adds those that depend on the moment.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..geometry import Array, so3
from ..graph.gaussian import root
from ..search.acceptance import Grade, Solution
from ..search.uncertainty import recently_heard
from .monitors import InnovationScale
from .protection import sensitivities

JERK = 0.5  # m/s³ of a lively vehicle
# Standard deviations for a pose that no search vouches for: rad, rad and rad/s.
UNKNOWN_TILT, UNKNOWN_HEADING, UNKNOWN_RATE = 0.1, 1.0, 0.03


def of_search(solution: Solution) -> tuple[Array, list[Grade]]:
    """The inflation of the position, and the anchors' grades with theirs."""
    problem, errors = solution.problem, solution.uncertainty
    settled = np.array([grade.settled for grade in solution.grades])
    # More data will not average out the correlated part of the ranges' errors.
    correlated = max(0.0, 1 - float(np.mean(problem.share * problem.heard) / problem.heard.mean()))
    added = correlated * errors.posterior + (1 - correlated) * solution.undecided + errors.ambiguity
    # The further back that ranges refer, the less their model holds.
    unmodelled = (JERK * solution.fit.calibration[-1, problem.layout["range_delay"]] ** 3) ** 2
    added += unmodelled * so3.IDENTITY

    position, anchors = added[0], added[1:]
    # Each anchor has absorbed errors of its own, which partly cancel in the position.
    anchors += solution.noise.absorbed * so3.IDENTITY
    position += solution.noise.absorbed * 3 / max(recently_heard(problem).sum(), 3) * so3.IDENTITY
    # The position shares the correlated error of the anchors that hold it.
    x, y, z = min(errors.posterior[1:][settled], key=np.trace, default=0 * position).diagonal()
    position += correlated * np.diag([(x + y) / 2, (x + y) / 2, z])
    if solution.drift:
        posterior, ambiguity = solution.drift
        # New anchors in the wrong basin bend a path that is free to rise.
        position += ambiguity - errors.ambiguity[0] + posterior * (not problem.model.level)

    heights = errors.posterior[1:, 2, 2]
    # Ranges give only a height's square, so one that is vague for its size is no Gaussian.
    rise = np.abs(solution.fit.landmarks[:, 2] - solution.fit.positions[:, 2].mean()) + 1e-3
    excess = heights * np.minimum(3.0, 60 * heights / rise**2)
    anchors[:, 2, 2] += excess
    # Whoever lays this map on another, its vague heights carry the rest with them.
    shared = (heights + excess)[settled].sum()
    anchors[:, 2, 2] += shared / max(settled.sum(), 1) ** 2
    position[2, 2] += shared / (settled.sum() + 1) ** 2
    if problem.model.level:  # the floor holds the vehicle in the frame, but not among the anchors
        position[2, 2] += errors.posterior[0, 2, 2]
    # A saved map keeps a vague anchor's Gaussian, which later visits take at its word.
    coarse = np.array([grade.coarse for grade in solution.grades])
    anchors += coarse[:, None, None] * errors.posterior[1:] / 2
    return position, [grade._replace(inflation=inflation)
                      for grade, inflation in zip(solution.grades, anchors, strict=True)]


def of_trusted_pose(searched: Array, map_variance: float, sights: Array, biases: Sequence[float],
                    scale: InnovationScale, level: bool, relative: bool = False) -> Array:
    """12x12, over pose and twist. `sights` and `biases` are those of the anchors in use.

    It covers the way that one anchor has moved the pose, if its innovations show a bias that has
    raised no alarm yet. What leaves no trace is in the protection levels alone.
    """
    slopes, redundancies = sensitivities(sights, level, relative)
    ways = [[0.0] * 3]
    for bias, slope, shown in zip(biases, slopes.tolist(), redundancies.tolist(), strict=True):
        if shown > 0.1:  # below that, the innovations say nothing of it
            beyond_chance = math.sqrt(max(bias**2 - scale.sigma**2 / 4, 0.0))
            size = min(beyond_chance / shown, 2 * scale.fault)
            ways.append([size * part for part in slope])
    worst = np.array(max(ways, key=lambda way: math.hypot(*way)))
    inflation = np.zeros((12, 12))
    inflation[:3, :3] = searched + map_variance * so3.IDENTITY + worst[:, None] * worst
    return inflation


def beyond(covariance: Array, own: Array) -> Array:
    """What the covariance of a fix adds to that of a filter which has fused the same ranges."""
    excess = root(covariance - own)
    return excess @ excess.T


def of_untrusted_pose(reach: float, velocity: Array) -> Array:
    """A filter in the wrong basin is confident. So this is what geometry alone allows a vehicle
    that is within `reach` of where it is thought to be."""
    return np.diag([*[reach**2] * 3, UNKNOWN_TILT**2, UNKNOWN_TILT**2, UNKNOWN_HEADING**2,
                    *[velocity @ velocity + 1] * 3, *[UNKNOWN_RATE**2] * 3])


def of_heading(sigma: float, tag: Array, velocity: Array) -> Array:
    """For a heading that the filter has not found itself. The ranges place the `tag`, about which
    the body may be turned, and give the velocity in the map's axes, not in the body's."""
    turned = min(sigma**2, 1.0)
    place, speed = turned * tag[:2] @ tag[:2], turned * velocity[:2] @ velocity[:2]
    return np.diag([place, place, 0, 0, 0, sigma**2, speed, speed, 0, 0, 0, 0])


def of_anchor(grade: Grade, distance: float, map_variance: float, reach: float | None) -> Array:
    """`distance` is its last range. `reach` is given if the pose is not vouched for."""
    on_sphere = 4 / 3 * distance**2  # on each axis, from one point of the sphere to any other
    if reach is not None and not grade.settled:
        return (on_sphere + reach**2) * so3.IDENTITY
    return grade.inflation + (min(on_sphere, grade.spread**2) + map_variance) * so3.IDENTITY
