"""Finds the best fit of a problem, and the rival fits that the data has not ruled out."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..geometry import Array
from . import spread, starts
from .fit import Fit
from .gaussian import inverse
from .placing import place, sightings
from .problem import Problem
from .solver import MARGIN, Linearisation, descend

RANDOM_STARTS = 6
AGREEMENT = 3  # starts that reach the same cost, after which no more are tried
FINALISTS = 8
VAGUE, MOSTLY = 0.2, 0.7  # rad; and the share of vague anchors at which the whole fit is so
ROUNDS = 3  # of mirroring, each from the best so far


class Effort(NamedTuple):
    """When to give up. All but `patience` are costs."""

    tolerance: float  # these two as `descend` takes them
    patience: float
    hopeless: float  # an anchor's mirror image that starts this much worse is not followed
    progress: float  # by a round of mirroring, for another to follow


QUICK, THOROUGH = Effort(0.5, 10, 300, 5), Effort(0.05, 100, 3000, 1)


class Contest:
    def __init__(self, problem: Problem, share: Array | float = 1.0,
                 effort: Effort = QUICK) -> None:
        self.problem, self.share, self.effort = problem, share, effort
        self.fits: list[Fit] = []
        self._model: Linearisation | None = None  # about the best fit, as is the covariance
        self._covariance: Array | None = None

    @property
    def best(self) -> Fit:
        return min(self.fits, key=lambda fit: fit.cost)

    def _about(self, fit: Fit) -> Linearisation:
        """Most guesses keep the best fit's path, and so share most of the work."""
        best = self.best if self.fits else fit
        if fit.positions is not best.positions:
            return Linearisation(self.problem, fit, self.share)
        if not (self._model and self._model.reference is best):
            self._model, self._covariance = Linearisation(self.problem, best, self.share), None
        return self._model.about(fit)

    def enter(self, guesses: Iterable[Fit], damping: float = 0.1) -> None:
        tolerance, patience, *_ = self.effort
        for guess in guesses:
            bar = min((fit.cost for fit in self.fits), default=np.inf) + MARGIN
            with contextlib.suppress(np.linalg.LinAlgError):
                fit = descend(self._about(guess), damping, tolerance, bar, patience)
                if np.isfinite(fit.cost):
                    self.fits.append(fit)

    def enter_cold(self, rng: np.random.Generator) -> None:
        """Starts that owe nothing to earlier searches."""
        problem, free = self.problem, self.problem.unknown
        base = starts.dead_reckoning(problem)
        if problem.model.wheeled and problem.model.inertial and not problem.odometry:
            base = starts.driven(problem, base)
        everything = np.ones(len(free), bool)
        self.enter([starts.registered(problem, starts.multilaterated(problem, base, everything))])
        self.enter(starts.registered(problem, fit) for fit in starts.shaped(problem, base))
        paths = [base] * (RANDOM_STARTS if free.any() else 1)
        in_map = problem.counts[~free].any() and not problem.prior.located
        if in_map:
            yaws = np.arange(8) * np.pi / 4 if problem.free_heading else np.zeros(RANDOM_STARTS)
            paths = [starts.into_known_map(problem, base, yaw, 0.3 * (-1) ** index)
                     for index, yaw in enumerate(yaws)]
        for path in paths:
            guess = starts.scattered(problem, path, free, rng)
            self.enter([guess if in_map else starts.registered(problem, guess)], damping=0.3)
            costs = np.sort([fit.cost for fit in self.fits])
            if not in_map and len(costs) >= AGREEMENT and costs[AGREEMENT - 1] < costs[0] + 5:
                return

    def enter_mirrors(self, followed: bool) -> None:
        """Try reflections of the best fit, until none of them is better. A path that has been
        `followed` from a trusted start needs only its new anchors tried."""
        problem, free = self.problem, self.problem.unknown
        for _ in range(ROUNDS):
            self.enter(starts.facing_odometry(problem, self.best), damping=0.01)
            vague = self.vague()
            cost, hazy = self.best.cost, followed or vague.mean() > MOSTLY
            if hazy:  # these stay in doubt whatever their images cost
                vague |= spread.unproven_sides(problem, self.best, free).any(1)
            if not hazy:
                self.enter(starts.whole_mirrors(problem, self.best))
            elif (free & ~vague).sum() > 1 and not (followed and problem.model.wheeled):
                self.enter([starts.with_mirrored(problem, self.best, free)], damping=0.01)
            if free.any() and not hazy:
                self.enter([starts.multilaterated(problem, self.best, free)])
            if followed or not hazy:
                self.enter(self._placed_again(), damping=0.01)
                self.enter(self._at_usual_height(), damping=0.01)
            self.enter_images(free, np.where(vague & hazy, -MARGIN / 2 if followed else -np.inf,
                                             self.effort.hopeless))
            if self.best.cost > cost - (MARGIN / 4 if hazy else self.effort.progress):
                return

    def enter_images(self, chosen: Array, hopeless: Array | float = THOROUGH.hopeless) -> None:
        """Mirror each of these anchors alone, unless that starts out `hopeless`ly worse."""
        penalty = self._anchor_costs(starts.with_mirrored(self.problem, self.best, chosen))
        penalty -= self._anchor_costs(self.best)
        for alone in np.eye(len(chosen), dtype=bool)[chosen & (penalty < hopeless)]:
            self.enter([starts.with_mirrored(self.problem, self.best, alone)], damping=0.01)

    def _placed_again(self) -> Iterator[Fit]:
        """An anchor on the wrong side turns the ranges that would show it into outliers. So each
        that costs more than its share is sought all around, with the path as it is."""
        problem, best, costs = self.problem, self.best, self._anchor_costs(self.best)
        usual = np.median(costs / problem.counts.clip(1)) * problem.counts
        height, landmarks = problem.model.likely_height(best.calibration[-1]), best.landmarks.copy()
        for slot in np.flatnonzero(problem.unknown & (costs > 1.5 * usual + MARGIN / 2)).tolist():
            found = place(problem.model, sightings(problem, best, slot), 2, height).position
            if np.linalg.norm(found - landmarks[slot, :3]) > spread.USABLE_SPREAD:
                landmarks[slot] = *found, 0.0
        if (landmarks != best.landmarks).any():
            yield best._replace(landmarks=landmarks)

    def _at_usual_height(self) -> Iterator[Fit]:
        """New anchors that are all too high bend a flight until none gains by coming down alone."""
        problem, best = self.problem, self.best
        if problem.usual_height and not problem.model.level:
            height, spread = problem.usual_height
            if (np.abs(best.landmarks[problem.unknown, 2] - height) > spread / 2).any():
                left, right = (starts.at_height(problem, best, height, side) for side in (1, -1))
                better = self._anchor_costs(left) < self._anchor_costs(right)
                yield best._replace(
                    landmarks=np.where(better[:, None], left.landmarks, right.landmarks))

    def of(self, guess: Fit) -> "Contest":
        """With a fit that is nearly there as its first."""
        self.enter([guess], damping=1e-3)
        if not self.fits:
            raise np.linalg.LinAlgError("the fit does not survive its new weights")
        return self

    def enter_rivals_of(self, other: "Contest") -> None:
        """Those that could be in the running under this contest's weights."""
        looser = (self.problem.noise.scatter / other.problem.noise.scatter) ** 2
        looser *= np.mean(other.share) / np.mean(self.share)
        cut = other.best.cost + 3 * MARGIN * max(1.0, looser)
        self.enter(_distinct([fit for fit in other.fits if fit.cost < cut])[1:FINALISTS], 1e-3)

    def rivals(self) -> list[Fit]:
        best = self.best
        return [
            fit for fit in self.fits if fit is not best and fit.cost < best.cost + MARGIN
        ]

    def covariance(self) -> Array:
        model = self._about(self.best)
        if self._covariance is None:
            self._covariance = inverse(model.information()[0])
        return self._covariance

    def vague(self) -> Array:
        """The anchors that are too loose in the best fit for their mirror images to matter."""
        best = self.best
        widths = spread.measure_spread(self.problem, best, self.covariance(), [],
                                        0 * best.landmarks[:, :3]).local
        weights, *_ = starts.footprints(self.problem, best)
        return widths > VAGUE * (weights * starts.mean_ranges(self.problem)).sum(1)

    def _anchor_costs(self, fit: Fit) -> Array:
        model = self._about(fit)
        costs = model.costs(model.origin())[0]
        return self.problem.cells.by_anchor(costs, len(self.problem.anchors)).sum(1)


def _distinct(fits: list[Fit]) -> list[Fit]:
    kept: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: fit.cost):
        if not any(
            np.abs(fit.landmarks - other.landmarks).max() < 0.3
            and np.abs(fit.positions - other.positions).max() < 0.2
            and np.abs(fit.rotations[-1] - other.rotations[-1]).max() < 0.05
            for other in kept
        ):
            kept.append(fit)
    return kept
