"""The local minima of one problem that have been found so far."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..geometry import Array
from ..graph.fit import Fit
from ..graph.gaussian import inverse
from ..graph.linearisation import Linearisation, cauchy
from ..graph.problem import Problem
from ..graph.solver import descend

MARGIN = 20.0  # cost, as chi-square, by which a hypothesis must lose to be ruled out
BEATEN = 2.0  # cost; descents to the same minimum can stop this far apart
FINALISTS = 8  # hypotheses that are carried over to new weights; more only repeat the same doubt
# The first damping of a descent, by how good its start is.
NEAR, LIKELY, ROUGH = 1e-3, 0.01, 0.2


class Effort(NamedTuple):
    """When a descent gives up, as `descend` takes it."""

    tolerance: float
    patience: float


QUICK, THOROUGH = Effort(0.5, 10), Effort(0.1, 40)


class Hypotheses:
    """`rival` is the cost of some other explanation. Fits far above that are left rough."""

    def __init__(self, problem: Problem, effort: Effort = QUICK, rival: float = np.inf) -> None:
        self.problem, self.effort, self._rival = problem, effort, rival
        self.noise = problem.noise  # the latest estimate; the problem's own is close to it
        self.fits: list[Fit] = []
        self._model: Linearisation | None = None  # about the best fit, as is the covariance
        self._covariance: Array | None = None

    @property
    def best(self) -> Fit:
        if not self.fits:
            raise np.linalg.LinAlgError("no start has led to a fit")
        return min(self.fits, key=lambda fit: fit.cost)

    def alternatives(self) -> list[Fit]:
        """The other fits that the data has not ruled out."""
        best = self.best
        return [fit for fit in self.fits if fit is not best and fit.cost < best.cost + MARGIN]

    def add(self, guesses: Iterable[Fit], damping: float = ROUGH) -> bool:
        """Descend from each guess, for as long as it may come within the margin of the best.
        Says whether any has, and is a new minimum."""
        is_news = False
        for guess in guesses:
            bar = min([self._rival, *(fit.cost for fit in self.fits)]) + MARGIN
            with contextlib.suppress(np.linalg.LinAlgError):
                fit = descend(self._about(guess), damping, self.effort.tolerance, bar,
                              self.effort.patience)
                if np.isfinite(fit.cost) and not any(
                        _is_same(fit, old) and old.cost < fit.cost + BEATEN for old in self.fits):
                    self.fits.append(fit)
                    is_news |= fit.cost < bar
        return is_news

    def best_under(self, problem: Problem) -> "Hypotheses":
        """The best fit alone, descended again under other weights."""
        other = Hypotheses(problem)
        other.add([self.best], NEAR)
        return other

    def runners_up(self) -> list[Fit]:
        """Those that could be within the margin under other weights."""
        best, *others = sorted(self.fits, key=lambda fit: fit.cost)
        return [fit for fit in others[:FINALISTS] if not _is_same(fit, best)
                and fit.cost < best.cost + 3 * MARGIN]

    def covariance(self) -> Array:
        """Of the best fit, as `Linearisation.information` orders it."""
        model = self._about(self.best)
        if self._covariance is None:
            self._covariance = inverse(model.information()[0])
        return self._covariance

    def anchor_costs(self, fit: Fit) -> Array:
        """What the ranges to each anchor cost."""
        ranges, problem = self._about(fit).ranges(), self.problem
        costs = ranges.weight * cauchy((ranges.error / ranges.sigma)[:, 0] ** 2)
        return np.bincount(problem.bins.slot, costs, len(problem.anchors))

    def _about(self, fit: Fit) -> Linearisation:
        """Most guesses keep the best fit's path, and so share most of the work."""
        best = self.best if self.fits else fit
        if fit.positions is not best.positions:
            return Linearisation(self.problem, fit)
        if not (self._model and self._model.reference is best):
            self._model, self._covariance = Linearisation(self.problem, best), None
        return self._model if fit is best else self._model.about(fit)


def _is_same(one: Fit, other: Fit) -> bool:
    """They differ by less than descents stop short: in m, m and rad."""
    return bool(np.abs(one.landmarks - other.landmarks).max() < 0.3
                and np.abs(one.positions - other.positions).max() < 0.2
                and np.abs(one.rotations[-1] - other.rotations[-1]).max() < 0.05)
