"""One whole search: from a batch to a state that the filter can start from."""

from typing import NamedTuple

import numpy as np

from ...filters.base import Belief
from ...geometry import Array, se23
from ...parameters import Config
from .. import priors
from ..priors import KnownMap
from ..tracker import USABLE_SPREAD, Anchor, Noise
from . import starts, verdict
from .hypotheses import Contest
from .problem import Fit, Problem
from .solver import Linearisation, Weighting, descend
from .window import Batch


class Seed(NamedTuple):
    belief: Belief  # at the end of the batch
    anchors: dict[str, Anchor]
    placed: bool  # the pose is settled
    explains_data: bool
    reason: str
    moved: list[str]  # known anchors that are not where the known map has them
    noise: Noise
    fit: Fit
    stamps: Array  # of the fit's nodes


class Request(NamedTuple):
    batch: Batch
    anchors: list[str]
    known: KnownMap
    config: Config
    earlier: Seed | None


def search(request: Request) -> Seed | None:
    """Deterministic. Gives None if the data allows no fit at all."""
    try:
        with np.errstate(all="ignore"):
            return _search(request, [])
    except np.linalg.LinAlgError:
        return None


def _search(request: Request, moved: list[str]) -> Seed | None:
    batch, anchors, known, config, earlier = request
    problem = Problem(batch, anchors, known, config)
    if not problem.heard.any():
        return None
    if earlier and batch.stamps[0] not in earlier.stamps:
        earlier = None
    if earlier:  # keep its frame when the window has slid on
        node = np.searchsorted(earlier.stamps, batch.stamps[0])
        problem.start = se23.from_parts(*(part[node] for part in earlier.fit[:3])) if node else problem.start

    contest = Contest(problem, Weighting())
    base = starts.dead_reckoning(problem, known.calibration)
    if earlier:
        names = list(earlier.anchors)
        contest.enter([starts.continued(problem, earlier.stamps, names, earlier.fit, base)], 0.01)
    if not (earlier and earlier.placed and contest.fits):
        contest.enter_cold(base, np.random.default_rng(len(batch.ranges)))
    if not contest.fits:
        return None
    contest.enter_mirrors()

    noise, weighting = verdict.measure_noise(problem, contest.best)
    if (stray := _stray(problem, contest.best, noise)) and 3 * len(moved) < len(known.anchors) - 2:
        return _search(request._replace(known=known.without(stray)), [*moved, stray])
    return _judge(contest, noise, weighting, moved)


def _stray(problem: Problem, fit: Fit, noise: Noise) -> str | None:
    """The known anchor that fits worst, if it fits much worse than the rest."""
    sizes = np.abs(verdict.whitened(problem, fit))
    typical = {
        name: np.median(sizes[..., slot][heard])
        for slot, name in enumerate(problem.known.anchors)
        if (heard := problem.heard[..., slot]).sum() >= 16
    }
    worst = max(typical, key=typical.__getitem__, default=None)
    return worst if worst and typical[worst] > 3 * noise.scatter else None


def _judge(contest: Contest, noise: Noise, weighting: Weighting, moved: list[str]) -> Seed:
    problem, config = contest.problem, contest.problem.config
    share = np.mean(weighting.share, where=problem.heard)
    margin = 3 * verdict.MARGIN * noise.scatter**2 / share
    close = [f for f in contest.fits if f.cost < contest.best.cost + margin]
    fits = sorted((descend(problem, fit, weighting, 1e-3, 0.02) for fit in _distinct(close)),
                  key=lambda fit: fit.cost)
    best = fits[0]
    rivals = [fit for fit in fits[1:] if fit.cost < best.cost + verdict.MARGIN]
    covariance = Linearisation(problem, best, weighting).covariance()
    covariance = np.delete(np.delete(covariance, 18, 0), 18, 1)  # the mean height
    spread = verdict.measure_spread(best, covariance, rivals)

    limit, heard = config["map.settled_sigma"], problem.heard.any((0, 1))
    known = ~starts.unknown(problem)
    good = known | (spread.anchors < limit)
    explains_data = noise.scatter < verdict.MAX_SCATTER
    reason = verdict.advice(problem, best)
    placed = False
    if not explains_data:
        reason = "no map fits the data: check units, range.sigma, range.time_offset and the map"
    elif known.any() and not problem.tied:
        reason = "no anchor of the loaded map has been heard"
    elif heard.sum() < verdict.MIN_ANCHORS:
        reason = f"only {heard.sum()} anchors heard: at least {verdict.MIN_ANCHORS} are needed"
    else:
        placed = (
            (good & heard).sum() >= verdict.MIN_ANCHORS
            and (spread.anchors * ~known)[good].mean() < limit / 2
            and spread.position < limit
            and spread.heading < verdict.MAX_HEADING_SIGMA
        )
    # More data will not average out the share of the error that lasts.
    lasting = spread.anchors * ~known * np.sqrt(max(0.0, 1 - share))
    anchors = {
        name: Anchor(True, lasting[slot], True, "") if known[slot] or (placed and good[slot])
        else Anchor(False, spread.anchors[slot], spread.local[slot] < USABLE_SPREAD, reason)
        for slot, name in enumerate(problem.anchors)
    }
    # The fit holds the calibration constant, so its value at the end is less sure than it says.
    span = np.sum(problem.batch.increments.duration)
    covariance[range(9, 18), range(9, 18)] += priors.calibration_drift(config) * span / 3
    pose = se23.from_parts(*(part[-1] for part in best[:3]))
    belief = Belief(pose, best.calibration, best.landmarks, covariance)
    return Seed(belief, anchors, bool(placed), explains_data, reason, moved, noise, best,
                problem.batch.stamps)


def _distinct(fits: list[Fit]) -> list[Fit]:
    kept: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        if not any(
            np.abs(fit.landmarks - other.landmarks).max() < 0.1
            and np.abs(fit.positions - other.positions).max() < 0.1
            and np.abs(fit.rotations[-1] - other.rotations[-1]).max() < 0.05
            for other in kept
        ):
            kept.append(fit)
    return kept
