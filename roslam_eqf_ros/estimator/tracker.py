"""Runs the filter step by step: which ranges it trusts, and whether it still has its lock."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from ..filters.base import CORE, Belief, RangeFilter
from ..filters.ekf import Ekf
from ..filters.eqf import Eqf
from ..geometry import Array, se23
from ..parameters import Config
from ..types import Residual
from . import constraints, priors
from .clock import SECOND
from .health import Anchor, Noise, most_agree
from .priors import KnownMap
from .steps import AGE, DISTANCE, POINT, WEIGHT, Step

DOWN = np.array([0.0, 0.0, -1.0])  # the paper's first guess at every bearing
SOFT_GATE, HARD_GATE, COLD_GATE = 2.0, 4.0, 6.0  # standard deviations
MULTIPATH = 0.15  # m; however quiet a radio is, errors of this order are no sign of a fault
LOST_SIGMA = 1.0  # m
SURE_REST = 5.0  # s; after this long, rest overrules a filter whose pose is not good
LOST_POSE = np.array([0.2, 0.2, 1.0, 3, 3, 3, 30, 30, 30])  # standard deviations
MAX_SPEED, ABSURD = 300.0, 1e14  # m/s and m²; beyond them, the filter has diverged


class Diverged(ArithmeticError):
    """A step gave nonsense. The tracker has undone it, and trusts only its settled anchors."""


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
        # The filter replaces its arrays and never edits them, so this is a whole snapshot.
        before, anchors = vars(self.filter).copy(), self.anchors.copy()
        try:
            with np.errstate(all="ignore"):
                result = self._advance(step)
            if self._sane():
                return result
        except (ArithmeticError, ValueError):  # as NumPy and `math` report the non-finite
            pass
        vars(self.filter).update(before)
        self.anchors = anchors
        known = self.settled_map().uncalibrated(self._config)
        self.anchors = {name: anchors[name] for name in known.anchors}
        self._load(lost_in(known, self.filter.pose[:3, :3]))
        for name, anchor in anchors.items():
            if not anchor.settled:
                self._join(name, anchor.distance, np.zeros(3))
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
                self._join(name, step.ranges[row, DISTANCE], step.ranges[row, POINT])
        # Beside a good pose, a vague anchor learns from the vehicle but may not move it.
        vague = {name for name in step.anchors if self.placed and not self.anchors[name].usable}
        residuals = self._fuse(step.without(vague) if vague else step, confined=False)
        if vague:
            residuals += self._fuse(step.without(set(step.anchors) - vague), confined=True)
        if self.placed:
            self._sigma = self._position_sigma()
        return step, residuals

    def _join(self, name: str, distance: float, point: Array) -> None:
        rotation, _, position = se23.parts(self.filter.pose)
        tag = position + rotation @ point
        bearing = self.hints[name] - tag if name in self.hints else DOWN
        sight = bearing * distance / (np.linalg.norm(bearing) + 1e-9)
        chart = "polar" if self._config["filter"] == "eqf" else "euclidean"
        covariance = block_diag(
            self.filter.first_covariance(sight, self._config[f"start.{chart}_variance"]),
            priors.offset_covariance(self._config, 1),
        )
        anchor = Anchor(distance=distance, heard_from=position)
        self.add(name, anchor, np.append(tag + sight, 0.0), covariance)

    def _fuse(self, step: Step, confined: bool) -> list[Residual]:
        if not step.anchors:
            return []
        state, config, ranges = self.filter, self._config, step.ranges
        slots = np.array([self._slots[name] for name in step.anchors])
        prediction = state.predict(slots, ranges[:, DISTANCE], ranges[:, AGE], ranges[:, POINT])
        noise = self.noise if config["range.adapt_sigma"] else Noise()
        scatter, effective = ((factor * config["range.sigma"]) ** 2 for factor in noise)
        screen, gated = config["range.screen"], self.placed and not confined
        position, drift = state.pose[:3, 4], self._sigma if gated else 0.0
        residuals, variances = [], []
        rows = zip(step.anchors, ranges.tolist(), prediction.innovation.tolist(),
                   prediction.covariance.diagonal().tolist(), strict=True)
        for name, row, error, own in rows:
            # Linearisation error, which matters close to an anchor and after a blackout.
            bend = (drift * drift / (row[DISTANCE] + drift)) ** 2 / 2
            expected = abs(own) + bend + scatter
            size, anchor = abs(error) / math.sqrt(expected), self.anchors[name]
            variance = effective / row[WEIGHT] + bend
            if screen and size > SOFT_GATE and gated:
                variance *= size * size / SOFT_GATE**2
            elif screen and size > SOFT_GATE:
                # Rejecting would lock a wrong map in, so even a wild range only counts for less.
                gate = SOFT_GATE if anchor.rigid and self.locked else COLD_GATE
                variance += expected * max(0.0, size * size / gate**2 - 1)
            if scatter < MULTIPATH**2:
                size = abs(error) / math.sqrt(expected - scatter + MULTIPATH**2)
            used = size < HARD_GATE or not (screen and gated)
            variances.append(variance if used else ABSURD**2)
            stamp = step.stamp - round(row[AGE] * SECOND)
            residuals.append(Residual._make((stamp, name, error, expected, used)))
            anchor.observe(self.time, min(HARD_GATE, size), gated and self.locked)
            anchor.distance, anchor.heard_from = row[DISTANCE], position
        state.correct(prediction, np.array(variances), slots if confined else None)
        self.locked = most_agree(self.anchors.values(), self.time)
        return residuals

    def _position_sigma(self) -> float:
        """The uncertainty of the position within the map, leaving that of the heading out."""
        covariance = self.filter.covariance
        given_yaw = covariance.diagonal()[CORE:] - covariance[2, CORE:] ** 2 / covariance[2, 2]
        rows = zip(given_yaw.reshape(-1, 4).tolist(), self.anchors.values(), strict=True)
        variances = (x + y + z for (x, y, z, _), anchor in rows if anchor.rigid)
        return math.sqrt(max(min(variances, default=ABSURD), 0.0))
