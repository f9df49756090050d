"""One whole search: from a batch to a state that the filter can start from."""

from typing import NamedTuple

import numpy as np

from ...filters.base import Belief
from ...geometry import Array
from ...parameters import Config
from .. import priors
from ..health import USABLE_SPREAD, Anchor, Noise
from ..priors import KnownMap
from . import starts, verdict
from .hypotheses import Contest
from .problem import Fit, Problem
from .solver import Linearisation, Weighting
from .window import Batch

STRAY = 3.0  # standard deviations by which most of an anchor's ranges must miss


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
    earlier: Seed | None = None
    may_move: int = 0  # known anchors that may be found moved; beyond that, the map is wrong


def search(request: Request) -> Seed | None:
    """Deterministic. Gives None if the data allows no fit at all."""
    try:
        with np.errstate(all="ignore"):
            return _search(request, [])
    except np.linalg.LinAlgError:
        return None


def _search(request: Request, moved: list[str]) -> Seed | None:
    batch, anchors, known, config, earlier, may_move = request
    problem = Problem(batch, anchors, known, config)
    if not problem.heard.any():
        return None
    if earlier and batch.stamps[0] not in earlier.stamps:
        earlier = None
    if earlier and (node := np.searchsorted(earlier.stamps, batch.stamps[0])):
        problem.start = earlier.fit.poses()[node]  # keep its frame as the window slides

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
    stray = _stray(problem, contest.best, noise)
    if stray and len(moved) < may_move:
        return _search(request._replace(known=known.without(stray)), [*moved, stray])
    explains_data = noise.scatter < verdict.MAX_SCATTER and not stray
    seed = _judge(contest, noise, weighting, explains_data, moved)
    if seed.placed:  # only a fit that is about to be trusted is worth the cost
        seed = _judge(contest.audited(seed.fit, weighting), noise, weighting, explains_data, moved)
    return seed


def _misfits(problem: Problem, fit: Fit) -> Array:
    """The median whitened residual of each anchor, or 0 for one that was barely heard."""
    sizes, heard = np.abs(verdict.whitened(problem, fit)).T, problem.heard.T
    return np.array([np.median(own[mask]) if mask.sum() >= 8 else 0.0
                     for own, mask in zip(sizes, heard, strict=True)])


def _stray(problem: Problem, fit: Fit, noise: Noise) -> str | None:
    """The known anchor that fits worst, if it fits much worse than the rest."""
    misfits = _misfits(problem, fit) * ~problem.unknown
    return problem.anchors[misfits.argmax()] if misfits.max() > STRAY * noise.scatter else None


def _judge(
    contest: Contest, noise: Noise, weighting: Weighting, explains_data: bool, moved: list[str]
) -> Seed:
    problem, config = contest.problem, contest.problem.config
    share = np.mean(weighting.share, where=problem.heard)
    best, *rivals = contest.finalists(weighting)
    spread = verdict.measure_spread(
        best, Linearisation(problem, best, weighting).covariance(), rivals
    )

    limit, heard = config["map.settled_sigma"], problem.heard.any((0, 1))
    known = ~problem.unknown
    good = known | ((spread.anchors < limit) & (_misfits(problem, best) < STRAY * noise.scatter))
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
        name: Anchor.known(lasting[slot]) if known[slot] or (placed and good[slot])
        else Anchor(False, spread.anchors[slot], spread.local[slot] < USABLE_SPREAD, reason)
        for slot, name in enumerate(problem.anchors)
    }
    # The filter must weigh the past as it will the future, or its next few seconds would rule.
    as_filter = Weighting(noise.scatter, (noise.scatter / noise.effective) ** 2)
    covariance = Linearisation(problem, best, as_filter).covariance()
    # The fit holds the calibration constant, so its value at the end is less sure than it says.
    span = problem.durations.sum()
    covariance[range(9, 18), range(9, 18)] += priors.calibration_drift(config) * span / 3
    belief = Belief(best.poses()[-1], best.calibration, best.landmarks, covariance)
    return Seed(belief, anchors, bool(placed), explains_data, reason, moved, noise, best,
                problem.batch.stamps)
