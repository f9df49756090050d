"""Where descents begin. A start is a path, with each new anchor multilaterated from it."""

from collections.abc import Iterator

import numpy as np

from ..filters.layout import ANCHOR
from ..filters.step import VALUES
from ..geometry import Array, sot3
from ..graph.fit import Fit
from ..graph.gauge import alignment
from ..graph.problem import Problem
from . import paths
from .multilateration import Footprints, multilaterated, with_anchors

RANDOM_STARTS = 3  # they seldom win, and more of them no more often
HEADINGS = 8  # tried in a known map; descents find their way from 45° off
LIFT = 0.3  # of the mean range, by which those starts lie above or below the map


def from_filter(problem: Problem) -> Fit:
    return multilaterated(problem, paths.filtered(problem), problem.unknown)


def from_earlier(problem: Problem, earlier_problem: Problem, earlier: Fit) -> Fit:
    """The last search's fit, which must hold the first node of this window."""
    fit = paths.continued(problem, earlier_problem.batch.stamps.tolist(), earlier)
    landmarks, before = fit.landmarks.copy(), earlier_problem.anchors
    reach = np.full(len(landmarks), np.inf)
    if problem.prior.start_known:  # the global map may have found an anchor in another basin since
        variances = problem.prior.belief.covariance.diagonal()[problem.layout.core :]
        reach[~problem.unknown] = 3 * np.sqrt(variances.reshape(-1, ANCHOR).sum(1))
    is_new = np.array([name not in before for name in problem.anchors])
    for slot in np.flatnonzero(~is_new):
        was = earlier.landmarks[before.index(problem.anchors[slot])]
        if np.linalg.norm(was - landmarks[slot]) < reach[slot]:
            landmarks[slot] = was
    return multilaterated(problem, fit._replace(landmarks=landmarks), is_new & problem.unknown)


def cold_starts(problem: Problem) -> Iterator[Fit]:
    """Those that owe nothing to earlier searches. The random ones differ for each window."""
    path, rng = paths.dead_reckoning(problem), np.random.default_rng(len(problem.batch.ranges))
    yield registered(problem, multilaterated(problem, path, np.ones(len(problem.anchors), bool)))
    if problem.counts[~problem.unknown].any() and not problem.prior.start_known:
        yield from _across_known_map(problem, path, rng)
        return
    for _ in range(RANDOM_STARTS if problem.unknown.any() else 1):
        yield registered(problem, _at_random_bearings(problem, path, rng))


def registered(problem: Problem, fit: Fit) -> Fit:
    """Move a fit that has its own idea of the known anchors, or of the earth, into their frame."""
    known = problem.prior.belief.landmarks
    heard = np.flatnonzero(problem.counts[: len(known)])
    if len(heard) and not problem.prior.start_known:
        fit = fit.moved(problem.layout, *alignment(fit.landmarks[heard, :3], known[heard, :3]))
    elif problem.fixes and not problem.prior.start_known:
        fit = fit.moved(problem.layout, *onto_fixes(problem, fit))
    return fit._replace(landmarks=np.vstack([known, fit.landmarks[len(known) :]]))


def onto_fixes(problem: Problem, fit: Fit) -> tuple[float, Array, Array]:
    """The arguments of `Fit.moved` that lay a path on the satellite fixes."""
    fixes = problem.fixes
    assert fixes
    return alignment(fit.positions[fixes.interval + 1], fixes.rows[:, VALUES : VALUES + 3])


def _at_random_bearings(problem: Problem, path: Fit, rng: np.random.Generator) -> Fit:
    footprints = Footprints.of(problem, path)
    directions = rng.normal(size=footprints.centres.shape) * [1, 1, 0.5]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    positions = footprints.centres + footprints.reach[:, None] * directions
    return with_anchors(problem, path, problem.unknown, positions)


def _across_known_map(problem: Problem, path: Fit, rng: np.random.Generator) -> Iterator[Fit]:
    """The path amid the known anchors: at each heading, and by turns above and below them."""
    centre = np.average(problem.prior_landmarks[:, :3], 0, problem.counts * ~problem.unknown)
    reach = float(np.mean(problem.bins.distance[problem.heard]))
    if problem.listens:  # from afar, differences barely draw a path in, so it starts at the filter
        centre, reach = problem.batch.poses[-1, :3, 4], 0.0
    for index in rng.permutation(HEADINGS):
        yaw = 2 * np.pi * index / HEADINGS * problem.gauge.heading_observed
        side = -problem.model.side or (-1) ** index
        target = centre + side * LIFT * reach * sot3.E3
        moved = path.moved(problem.layout, yaw, path.positions.mean(0), target)
        yield _at_random_bearings(problem, moved._replace(landmarks=path.landmarks), rng)
