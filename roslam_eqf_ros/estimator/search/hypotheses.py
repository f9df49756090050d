"""Finds the best fit of a problem, and the rival fits that the data has not ruled out."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...geometry import Array
from . import starts, verdict
from .problem import Fit, Problem
from .solver import Linearisation, Weighting, descend

RANDOM_STARTS = 6
AGREEMENT = 3  # starts that reach the same cost, after which no more are tried
VAGUE = 0.2  # rad
ROUNDS = 3  # of mirroring, each from the best so far
HOPELESS = 3000.0  # cost; an anchor's mirror image that starts this much worse is not followed


class Effort(NamedTuple):
    """When to give a descent up, as `descend` takes it."""

    tolerance: float
    patience: float


QUICK, THOROUGH = Effort(0.5, 10), Effort(0.05, 100)


class Contest:
    def __init__(self, problem: Problem, weighting: Weighting, effort: Effort = QUICK) -> None:
        self._effort = effort
        self.problem, self.weighting = problem, weighting
        self.fits: list[Fit] = []

    @property
    def best(self) -> Fit:
        return min(self.fits, key=lambda fit: fit.cost)

    def enter(self, guesses: Iterable[Fit], damping: float = 0.1) -> None:
        tolerance, patience = self._effort
        for guess in guesses:
            bar = min((fit.cost for fit in self.fits), default=np.inf) + verdict.MARGIN
            with contextlib.suppress(np.linalg.LinAlgError):
                fit = descend(
                    self.problem, guess, self.weighting, damping, tolerance, bar, patience
                )
                if np.isfinite(fit.cost):
                    self.fits.append(fit)

    def enter_cold(self, base: Fit, rng: np.random.Generator) -> None:
        """Starts that owe nothing to earlier searches."""
        problem, free = self.problem, self.problem.unknown
        paths = [base] * (RANDOM_STARTS if free.any() else 1)
        if problem.tied:
            yaws = np.arange(8) * np.pi / 4 if problem.free_heading else np.zeros(RANDOM_STARTS)
            paths = [starts.into_known_map(problem, base, yaw, 0.3 * (-1) ** index)
                     for index, yaw in enumerate(yaws)]
        everything = np.ones(len(free), bool)
        self.enter([starts.registered(problem, starts.multilaterated(problem, base, everything))])
        for path in paths:
            self.enter([starts.scattered(problem, path, free, rng)], damping=0.3)
            costs = np.sort([fit.cost for fit in self.fits])
            if not problem.tied and len(costs) >= AGREEMENT and costs[AGREEMENT - 1] < costs[0] + 5:
                return

    def enter_mirrors(self) -> None:
        """Try reflections of the best fit, until none of them is better."""
        problem, free = self.problem, self.problem.unknown
        for _ in range(ROUNDS):
            if self.vague():
                return
            cost = self.best.cost
            self.enter(starts.whole_mirrors(problem, self.best))
            self.enter([starts.multilaterated(problem, self.best, free)] if free.any() else [])
            penalty = self._anchor_costs(starts.with_mirrored(problem, self.best, free))
            hopeful = free & (penalty - self._anchor_costs(self.best) < HOPELESS)
            for alone in np.eye(len(free), dtype=bool)[hopeful]:
                self.enter([starts.with_mirrored(problem, self.best, alone)], damping=0.01)
            if self.best.cost > cost - 1:
                return

    def audited(self, best: Fit, weighting: Weighting) -> "Contest":
        """The contest again with care. A hasty descent may have stalled short of a better basin,
        and the mirror images of a best fit that has since moved are untried."""
        audit = Contest(self.problem, weighting, THOROUGH)
        audit.enter(_distinct([best, *self.fits]), damping=0.01)
        audit.enter_mirrors()
        return audit

    def finalists(self, weighting: Weighting) -> list[Fit]:
        """The best fit under a truer weighting, then the rivals that this cannot rule out."""
        share = np.mean(weighting.share, where=self.problem.heard)
        cut = self.best.cost + 3 * verdict.MARGIN * weighting.scatter**2 / share
        leader, *others = _distinct([fit for fit in self.fits if fit.cost < cut])
        fits = [descend(self.problem, leader, weighting, 1e-3, 0.05)]
        if self.vague():
            return fits + others
        for other in others:
            bar = min(fit.cost for fit in fits) + verdict.MARGIN
            fits.append(descend(self.problem, other, weighting, 1e-3, 0.2, bar, QUICK.patience))
        fits.sort(key=lambda fit: fit.cost)
        return [fit for fit in fits if fit.cost < fits[0].cost + verdict.MARGIN]

    def vague(self) -> bool:
        """Whether the best fit is too loose, or too bad, for its mirror images to matter."""
        problem, best = self.problem, self.best
        noise, _ = verdict.measure_noise(problem, best)
        covariance = Linearisation(problem, best, Weighting(noise.scatter)).covariance()
        widths = verdict.measure_spread(best, covariance, []).local
        reach = np.linalg.norm(best.landmarks[:, :3] - best.positions.mean(0), axis=1)
        return (
            bool(np.quantile(widths / reach, 0.3) > VAGUE)
            or noise.scatter > 3 * verdict.MAX_SCATTER
        )

    def _anchor_costs(self, fit: Fit) -> Array:
        model = Linearisation(self.problem, fit, self.weighting)
        return model.range_costs(model.origin()).sum((0, 1))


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
