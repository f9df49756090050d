"""Runs the filter step by step: which ranges it trusts, and whether it still has its lock."""

import contextlib
import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..filters.base import CORE, Belief, Indices, RangeFilter, parallax
from ..filters.ekf import Ekf
from ..filters.eqf import Eqf
from ..geometry import Array, se23
from ..parameters import Config
from . import priors, rest
from .clock import SECOND
from .steps import AGE, DISTANCE, POINT, WEIGHT, Step
from .types import Residual

DOWN = np.array([0.0, 0.0, -1.0])  # the paper's first guess at every bearing
SOFT_GATE, HARD_GATE, COLD_GATE = 2.0, 4.0, 6.0  # standard deviations
MISFIT = 2.2  # mean size of recent innovations, in standard deviations; 0.8 is nominal
DOUBT_AFTER, MOVED_AFTER = 2.0, 8.0  # s of misfit
SILENT_AFTER = 3.0  # s
LOST_SIGMA = 1.0  # m
USABLE_SPREAD = 1.0  # m; a vaguer anchor may not move a good pose
SURE_REST = 5.0  # s; after this long, rest overrules a filter that is not locked
LOST_POSE = np.array([0.2, 0.2, 1.0, 3, 3, 3, 30, 30, 30])  # standard deviations
MAX_SPEED, ABSURD = 300.0, 1e14  # m/s and m²; beyond them, the filter has diverged


class Diverged(ArithmeticError):
    """A step gave nonsense. The tracker has undone it, and kept only its settled anchors."""


@dataclass
class Anchor:
    """What is known of a landmark beyond its Gaussian."""

    settled: bool = False
    spread: float = math.inf  # m by which the search finds that it could be elsewhere
    rigid: bool = False  # the search finds it well inside one basin, though rivals may remain
    reason: str = "its bearing is unknown: move around"
    misfit: float = 0.8
    strikes: float = 0.0  # s of misfit, which leak away
    heard_at: float = -math.inf
    distance: float = 0.0  # the last range, and where it was taken
    heard_from: Array | None = None

    @property
    def usable(self) -> bool:
        return self.settled or self.spread < USABLE_SPREAD

    @property
    def doubted(self) -> bool:
        return self.strikes > DOUBT_AFTER


@dataclass
class Noise:
    """Factors on `range.sigma`, as the search measured them."""

    scatter: float = 1.0
    effective: float = 1.0  # of white noise that would say as little as the real, correlated noise


