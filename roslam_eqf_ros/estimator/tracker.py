"""Runs the filter step by step: which ranges it trusts, and whether it still has its lock."""

import contextlib
import copy
import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from ..filters.base import CORE, Belief, RangeFilter
from ..filters.ekf import Ekf
from ..filters.eqf import Eqf
from ..geometry import Array, se23
from ..parameters import Config
from . import constraints, priors
from .clock import SECOND
from .health import Anchor, Noise, most_agree
from .priors import KnownMap
from .steps import AGE, DISTANCE, POINT, WEIGHT, Step
from .types import Residual

DOWN = np.array([0.0, 0.0, -1.0])  # the paper's first guess at every bearing
SOFT_GATE, HARD_GATE, COLD_GATE = 2.0, 4.0, 6.0  # standard deviations
LOST_SIGMA = 1.0  # m
SURE_REST = 5.0  # s; after this long, rest overrules a filter whose pose is not good
LOST_POSE = np.array([0.2, 0.2, 1.0, 3, 3, 3, 30, 30, 30])  # standard deviations
MAX_SPEED, ABSURD = 300.0, 1e14  # m/s and m²; beyond them, the filter has diverged


class Diverged(ArithmeticError):
    """A step gave nonsense. The tracker has undone it, and kept only its settled anchors."""


def lost_in(known: KnownMap, rotation: Array) -> Belief:
    """Somewhere in a known map."""
    position = known.landmarks[:, :3].mean(0) if known.anchors else np.zeros(3)
    covariance = block_diag(np.diag(LOST_POSE**2), known.covariance)
    pose = se23.from_parts(rotation, np.zeros(3), position)
    return Belief(pose, known.calibration, known.landmarks, covariance)


