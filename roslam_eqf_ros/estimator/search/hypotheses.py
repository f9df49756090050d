"""Finds the best fit of a problem, and the rival fits that the data has not ruled out."""

import contextlib
from collections.abc import Iterable

import numpy as np

from ...geometry import Array
from . import starts
from .problem import Fit, Problem
from .solver import Linearisation, Weighting, descend

RANDOM_STARTS = 6
ROUNDS = 3  # of mirroring, each from the best so far
HOPELESS = 3000.0  # cost; an anchor's mirror image that starts this much worse is not followed


class Contest:
    def __init__(self, problem: Problem, weighting: Weighting) -> None:
        self.problem, self.weighting = problem, weighting
        self.fits: list[Fit] = []

    @property
    def best(self) -> Fit:
        return min(self.fits, key=lambda fit: fit.cost)

    def enter(self, guesses: Iterable[Fit], damping: float = 0.1) -> None:
        for guess in guesses:
            with contextlib.suppress(np.linalg.LinAlgError):
                fit = descend(self.problem, guess, self.weighting, damping, tolerance=0.3)
                if np.isfinite(fit.cost):
                    self.fits.append(fit)

    def enter_cold(self, base: Fit, rng: np.random.Generator) -> None:
        """Starts that owe nothing to earlier searches."""
        problem, free = self.problem, starts.unknown(self.problem)
        paths = [base] * (RANDOM_STARTS if free.any() else 1)
        if problem.tied:
            yaws = np.arange(8) * np.pi / 4 if problem.free_heading else np.zeros(RANDOM_STARTS)
            paths = [starts.into_known_map(problem, base, yaw, 0.3 * (-1) ** index)
                     for index, yaw in enumerate(yaws)]
        else:
            self.enter([starts.multilaterated(problem, base, free)])
        self.enter((starts.scattered(problem, path, free, rng) for path in paths), damping=1.0)

    def enter_mirrors(self) -> None:
        """Try reflections of the best fit, until none of them is better."""
        problem, free = self.problem, starts.unknown(self.problem)
        for _ in range(ROUNDS):
            cost = self.best.cost
            self.enter(starts.whole_mirrors(problem, self.best))
            self.enter([starts.multilaterated(problem, self.best, free)] if free.any() else [])
            penalty = self._anchor_costs(starts.with_mirrored(problem, self.best, free))
            hopeful = free & (penalty - self._anchor_costs(self.best) < HOPELESS)
            for alone in np.eye(len(free), dtype=bool)[hopeful]:
                self.enter([starts.with_mirrored(problem, self.best, alone)], damping=0.01)
            if self.best.cost > cost - 1:
                return

    def _anchor_costs(self, fit: Fit) -> Array:
        model = Linearisation(self.problem, fit, self.weighting)
        return model.range_costs(model.origin()).sum((0, 1))
