"""Runs one filter step by step, and keeps testing whether its pose can be trusted."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..factors.base import Factor
from ..factors.model import Model
from ..factors.no_slip import SIDEWAYS
from ..factors.range import OFFSET
from ..filters.base import RangeFilter
from ..filters.ekf import Ekf
from ..filters.eqf import Eqf
from ..filters.layout import ATTITUDE, BIASES, POSE, POSITION, VELOCITY, YAW, Belief
from ..filters.preintegration import Preintegration
from ..filters.step import AGE, DISTANCE, EXCLUDED, POINT, WEIGHT, Key, Step
from ..geometry import Array, se23, so3
from ..graph.fit import Noise
from ..integrity.gating import NOMINAL_MISFIT, SILENT_AFTER, RangeGate, Track, Trust, most_agree
from ..integrity.monitors import (
    ALARM,
    TRAVEL_MEMORY,
    TURN_MEMORY,
    BiasJumpTest,
    BiasTest,
    step_together,
)
from ..integrity.source_tests import SourceTests
from ..mapping.seed import Seed
from ..search.acceptance import Grade
from ..types import Residual
from .aiding import Aiding
from .clock import SECOND
from .differences import NOTHING, Fused, fuse, without_faulty
from .observer import Observer

DOWN = np.array([0.0, 0.0, -1.0])  # the paper's first guess at every bearing
DRIFTED = 1.0  # m of deviation, beyond which a position is no use to steer by
SURE_REST = 5.0  # s; after this long, rest overrules a filter that is not trusted
# Tilt, heading, velocity and position, in rad, m/s and m, by which a bias jump misleads.
JUMPED_POSE = np.repeat([0.01, 0.1, 0.15, 0.15], [2, 1, 3, 3])
MISLED_POSE = JUMPED_POSE / 3  # the same for a source, before its test fires
MANOEUVRE = 2.0  # s for which an acceleration, or a direction of travel, lasts
SLIGHT = 0.1  # m/s² or m/s that an error of the tilt may hide
OFFSET_STEP = ("range_offset_stepped", "all ranges have changed at once, as when the tag is "
               "covered or its antenna delay is changed: their offset is estimated afresh")
MAX_SPEED, ABSURD = 300.0, 1e14  # m/s and m²; beyond them, the filter has diverged


class Applied(NamedTuple):
    step: Step  # less a claim of rest that is refuted, and with the excluded ranges marked
    residuals: list[Residual]
    refused: list[Key]  # readings
    bias_jump: bool  # the ranges have shown one
    differences: Fused = NOTHING

    def all_residuals(self) -> list[Residual]:
        return self.residuals + self.differences.residuals


class Diverged(ArithmeticError):
    """A step gave nonsense, and has been undone."""


class Tracker:
    """`hints` say where to point new landmarks."""

    def __init__(self, model: Model, belief: Belief, grades: Mapping[str, Grade],
                 hints: Mapping[str, Array] = {}, time: float = 0.0,
                 noise: Noise = Noise()) -> None:  # noqa: B008
        self.tracks = {name: Track(grade) for name, grade in grades.items()}  # as in the filter
        self.trust, self.referenced, self.inflation = Trust.NONE, False, np.zeros((3, 3))
        self.turns_blindly = False  # its heading is arbitrary, so it only follows the position
        self.listens = False  # the latest that it has heard were differences, and no ranges
        self.noise, self.time, self._hints = noise, time, hints
        self._sigma = self._seeded_variance = 0.0
        kind = Eqf if model.config["filter"] == "eqf" else Ekf
        self.filter: RangeFilter = kind(model.layout, belief, model.gravity)
        self.gate = RangeGate(model.config, noise)
        self._bias_jumps = [(VELOCITY if model.inertial else POSITION, BiasJumpTest(TRAVEL_MEMORY)),
                            (ATTITUDE, BiasJumpTest(TURN_MEMORY))]
        self._observer, self.sources = Observer(model), SourceTests()
        self.retune(model)
        self._index()

    @classmethod
    def from_seed(cls, model: Model, seed: Seed, hints: Mapping[str, Array],
                  time: float) -> "Tracker":
        tracker = cls(model, seed.belief, seed.grades, hints, time, seed.noise)
        tracker.referenced, tracker.inflation = seed.referenced, seed.inflation
        tracker.sources.leave_out((model.sources[name] for name in seed.left_out), time)
        if seed.verdict.localised:
            tracker.vouch(seed.biased)
        return tracker

    def vouch(self, biased: Iterable[str] = ()) -> None:
        """Trust it from here on, at first without the `biased` anchors."""
        self.trust, self._seeded_variance = Trust.FULL, self._position_variance()
        for name in self.tracks.keys() & biased:
            self.tracks[name].test = BiasTest(ALARM, self.time)

    def retune(self, model: Model) -> None:
        self.model, self._aiding = model, Aiding(model, self._observer, self.sources)
        self._adapted = noise = self.noise if model.config["range.adapt_sigma"] else Noise()
        self.gate.retune(model.config, noise)
        scale = np.repeat([noise.factor("turn"), noise.factor("travel")], [3, 6])
        if model.inertial:  # the noise of a gap or a clipped reading must not shrink
            scale = scale.clip(1)
        self._noise_scale = np.outer(scale, scale) if (scale != 1).any() else None

    @property
    def trusted(self) -> bool:
        return self.trust is Trust.FULL and not self.turns_blindly

    @property
    def has_position(self) -> bool:
        return self.trust is Trust.FULL

    @property
    def has_heading(self) -> bool:
        return self.trust is not Trust.NONE and not self.turns_blindly

    @property
    def tilt_sigma(self) -> float:
        return math.sqrt(self.filter.covariance.diagonal()[:2].max())

    def witnesses(self) -> list[Track]:
        """The anchors that may hold the pose, and are heard."""
        since = self.time - SILENT_AFTER
        return [track for name in self.usable if (track := self.tracks[name]).heard_at > since]

    def settled(self) -> dict[str, Track]:
        return {name: track for name, track in self.tracks.items() if track.grade.settled}

    def join(self, name: str, distance: float, point: Array) -> None:
        """Add an anchor at its first range, from a tag at that point."""
        config, (rotation, _, position) = self.model.config, se23.parts(self.filter.pose)
        tag = position + rotation @ point
        bearing = self._hints[name] - tag if name in self._hints else DOWN
        sight = bearing * distance / (np.linalg.norm(bearing) + 1e-9)
        chart = "polar" if config["filter"] == "eqf" else "euclidean"
        covariance = block_diag(
            self.filter.first_covariance(sight, config[f"start.{chart}_variance"]),
            self.model.own_offset_variance(self.noise.widened))
        self.tracks[name] = Track(distance=distance, heard_from=position)
        self.filter.add_landmark(np.append(tag + sight, 0.0), covariance)
        self._index()

    def remove(self, name: str) -> None:
        if name in self.tracks:
            self.filter.remove_landmark(self.slots[name])
            del self.tracks[name]
            self._index()

    def _index(self) -> None:
        self.slots = {name: slot for slot, name in enumerate(self.tracks)}
        self.usable = {name: self.slots[name] for name, track in self.tracks.items()
                        if track.grade.usable}
        self.unfinished = [track for track in self.tracks.values()
                           if track.grade.coarse or not track.grade.settled]
        self.filter.rigid = np.array([track.grade.rigid for track in self.tracks.values()], bool)
        rows = self.model.layout.anchors(np.flatnonzero(self.filter.rigid), self._axes)
        self._rigid_axes = np.eye(len(self.filter.covariance))[rows].sum(1)  # a row for each

    def loosen(self, pose: Array, stepped: Iterable[str] = (BIASES,)) -> None:
        """By these standard deviations of the pose, and by a step of these blocks."""
        scale = np.repeat([1.0, self.model.velocity_freedom, 1.0], 3)
        self.filter.loosen(np.r_[(pose * scale) ** 2, self.model.layout.jump(stepped)])

    def turn(self, angle: float) -> None:
        """Give the vehicle another heading. Its tags stay where the ranges have put them."""
        state, turn = self.filter, so3.from_rpy(0, 0, angle)
        belief, change = state.belief(), np.eye(len(state.covariance))
        rotation, velocity, position = se23.parts(belief.pose)
        tag, change[ATTITUDE, ATTITUDE] = rotation @ self.model.mount.tag, turn
        self.filter = type(state)(state.layout, belief._replace(
            pose=se23.from_parts(turn @ rotation, velocity, position + tag - turn @ tag),
            covariance=change @ belief.covariance @ change.T), state.gravity)
        self._index()

    def apply(self, step: Step) -> Applied:
        self.time += step.preintegration.duration
        before, count = self.filter.snapshot(), len(self.tracks)
        try:
            with np.errstate(all="ignore"):
                applied = self._advance(step)
            if self._is_sane():
                return applied
        except (np.linalg.LinAlgError, ArithmeticError):
            pass
        self.filter, self.tracks = before, dict(list(self.tracks.items())[:count])
        self._index()
        raise Diverged

    def _is_sane(self) -> bool:
        state, variances = self.filter, self.filter.covariance.diagonal().tolist()
        pose = state.pose.ravel().tolist()
        size = math.hypot(*pose, *state.landmarks.ravel().tolist()) ** 2 + sum(variances)
        return size < ABSURD and min(variances) >= 0 and math.hypot(*pose[3:15:5]) < MAX_SPEED

    def _advance(self, step: Step) -> Applied:
        """Propagate, correct by the other sensors, correct by the ranges, and test the result."""
        if step.recalibrated:
            self.loosen(np.zeros(POSE))
        motion = step.preintegration
        if self._noise_scale is not None:
            motion = Preintegration(*motion[:-1], motion.covariance * self._noise_scale)
        if self.turns_blindly and not step.rest:
            motion = self._in_any_direction(motion)
        self._observer.propagate(self.filter, motion, self.model.layout.drift)
        is_judge = self.trust in (Trust.FULL, Trust.DRIFTING)
        refused = self._aiding.apply(self.filter, step, self.usable, self._adapted, self.trusted,
                                     self._can_use, self.time if is_judge else None)
        if is_judge and self.sources.by_name:
            step = self._review_sources(step)
        if ("rest",) in refused and (self.trusted or step.rest < SURE_REST):
            step = step._replace(rest=0.0)
        residuals, bias_jump = self._fuse_ranges(step)
        fused, self.listens = NOTHING, self.listens and not step.anchors
        if step.readings and step.differences():
            self.listens = not step.anchors
            drift = self._position_sigma() if self.trust is Trust.NONE else self._sigma
            fused, change, loss = fuse(self, self._observer, step, drift)
            bias_jump |= self._shows_bias_jump(step, self.trust, change, loss)
            step = without_faulty(self, step) if self.has_position else step
        if self.trust is not Trust.NONE:
            witnesses = self.witnesses()
            # An IMU would have felt a move that changes all ranges so suddenly.
            if self.model.inertial and step.anchors and step_together(
                    [track.test for track in witnesses]):
                step, bias_jump = self._release_offset(step), False
            bias_jump = self._review(witnesses, bias_jump)
        faulty = [self.tracks[name].test.since is not None for name in step.anchors]
        if any(faulty) and self.trusted:
            step = step._replace(ranges=step.ranges.copy())
            step.ranges[faulty, EXCLUDED] = 1
        return Applied(step, residuals, refused * self.trusted, bias_jump, fused)

    def _review_sources(self, step: Step) -> Step:
        """Act on their tests, and mark the step with what the search must know of that."""
        if self.sources.refresh():
            self.loosen(MISLED_POSE, ())
        if not (left_out := self.sources.left_out):
            return step
        is_held = self.has_position and sum(not track.faulty for track in self.witnesses()) > 2
        if zeros := self.sources.review(self.time, is_held):
            self.loosen(np.zeros(POSE), zeros)
        wandering = frozenset(name for name in zeros if self.model.layout.blocks[name].wanders)
        return step._replace(left_out=left_out, stepped=zeros - wandering, released=wandering)

    def _can_use(self, factor: Factor) -> bool:
        return (self.referenced or not factor.referenced) and not (
            self.turns_blindly and factor.needs_heading)

    def _in_any_direction(self, motion: Preintegration) -> Preintegration:
        """With the level part of the change of velocity, or of the travel by odometry, as noise.
        Its mean square error at a random heading is twice its own square, half on each axis."""
        up, duration = self.filter.pose[2, :3], motion.duration
        level = so3.IDENTITY - np.outer(up, up)
        rows, column = (VELOCITY, 3) if self.model.inertial else (POSITION, 4)
        rate = level @ motion.motion_at(self.filter.calibration)[:3, column] / duration
        covariance = motion.covariance.copy()
        covariance[rows, rows] += (rate @ rate + SLIGHT**2) * MANOEUVRE * duration * level
        return motion._replace(covariance=covariance)

    def _fuse_ranges(self, step: Step) -> tuple[list[Residual], bool]:
        for row, name in enumerate(step.anchors):
            if name not in self.tracks:
                self.join(name, step.ranges[row, DISTANCE], step.ranges[row, POINT])
        # Beside a good pose, a vague anchor learns from the vehicle but may not move it.
        vague = set(step.anchors) - self.usable.keys() if self.trust is not Trust.NONE else set()
        residuals, bias_jump = self._correct(step.without(vague) if vague else step, False)
        if vague:
            residuals += self._correct(step.without(set(step.anchors) - vague), True)[0]
        return residuals, bias_jump

    def _correct(self, step: Step, anchors_only: bool) -> tuple[list[Residual], bool]:
        if not step.anchors:
            return [], False
        state, trust = self.filter, Trust.NONE if anchors_only else self.trust
        slots = np.array([self.slots[name] for name in step.anchors])
        prediction = self._observer.predict_ranges(state, slots, step.ranges)
        position, drift = state.pose[:3, 4], 0.0 if trust is Trust.NONE else self._sigma
        if self.trust is Trust.NONE and state.rigid.all():
            drift = self._position_sigma()
        residuals, variances = [], []
        self.gate.scale.refresh()
        for name, row, error, own in zip(step.anchors, step.ranges.tolist(),
                                         prediction.innovation.tolist(),
                                         prediction.covariance.diagonal().tolist(), strict=True):
            # The second-order term, which matters close to an anchor and after a blackout.
            curvature, track = (drift * drift / (row[DISTANCE] + drift)) ** 2 / 2, self.tracks[name]
            curvature += self.turns_blindly * 2 * self.model.mount.tag_scatter
            variance, expected = self.gate.weigh(track, self.time, error, abs(own), curvature,
                                                 row[WEIGHT], trust)
            track.heard_at, track.distance, track.heard_from = self.time, row[DISTANCE], position
            is_used, stamp = variance < math.inf, step.stamp - round(row[AGE] * SECOND)
            variances.append(variance if is_used else ABSURD**2)
            residuals.append(tuple.__new__(Residual, (stamp, name, error, expected, is_used)))
        change, loss = state.correct(prediction, np.array(variances),
                                     slots if anchors_only else None)
        return residuals, self._shows_bias_jump(step, trust, change, loss)

    def _shows_bias_jump(self, step: Step, trust: Trust, change: Array, loss: Array) -> bool:
        if trust not in (Trust.FULL, Trust.DRIFTING) or self.turns_blindly:
            return False
        alarms = [test.add(step.preintegration.duration, change[rows], loss.diagonal()[rows])
                  for rows, test in self._bias_jumps]
        return any(alarms)

    def _release_offset(self, step: Step) -> Step:
        self.loosen(MISLED_POSE, [OFFSET])
        for track in self.tracks.values():
            track.test, track.misfit = BiasTest(), NOMINAL_MISFIT
        self.sources.news.append(OFFSET_STEP)
        return step._replace(stepped=step.stepped | {OFFSET})

    def _review(self, witnesses: list[Track], bias_jump: bool) -> bool:
        """Grade the pose, and say whether the motion source has misled it."""
        agree = most_agree(witnesses)
        faulty = len([track for track in witnesses if track.test.since is not None])
        # Leaving out more than half would only keep a wrong pose from being mended.
        if agree and len(witnesses) > 2 and 2 * faulty > len(witnesses):
            bias_jump = True
            for track in self.tracks.values():
                track.test = BiasTest(bias=track.test.bias)
        if bias_jump:
            self.loosen(JUMPED_POSE)
            # A slide that grows slowly passes for a bias, and looser biases would only hide it.
            if SIDEWAYS.name in self.model.sources:
                self.sources.suspect(SIDEWAYS, self.time)
            self.sources.suspect_again(self.time)
        self._sigma = self._position_sigma()
        if not agree:
            self.trust = Trust.INCONSISTENT
        else:
            self.trust = Trust.FULL if self._sigma < DRIFTED else Trust.DRIFTING
        return bias_jump

    @property
    def _axes(self) -> int:
        return 2 if self.model.level else 3

    def _position_variance(self) -> float:
        """In the map frame, leaving out what comes with the heading."""
        rows = np.zeros((4, POSE))
        rows[:3, :3], rows[:3, POSITION] = -so3.skew(self.filter.pose[:3, 4]), so3.IDENTITY
        rows[3, YAW] = 1
        covariance = rows @ self.filter.covariance[:POSE, :POSE] @ rows.T
        given_yaw = covariance.diagonal() - covariance[3] ** 2 / covariance[3, 3]
        return float(given_yaw[: self._axes].sum())

    def _position_sigma(self) -> float:
        """The uncertainty of the position against the best anchor; or, among anchors that are all
        new, what it has gained since a search vouched for it. That of the heading is left out."""
        covariance, yaw = self.filter.covariance, self.filter.covariance[YAW]
        given_yaw = covariance.diagonal() - yaw * yaw / yaw.item(YAW)
        variance = min(self._rigid_axes.dot(given_yaw).tolist(), default=ABSURD)
        if variance > DRIFTED**2 / 4:
            variance = min(variance, self._position_variance() - self._seeded_variance)
        return math.sqrt(max(variance, 0.0))