class Tracker:
    filter: RangeFilter

    def __init__(self, config: Config, belief: Belief, anchors: dict[str, Anchor]) -> None:
        self.anchors = anchors  # in the order of the filter's landmarks
        self.hints: Mapping[str, Array] = {}  # where to point new landmarks
        self.placed = False  # the search has vouched for the pose
        self.locked = True  # most ranges agree with it
        self.noise, self.height, self.time = Noise(), float(belief.pose[2, 4]), 0.0
        self.retune(config)
        self._load(belief)

    def retune(self, config: Config) -> None:
        self._config, self._drift = config, priors.calibration_drift(config)

    @property
    def pose_good(self) -> bool:
        return self.placed and self.locked and self._sigma < LOST_SIGMA

    def unsettled(self) -> list[str]:
        return [name for name, a in self.anchors.items() if not a.settled or a.doubted]

    def settled_map(self) -> KnownMap:
        whole = priors.map_from_belief(self.filter.belief(), list(self.anchors), self._config)
        return whole.only([name for name, anchor in self.anchors.items() if anchor.settled])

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

    def apply(self, step: Step) -> tuple[Step, list[Residual]]:
        """Returns the step, less its claim of rest if that is refuted, and the residuals."""
        self.time += step.increment.duration
        before, anchors = copy.copy(self.filter), self.anchors.copy()
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            result = self._advance(step)
            if self._sane():
                return result
        self.filter, self.anchors = before, anchors
        known = self.settled_map().uncalibrated(self._config)
        self.anchors = {name: anchors[name] for name in known.anchors}
        self._load(lost_in(known, before.pose[:3, :3]))
        raise Diverged

    def _load(self, belief: Belief) -> None:
        kind = Eqf if self._config["filter"] == "eqf" else Ekf
        self.filter = kind(belief, self._config["gravity"] * DOWN)
        self.placed, self._sigma = False, 0.0
        self._index()

    def _index(self) -> None:
        self._slots = {name: slot for slot, name in enumerate(self.anchors)}
        self.filter.rigid = np.array([anchor.rigid for anchor in self.anchors.values()], bool)

    def _sane(self) -> bool:
        state, variances = self.filter, self.filter.covariance.diagonal().tolist()
        size = float(np.vdot(state.landmarks, state.landmarks) + np.vdot(state.pose, state.pose))
        speed = math.hypot(*state.pose[:3, 3].tolist())
        return size + sum(variances) < ABSURD and min(variances) >= 0 and speed < MAX_SPEED

    def _advance(self, step: Step) -> tuple[Step, list[Residual]]:
        state, config = self.filter, self._config
        state.propagate(step.increment, self._drift)
        insist = step.rest > SURE_REST and not self.pose_good
        if step.rest and not constraints.apply_rest(state, step, config, insist):
            step = step._replace(rest=0.0)
        if config["motion.height_sigma"]:
            constraints.apply_height(state, step, config, self.height)
        for row, name in enumerate(step.anchors):
            if name not in self.anchors:
                self._join(name, step.ranges[row])
        # Beside a good pose, a vague anchor learns from the vehicle but may not move it.
        vague = {name for name in step.anchors if self.placed and not self.anchors[name].usable}
        residuals = self._fuse(step.without(vague) if vague else step, confined=False)
        if vague:
            residuals += self._fuse(step.without(set(step.anchors) - vague), confined=True)
        if self.placed:
            self._sigma = self._position_sigma()
        return step, residuals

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

    def _fuse(self, step: Step, confined: bool) -> list[Residual]:
        if not step.anchors:
            return []
        state, config, ranges = self.filter, self._config, step.ranges
        slots = np.array([self._slots[name] for name in step.anchors])
        innovation, matrix, distance = state.predict(
            slots, ranges[:, DISTANCE], ranges[:, AGE], ranges[:, POINT])
        uncertainty = (matrix @ state.covariance * matrix).sum(1)
        scatter, effective = self.noise if config["range.adapt_sigma"] else Noise()
        sigma, screen = config["range.sigma"], config["range.screen"]
        gated, position = self.placed and not confined, state.pose[:3, 4]
        residuals, variances = [], []
        rows = zip(step.anchors, ranges.tolist(), innovation.tolist(), uncertainty.tolist(),
                   distance.tolist(), strict=True)
        for name, row, error, own, predicted in rows:
            # Linearisation error, which matters close to an anchor and after a blackout.
            bend = (self._sigma**2 / (predicted + self._sigma)) ** 2 / 2 if gated else 0.0
            expected = abs(own) + bend + (sigma * scatter) ** 2
            size, anchor = abs(error) / math.sqrt(expected), self.anchors[name]
            variance = (sigma * effective) ** 2 / row[WEIGHT] + bend
            if screen and gated:
                variance *= max(1.0, size * size / SOFT_GATE**2)
            elif screen:
                # Rejecting would lock a wrong map in, so even a wild range only counts for less.
                gate = SOFT_GATE if anchor.rigid and self.locked else COLD_GATE
                variance += expected * max(0.0, size * size / gate**2 - 1)
            used = size < HARD_GATE or not (screen and gated)
            variances.append(variance if used else ABSURD**2)
            stamp = step.stamp - round(row[AGE] * SECOND)
            residuals.append(Residual(stamp, name, error, expected, used))
            anchor.observe(self.time, min(HARD_GATE, size), gated and self.locked)
            anchor.distance, anchor.heard_from = row[DISTANCE], position
        state.correct(matrix, innovation, np.array(variances), slots if confined else None)
        self.locked = most_agree(self.anchors.values(), self.time)
        return residuals

    def _position_sigma(self) -> float:
        """The uncertainty of the position within the map, leaving that of the heading out."""
        covariance = self.filter.covariance
        given_yaw = covariance.diagonal()[CORE:] - covariance[2, CORE:] ** 2 / covariance[2, 2]
        variances = given_yaw.reshape(-1, 4)[self.filter.rigid, :3].sum(1)
        return math.sqrt(max(min(variances.tolist(), default=ABSURD), 0.0))