class Tracker:
    def __init__(self, config: Config, belief: Belief, anchors: dict[str, Anchor]) -> None:
        self.anchors, self.hints = anchors, dict[str, Array]()
        self.placed = False  # the search has vouched for the pose
        self.locked = True  # most ranges agree with it
        self.noise, self.height, self.time = Noise(), 0.0, 0.0
        self.retune(config)
        self._load(belief)

    def retune(self, config: Config) -> None:
        self._config, self._drift = config, priors.calibration_drift(config)

    def _load(self, belief: Belief) -> None:
        kind = Eqf if self._config["filter"] == "eqf" else Ekf
        self.filter: RangeFilter = kind(belief, self._config["gravity"] * DOWN)
        self._index()
        self._sigma = 0.0

    def _index(self) -> None:
        self._slots = {name: slot for slot, name in enumerate(self.anchors)}
        self.filter.rigid = np.array([a.rigid for a in self.anchors.values()], bool)

    @property
    def pose_good(self) -> bool:
        return self.placed and self.locked and self._sigma < LOST_SIGMA

    @property
    def trusted_calibration(self) -> Array:
        """To integrate with. A lost filter's biases are wild, and would spoil the search's data."""
        return self.filter.calibration if self.placed else np.zeros(9)

    def add(self, name: str, anchor: Anchor, landmark: Array, covariance: Array) -> None:
        self.anchors[name] = anchor
        self.filter.add_landmark(landmark, covariance)
        self._index()

    def remove(self, name: str) -> None:
        if name in self.anchors:
            self.filter.remove_landmark(self._slots[name])
            del self.anchors[name]
            self._index()

    def lose(self) -> None:
        """Keep the map, and give up what was known of the pose."""
        belief = self.filter.belief()
        belief.covariance[:9] = belief.covariance[:, :9] = 0
        belief.covariance[range(9), range(9)] = LOST_POSE**2
        self._load(belief)
        self.placed = False

    def apply(self, step: Step) -> tuple[Step, list[Residual]]:
        """Returns the step, less its claim of rest if that is refuted, and the residuals."""
        self.time += step.increment.duration
        before, anchors = copy.copy(self.filter), self.anchors.copy()
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            result, state = self._advance(step), self.filter
            size = np.vdot(state.landmarks, state.landmarks) + np.vdot(state.pose, state.pose)
            if (size + abs(state.covariance.sum()) < ABSURD and state.covariance.diagonal().min() >= 0
                    and math.hypot(*state.pose[:3, 3]) < MAX_SPEED):
                return result
        self.filter, self.anchors = before, anchors
        self._start_over()
        raise Diverged

    def _start_over(self) -> None:
        known = priors.map_from_belief(self.filter.belief(), list(self.anchors), self._config)
        known = known.only([name for name, anchor in self.anchors.items() if anchor.settled])
        self.anchors = {name: self.anchors[name] for name in known.anchors}
        covariance = block_diag(np.diag(LOST_POSE**2), known.covariance)
        covariance[9:CORE, 9:CORE] = np.diag(priors.calibration_variance(self._config))
        position = known.landmarks[:, :3].mean(0) if known.anchors else np.zeros(3)
        pose = se23.from_parts(self.filter.pose[:3, :3], np.zeros(3), position)
        self._load(Belief(pose, np.zeros(9), known.landmarks, covariance))
        self.placed = False

    def _advance(self, step: Step) -> tuple[Step, list[Residual]]:
        self.filter.propagate(step.increment, self._drift)
        if step.rest and not self._apply_rest(step):
            step = step._replace(rest=0.0)
        if self._config["motion.height_sigma"]:
            self._apply_height(step.increment.duration)
        residuals = self._apply_ranges(step) if step.anchors else []
        if self.placed:
            self._sigma = self._position_sigma()
        return step, residuals

    def _apply_rest(self, step: Step) -> bool:
        state, duration = self.filter, step.increment.duration
        matrix = np.zeros((6, len(state.covariance)))
        matrix[range(6), (3, 4, 5, 9, 10, 11)] = 1
        innovation = np.r_[-state.pose[:3, 3], rest.mean_reading(step)[:3] - state.calibration[:3]]
        rate_variance = self._config["imu.gyro_noise"] ** 2 / duration + rest.RATE_SIGMA**2
        variance = np.repeat([rest.SPEED_SIGMA**2, rate_variance], 3)
        total = matrix @ state.covariance @ matrix.T + np.diag(variance)
        surprise = innovation @ np.linalg.solve(total, innovation)
        if surprise > 25 and (self.pose_good or step.rest < SURE_REST):
            return False
        state.correct(matrix, innovation, variance)
        return True

    def _apply_height(self, duration: float) -> None:
        state = self.filter
        matrix = np.zeros((1, len(state.covariance)))
        matrix[0, :9] = -parallax(state.pose[None, :3, 4])[0, 2]
        variance = self._config["motion.height_sigma"] ** 2 * priors.HEIGHT_MEMORY / duration
        state.correct(matrix, self.height - state.pose[2:3, 4], np.array([variance]))

    def _apply_ranges(self, step: Step) -> list[Residual]:
        for name, row in zip(step.anchors, step.ranges, strict=True):
            if name not in self.anchors:
                self._join(name, row)
        slots = np.array([self._slots[name] for name in step.anchors])
        # Beside a good pose, a vague anchor learns from the vehicle but may not move it.
        passive = np.array([self.placed and not self.anchors[n].usable for n in step.anchors])
        if not passive.any():
            return self._fuse(step, slice(None), slots, None)
        active, passive = np.flatnonzero(~passive), np.flatnonzero(passive)
        residuals = self._fuse(step, active, slots[active], None) if len(active) else []
        return residuals + self._fuse(step, passive, slots[passive], slots[passive])

    def _join(self, name: str, row: Array) -> None:
        rotation, _, position = se23.parts(self.filter.pose)
        tag = position + rotation @ row[POINT]
        bearing = self.hints[name] - tag if name in self.hints else DOWN
        sight = bearing * row[DISTANCE] / (np.linalg.norm(bearing) + 1e-9)
        chart = "polar" if self._config["filter"] == "eqf" else "euclidean"
        covariance = block_diag(
            self.filter.first_covariance(sight, self._config[f"start.{chart}_variance"]),
            priors.offset_covariance(self._config, 1),
        )
        self.add(name, Anchor(), np.append(tag + sight, 0.0), covariance)

    def _fuse(
        self, step: Step, rows: Indices | slice, slots: Indices, only: Indices | None
    ) -> list[Residual]:
        state, config, ranges = self.filter, self._config, step.ranges[rows]
        innovation, matrix, distance = state.predict(
            slots, ranges[:, DISTANCE], ranges[:, AGE], ranges[:, POINT]
        )
        noise = self.noise if config["range.adapt_sigma"] else Noise()
        sigma, gated = config["range.sigma"], self.placed and only is None
        # Linearisation error, which matters close to an anchor and after a blackout.
        bend = (self._sigma**2 / (distance + self._sigma + 1e-9)) ** 2 / 2 * gated
        expected = (matrix @ state.covariance * matrix).sum(1) + bend + (sigma * noise.scatter) ** 2
        size = np.abs(innovation) / np.sqrt(expected)
        variance = (sigma * noise.effective) ** 2 / ranges[:, WEIGHT] + bend
        used = np.ones(len(slots), bool)
        if config["range.screen"] and gated:
            used = size < HARD_GATE
            variance *= np.maximum(1, size / SOFT_GATE) ** 2
        elif config["range.screen"]:
            # Rejecting ranges would lock a wrong map in, so even a wild one only counts for less.
            gate = np.where(state.rigid[slots] & self.locked, SOFT_GATE, COLD_GATE)
            variance += expected * (np.maximum(1, size / gate) ** 2 - 1)
        if used.any():
            state.correct(matrix[used], innovation[used], variance[used], only)

        names = step.anchors if isinstance(rows, slice) else [step.anchors[row] for row in rows]
        self._watch(names, ranges[:, DISTANCE].tolist(), size.tolist(), gated)
        stamps = (step.stamp - round(age * SECOND) for age in ranges[:, AGE].tolist())
        columns = stamps, names, innovation.tolist(), expected.tolist(), used.tolist()
        return list(map(Residual, *columns))

    def _watch(
        self, names: list[str], distances: list[float], sizes: list[float], gated: bool
    ) -> None:
        """One anchor that keeps disagreeing has moved. If half of them do, the pose is wrong."""
        position = self.filter.pose[:3, 4]
        for name, distance, size in zip(names, distances, sizes, strict=True):
            anchor = self.anchors[name]
            anchor.misfit += 0.2 * (min(size, HARD_GATE) - anchor.misfit)
            if gated and self.locked:
                interval = min(self.time - anchor.heard_at, 1.0)
                change = interval if anchor.misfit > MISFIT else -interval / 4
                anchor.strikes = max(0.0, anchor.strikes + change)
            anchor.heard_at, anchor.distance, anchor.heard_from = self.time, distance, position
        votes = [
            anchor.misfit > MISFIT for anchor in self.anchors.values()
            if anchor.rigid and self.time - anchor.heard_at < SILENT_AFTER
        ]
        self.locked = 2 * sum(votes) < max(len(votes), 1)

    def _position_sigma(self) -> float:
        """The uncertainty of the position within the map, leaving that of the heading out."""
        covariance = self.filter.covariance
        given_yaw = covariance.diagonal()[CORE:] - covariance[2, CORE:] ** 2 / covariance[2, 2]
        variances = given_yaw.reshape(-1, 4)[self.filter.rigid, :3].sum(1)
        return math.sqrt(max(variances.min(initial=1e6), 0.0))
