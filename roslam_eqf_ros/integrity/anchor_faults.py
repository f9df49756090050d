"""Tells why an anchor's ranges keep disagreeing: NLOS, a move, or a second anchor with its id."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..factors.range import MULTIPATH
from ..filters.step import DISTANCE, TAG
from ..graph.fit import Fit
from ..graph.keyframes import Batch
from ..graph.problem import Problem
from ..search.hypotheses import MARGIN
from ..search.multilateration import LOOKS, place, sightings
from .finding import Finding

LEAST_SIGHTINGS = 14  # keyframes, or 7 s; over fewer, some place fits any NLOS
LEAST_RANGES = 40  # of one id, for the shares in `shared_ids` to mean anything
CALM_RANGES = 100  # after which a shared id is tested again


def moved_at(problem: Problem, fit: Fit, name: str) -> int | None:
    """When an excluded anchor was last at its place, if its ranges since then say that it is
    elsewhere. That is a likelihood ratio: a new place against a constant, positive bias."""
    bins, slot = problem.bins, problem.anchors.index(name)
    agreed = bins.interval[(bins.slot == slot) & problem.heard].max(initial=-1)
    since = (bins.slot == slot) & (bins.interval > agreed)
    if since.sum() < LEAST_SIGHTINGS:
        return None
    seen = sightings(problem.with_ranges(problem.raw_bins), fit)[since]
    excess = seen[:, 3] - np.linalg.norm(seen[:, :3] - fit.landmarks[slot, :3], axis=1)
    # The map has taken up as much again of the correlated error.
    noise = problem.noise.scatter * (1 + problem.noise.correlated)
    noise *= problem.model.config["range.sigma"] / np.sqrt(np.median(bins.samples[since]))
    if abs(np.median(excess[-3:])) < 2 * max(noise, MULTIPATH):  # it agrees again
        return None
    moved = place(problem.model, seen, 1, problem.model.likely_height(fit.calibration[-1])).misfit
    biased = np.sqrt(np.mean((excess - max(excess.mean(), 0.0)) ** 2))
    sigma = max(noise, 1.5 * moved, MULTIPATH / 2)
    if moved > 2 * max(noise, MULTIPATH / 2) or LOOKS * (biased**2 - moved**2) < MARGIN * sigma**2:
        return None
    return int(problem.batch.stamps[agreed + 1]) if agreed >= 0 else 0


def has_calmed(distances: Sequence[float], sigma: float) -> bool:
    """The ranges of an id that seemed shared keep to one course, so that was a passing echo."""
    return bool(np.mean(np.abs(np.diff(distances)) > _leap(sigma)) < 0.1)


def _leap(sigma: float) -> float:
    return 5 * max(sigma, MULTIPATH)


def shared_ids(batch: Batch, sigma: float) -> Iterator[tuple[str, Finding]]:
    """Ranges that keep leaping between two smooth courses come from two anchors."""
    for name in dict.fromkeys(batch.anchors.tolist()):
        rows = batch.ranges[batch.anchors == name]
        distances = rows[rows[:, TAG] == rows[0, TAG], DISTANCE]
        if len(distances) < LEAST_RANGES:
            continue
        gaps = np.abs([distances[4:] - distances[4 - lag : -lag] for lag in (1, 2, 3, 4)])
        leaps = gaps[0] > _leap(sigma)
        if leaps.mean() <= 0.4:
            continue
        # A radio that glitches also leaps, but by many sizes.
        is_steady = np.quantile(np.abs(np.diff(gaps[0, leaps])), 0.8) < 4 * sigma
        leaps_back = np.median(gaps[1:, leaps].min(0) / gaps[0, leaps]) < 0.2
        if is_steady and leaps_back:
            yield name, Finding(
                "anchor_id_shared", f"two anchors share the id {name!r}, as its ranges leap "
                "between two distances: give each its own. Until then it is left out", fatal=False)
