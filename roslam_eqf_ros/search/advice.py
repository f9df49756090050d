"""What the motion so far lacks, in words for the operator."""

import numpy as np

from ..graph.fit import Fit
from ..graph.problem import Problem

DRIVEN_ON = 1.5  # m; many times the ranges' noise


def has_moved(problem: Problem) -> bool:
    """Whether the ranges have changed by more than their noise."""
    bins = problem.bins
    counts = bins.weight * bins.samples
    totals = np.bincount(bins.slot, counts * bins.distance)
    means = totals / (np.bincount(bins.slot, counts) + 1e-12)
    changes = np.abs(bins.distance - means[bins.slot]) * np.sqrt(counts)
    return bool(np.quantile(changes[problem.heard], 0.9) >= 3 * problem.model.config["range.sigma"])


def turn_shown(problem: Problem, fit: Fit) -> float:
    """In rad, either way. The ranges show a turn only once the vehicle has driven on from it."""
    travel = np.linalg.norm(np.diff(fit.positions, axis=0), axis=1)
    travel_after = travel.sum() - travel.cumsum()
    return float(np.abs(problem.batch.intervals.turn[travel_after > DRIVEN_ON, 2]).sum())


def manoeuvre(problem: Problem) -> str:
    """The one that tells a map from its mirror images, as far as this vehicle can make it."""
    return "drive on, and turn" if problem.model.level else "turn, climb and descend"


def advice(problem: Problem, fit: Fit) -> str:
    _, width, length = np.sqrt(np.linalg.eigvalsh(np.cov(fit.positions.T)).clip(0))
    climb = np.diff(fit.positions[:, 2]) / problem.durations
    change_of_climb = np.abs(climb[4:] - climb[:-4]).max(initial=0)  # m/s in 2 s
    if not has_moved(problem):
        return "no motion yet: move the vehicle"
    if width < 0.1 * length:
        return "motion along one line so far: turn, and move sideways"
    if not problem.model.side and change_of_climb < 0.25:
        return ("no vertical motion yet: climb or descend, set map.anchor_side, or on a rover use "
                "the preset wheeled")
    reach = np.median(problem.bins.distance[problem.heard])
    if width > 0.2 * reach and problem.noise.correlated > 0.3:
        return ("the path is wide enough, but the ranges' errors repeat from place to place, as "
                "from multipath: take other routes, and keep the anchors in sight")
    return "too little motion yet: cover more ground, with turns, and pass near the anchors"
