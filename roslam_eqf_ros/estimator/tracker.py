"""Runs the filter step by step: which ranges it trusts, and whether it still has its lock."""

import math
from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..filters.base import RangeFilter
from ..filters.ekf import Ekf
from ..filters.eqf import Eqf
from ..filters.layout import POSITION, VELOCITY, YAW, Belief
from ..filters.step import AGE, BLOCKED, DISTANCE, POINT, WEIGHT, Step
from ..geometry import Array, se23, so3
from ..mapping.fit import Noise
from ..mapping.seed import Seed
from ..mapping.spread import MULTIPATH
from ..mapping.verdict import Grade
from ..sensors.model import Model
from ..types import Residual
from .aiding import Aiding
from .clock import SECOND
from .monitor import ALARM, Anchor, Jolts, Scatter, most_agree, too_many_faulty

DOWN = np.array([0.0, 0.0, -1.0])  # the paper's first guess at every bearing
SOFT_GATE, HARD_GATE, COLD_GATE = 2.0, 4.0, 6.0  # standard deviations
LOST_SIGMA = 1.0  # m
SURE_REST = 5.0  # s; after this long, rest overrules a filter that is not trusted
JOLTED_POSE = np.repeat([0.01, 0.15, 0.15], 3)  # standard deviations
MAX_SPEED, ABSURD = 300.0, 1e14  # m/s and m²; beyond them, the filter has diverged


class Hold(Enum):
    """What the pose is worth."""

    NONE = "no search has vouched for it"
    SLIPPED = "most ranges disagree with the estimate: keep moving while it relocates"
    LOOSE = "too few anchors are heard to hold the position"
    FIRM = "it is trusted"


class Applied(NamedTuple):
    step: Step  # less a claim of rest that is refuted, and with the left-out ranges marked
    residuals: list[Residual]
    refused: list[str]  # sensors
    jolted: bool


class Diverged(ArithmeticError):
    """A step gave nonsense, and has been undone."""


class Tracker:
    filter: RangeFilter

    def __init__(self, model: Model, belief: Belief, grades: Mapping[str, Grade],
                 noise: Noise = Noise(), time: float = 0.0) -> None:  # noqa: B008
        self.anchors = {name: Anchor(grade) for name, grade in grades.items()}  # as in the filter
        self.hints: Mapping[str, Array] = {}  # where to point new landmarks
        self.hold, self.on_earth, self.doubt = Hold.NONE, False, np.zeros((3, 3))
        self.noise, self.time, self._sigma, self._seeded_variance = noise, time, 0.0, 0.0
        kind = Eqf if model.config["filter"] == "eqf" else Ekf
        self.filter = kind(model.layout, belief, model.gravity)
        self.scatter = Scatter(max(noise.scatter, 0.7) * model.config["range.sigma"])
        self._jolts = Jolts()
        self.retune(model)
        self._index()

    @classmethod
    def from_seed(cls, model: Model, seed: Seed, time: float) -> "Tracker":
        tracker = cls(model, seed.belief, seed.grades, seed.noise, time)
        tracker.on_earth, tracker.doubt = seed.on_earth, seed.verdict.doubt
        if seed.verdict.placed:
            tracker.hold, tracker._seeded_variance = Hold.FIRM, tracker._position_variance()
            for name in set(seed.obstructed) & set(tracker.anchors):
                tracker.anchors[name].evidence, tracker.anchors[name].faulty_since = ALARM, time
        return tracker

    def retune(self, model: Model) -> None:
        self.model, self._aiding = model, Aiding(model)
        self._factors = factors = self.noise.factors if model.config["range.adapt_sigma"] else {}
        scale = np.repeat([factors.get("turn", 1.0), factors.get("travel", 1.0)], [3, 6])
        if model.inertial:  # the noise of a gap or a clipped reading must not shrink
            scale = scale.clip(1)
        self._noise_scale = np.outer(scale, scale)

    @property
    def trusted(self) -> bool:
        return self.hold is Hold.FIRM

    def add(self, name: str, anchor: Anchor, landmark: Array, covariance: Array) -> None:
        self.anchors[name] = anchor
        self.filter.add_landmark(landmark, covariance)
        self._index()

    def remove(self, name: str) -> None:
        if name in self.anchors:
            self.filter.remove_landmark(self.slots[name])
            del self.anchors[name]
            self._index()

    def _index(self) -> None:
        self.slots = {name: slot for slot, name in enumerate(self.anchors)}
        self._usable = {name for name, anchor in self.anchors.items() if anchor.grade.usable}
        self.filter.rigid = np.array([a.grade.rigid for a in self.anchors.values()], bool)
        rows = self.model.layout.anchors(np.flatnonzero(self.filter.rigid), self._axes)
        self._rigid_axes = np.eye(len(self.filter.covariance))[rows].sum(1)  # a row for each

    def apply(self, step: Step) -> Applied:
        self.time += step.increment.duration
        before, count = self.filter.snapshot(), len(self.anchors)
        try:
            with np.errstate(all="ignore"):
                applied = self._advance(step)
            if self._sane():
                return applied
        except (np.linalg.LinAlgError, ArithmeticError):
            pass
        self.filter, self.anchors = before, dict(list(self.anchors.items())[:count])
        self._index()
        raise Diverged

    def _sane(self) -> bool:
        state, variances = self.filter, self.filter.covariance.diagonal().tolist()
        pose = state.pose.ravel().tolist()
        size = math.hypot(*pose, *state.landmarks.ravel().tolist()) ** 2 + sum(variances)
        return size < ABSURD and min(variances) >= 0 and math.hypot(*pose[3:15:5]) < MAX_SPEED

    def _advance(self, step: Step) -> Applied:
        state, model, increment = self.filter, self.model, step.increment
        if self._factors:
            increment = increment._replace(covariance=increment.covariance * self._noise_scale)
        state.propagate(increment, model.layout.drift)
        vouched = self.hold is not Hold.NONE
        refused = self._aiding.apply(state, step, self._factors, self.trusted, self.on_earth)
        if "rest" in refused and (self.trusted or step.rest < SURE_REST):
            step = step._replace(rest=0.0)
        for row, name in enumerate(step.anchors):
            if name not in self.anchors:
                self.join(name, step.ranges[row, DISTANCE], step.ranges[row, POINT])
        # Beside a good pose, a vague anchor learns from the vehicle but may not move it.
        vague = {name for name in step.anchors if name not in self._usable} if vouched else set()
        residuals, jolted = self._fuse(step.without(vague) if vague else step, confined=False)
        if vague:
            residuals += self._fuse(step.without(set(step.anchors) - vague), confined=True)[0]
        heard = self.anchors.values(), self.time
        if vouched and too_many_faulty(*heard) and most_agree(*heard):
            jolted = True
            for anchor in self.anchors.values():
                anchor.evidence, anchor.faulty_since = 0.0, None
        if jolted:
            self.loosen(JOLTED_POSE)
        if vouched:
            self._sigma = self._position_sigma()
            self.hold = (Hold.SLIPPED if not most_agree(*heard)
                         else Hold.FIRM if self._sigma < LOST_SIGMA else Hold.LOOSE)
        faulty = [self.anchors[name].faulty_since is not None for name in step.anchors]
        if any(faulty) and self.trusted:
            step = step._replace(ranges=step.ranges.copy())
            step.ranges[faulty, BLOCKED] = 1
        return Applied(step, residuals, refused * self.trusted, jolted)

    def loosen(self, pose: Array) -> None:
        """By these standard deviations of the pose, and by a step in each bias."""
        scale = np.repeat([1.0, self.model.velocity_freedom, 1.0], 3)
        self.filter.loosen(np.r_[(pose * scale) ** 2, self.model.layout.step])

    def join(self, name: str, distance: float, point: Array) -> None:
        config, (rotation, _, position) = self.model.config, se23.parts(self.filter.pose)
        tag = position + rotation @ point
        bearing = self.hints[name] - tag if name in self.hints else DOWN
        sight = bearing * distance / (np.linalg.norm(bearing) + 1e-9)
        chart = "polar" if config["filter"] == "eqf" else "euclidean"
        covariance = block_diag(
            self.filter.first_covariance(sight, config[f"start.{chart}_variance"]),
            self.model.own_offset_variance(self.noise.wide),
        )
        anchor = Anchor(distance=distance, heard_from=position)
        self.add(name, anchor, np.append(tag + sight, 0.0), covariance)

    def _fuse(self, step: Step, confined: bool) -> tuple[list[Residual], bool]:
        if not step.anchors:
            return [], False
        state, config, ranges, time = self.filter, self.model.config, step.ranges, self.time
        slots = np.array([self.slots[name] for name in step.anchors])
        prediction = state.predict(slots, ranges[:, DISTANCE], ranges[:, AGE], ranges[:, POINT])
        noise = self.noise if config["range.adapt_sigma"] else Noise()
        effective = (noise.effective * config["range.sigma"]) ** 2
        screen, slipped = config["range.screen"], self.hold is Hold.SLIPPED
        gated = self.hold is not Hold.NONE and not confined
        watch, usual, fault = self.scatter, self.scatter.variance, self.scatter.fault
        scatter = (
            watch.sigma**2
            if gated and config["range.adapt_sigma"]
            else (max(1.0, noise.scatter) * config["range.sigma"]) ** 2
        )
        position, drift = state.pose[:3, 4], self._sigma if gated else 0.0
        if self.hold is Hold.NONE and state.rigid.all():
            drift = self._position_sigma()
        residuals, variances = [], []
        rows = zip(step.anchors, ranges.tolist(), prediction.innovation.tolist(),
                   prediction.covariance.diagonal().tolist(), strict=True)
        for name, row, error, own in rows:
            # Linearisation error, which matters close to an anchor and after a blackout.
            bend = (drift * drift / (row[DISTANCE] + drift)) ** 2 / 2
            own = abs(own) + bend
            expected = own + scatter
            size, anchor = abs(error) / math.sqrt(expected), self.anchors[name]
            variance = effective / row[WEIGHT] + bend
            if screen and size > SOFT_GATE and gated:
                variance *= size * size / SOFT_GATE**2
            elif screen and size > SOFT_GATE:
                # Rejecting would lock a wrong map in, so even a wild range only counts for less.
                gate = SOFT_GATE if anchor.grade.rigid and not slipped else COLD_GATE
                variance += expected * max(0.0, size * size / gate**2 - 1)
            if scatter < MULTIPATH**2:
                size = abs(error) / math.sqrt(own + MULTIPATH**2)
            used = True
            if screen and gated:
                anchor.test(time, error, 2 * own + usual, max(fault, 3 * own**0.5), row[WEIGHT])
                used = size < HARD_GATE and (anchor.faulty_since is None or slipped)
                if anchor.faulty_since is None and own < scatter and not slipped:
                    watch.add(error)
            anchor.agreed += used and gated and not slipped
            variances.append(variance if used else ABSURD**2)
            stamp = step.stamp - round(row[AGE] * SECOND)
            residuals.append(tuple.__new__(Residual, (stamp, name, error, expected, used)))
            anchor.misfit += 0.2 * (min(HARD_GATE, size) - anchor.misfit)
            anchor.heard_at, anchor.distance, anchor.heard_from = time, row[DISTANCE], position
        change = state.correct(prediction, np.array(variances), slots if confined else None)
        rows_moved = VELOCITY if self.model.inertial else POSITION
        return residuals, gated and not slipped and self._jolts.add(
            step.increment.duration, *change, rows_moved
        )

    def _position_variance(self) -> float:
        """In the map frame, leaving out what comes with the heading."""
        rows = np.zeros((4, 9))
        rows[:3, :3], rows[:3, POSITION], rows[3, YAW] = (
            -so3.skew(self.filter.pose[:3, 4]),
            np.eye(3),
            1,
        )
        covariance = rows @ self.filter.covariance[:9, :9] @ rows.T
        return float(
            (covariance.diagonal() - covariance[3] ** 2 / covariance[3, 3])[: self._axes].sum()
        )

    @property
    def _axes(self) -> int:
        return 2 if self.model.level else 3

    def _position_sigma(self) -> float:
        """The uncertainty of the position against the best anchor; or, among anchors that are all
        new, what it has gained since a search vouched for it. That of the heading is left out."""
        covariance, yaw = self.filter.covariance, self.filter.covariance[YAW]
        given_yaw = covariance.diagonal() - yaw * yaw / yaw.item(YAW)
        variance = min(self._rigid_axes.dot(given_yaw).tolist(), default=ABSURD)
        if variance > LOST_SIGMA**2 / 4:
            variance = min(variance, self._position_variance() - self._seeded_variance)
        return math.sqrt(max(variance, 0.0))
