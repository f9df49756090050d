"""Finds the position in a known map from the ranges alone, and keeps checking it until a search
has found the heading too."""

import math
from functools import reduce

import numpy as np

from ..factors.model import Model
from ..filters.step import Step
from ..geometry import Array, se23, so3
from ..graph.gauge import FAR
from ..graph.gaussian import widest
from ..integrity.gating import Trust
from ..search.snapshot import Expectation, Fix, locate
from . import seeding
from .anchor_table import AnchorTable
from .heading import GivenPose, Heading
from .recent_ranges import Epoch, RecentRanges
from .tracker import Diverged, Tracker

PERIOD = 0.5  # s between fixes; twice that once the position is known
ENOUGH, ENOUGH_WITH_PRIOR = 4, 2  # anchors; fewer cannot show a fault
REFUTED = 16.0  # chi-square
STRIKES = 3  # fixes in a row that must object to a filter, since any one may be a glitch
FOLLOWED = 0.5  # m within which a filter is taken to have kept to the side that it began on
TAG_HEIGHT = 0.5  # m by which a rover's tag is off the floor
GATHERING = "a first position takes a second of ranges"
NO_FIT = "no position fits the ranges: check that the map is this site's, and its units"
REVERSED = ("the differences fit far better with the other sign, as the distance to `other` minus "
            "that to `anchor`: exchange the two ids, in tdoa.csv or in tdoa.anchor_field and "
            "tdoa.other_field")


class Locator:
    def __init__(self, table: AnchorTable, heading: Heading) -> None:
        self._table, self._heading = table, heading
        self._recent = RecentRanges()
        self._due, self._strikes = 0.0, 0
        self._sign_tests, self._gain_if_reversed = 1, 0.0  # its mean with a prior 0, as chi-square
        self.given: GivenPose | None = None  # until a fix has tested it
        self.reason = GATHERING  # why the ranges give no position

    def interrupt(self) -> None:
        self._recent.clear()
        self.reason = ""

    def update(self, step: Step, tracker: Tracker) -> Tracker | None:
        """For a filter that has no heading of its own. Gives another if that one is off."""
        self._recent.add(step, _tag_position(tracker))
        if tracker.time < self._due or not self._recent.is_full:
            return None
        self.reason = self.reason.removeprefix(GATHERING)
        is_placed = tracker.trust is not Trust.NONE
        self._due = tracker.time + PERIOD * (1 + (is_placed or bool(step.rest))) - 0.01
        if not (epoch := self._recent.epoch(tracker.model, self._table)):
            return None
        ours = self._recent.positions[epoch.middle] if is_placed else None
        fix = self._fix(tracker.model, epoch, ours)
        if fix is None:
            return None
        limit = tracker.model.config["map.settled_sigma"] * (1 + is_placed)
        self.reason = self._test_sign(tracker.model, epoch) or _objection(fix, epoch, limit)
        if ours is not None:
            tracker.inflation = fix.error_of(ours)
            is_right = not self.reason and tracker.has_position and _agrees(fix, ours)
            self._strikes = 0 if is_right else self._strikes + 1
            is_lacking = not tracker.usable.keys() >= set(epoch.names)
            # Differences do not draw back a filter that has strayed, as ranges do.
            has_strayed = epoch.ranges.relative and not tracker.has_position
            if self._strikes < STRIKES and not (is_lacking or has_strayed):
                return None
        if self.reason:
            if self._strikes >= STRIKES:
                tracker.trust, self._strikes = Trust.NONE, 0
            return None
        return self._seeded(tracker, epoch, fix)

    def _fix(self, model: Model, epoch: Epoch, ours: Array | None) -> Fix | None:
        """By the ranges alone if they suffice, and otherwise with the position that was given or
        that the filter has followed, unless they refute that."""
        count, expected = epoch.ranges.worth, _expectation(model, epoch)
        given, self.given = (self.given, None) if count >= ENOUGH_WITH_PRIOR else (None, self.given)
        if count < (ENOUGH_WITH_PRIOR if given or ours is not None else ENOUGH):
            self.reason = (f"too few anchors of the known map are heard: {len(epoch.names)}, where "
                           f"a position at rest takes {ENOUGH + epoch.ranges.relative}. Move "
                           "further into the mapped area")
            return None
        fix, limit = locate(epoch.ranges, expected), model.config["map.settled_sigma"]
        if model.level and not given and _sigma(fix) >= limit:
            fix = _on_ground_floor(fix, epoch, expected, -self._table.centre[2])
        is_sharp = count >= ENOUGH and _sigma(fix) < limit
        if given:
            tag = given.position + model.mount.tag_from_body(given.yaw)
            sigma = np.hypot(given.sigma, 2 * epoch.speed)
            if guided := _guided(fix, epoch, expected, tag, sigma):
                self._heading.take_expected(given.source)
                return guided
            way = np.linalg.norm((fix.position - tag)[:2])
            self._heading.refute(given.source, f"the ranges put the vehicle {way:.1f} m from there")
        if ours is not None and not is_sharp:
            return _guided(fix, epoch, expected, ours, np.array([FOLLOWED, FOLLOWED, FAR])) or fix
        return fix if count >= ENOUGH else None

    def _test_sign(self, model: Model, epoch: Epoch) -> str:
        """Amid the anchors, differences of the wrong sign fit the opposite place fairly well."""
        ranges = epoch.ranges
        if ranges.relative and ranges.worth >= ENOUGH and self._gain_if_reversed > -REFUTED:
            flipped = ranges.distances.max() + ranges.distances.min() - ranges.distances
            ours, other = (locate(one, _expectation(model, epoch)).cost
                           for one in (ranges, ranges._replace(distances=flipped)))
            self._sign_tests += 1
            self._gain_if_reversed += (ours - other - self._gain_if_reversed) / self._sign_tests
        return REVERSED * (self._gain_if_reversed > REFUTED / 2)

    def _seeded(self, old: Tracker, epoch: Epoch, fix: Fix) -> Tracker | None:
        """At the middle of the recent steps, and then carried to their end."""
        model, steps = old.model, list(self._recent.steps)
        earlier, later = steps[: epoch.middle + 1], steps[epoch.middle + 1 :]
        whole = reduce(lambda before, step: step.after(before), steps).preintegration.motion
        up = whole[:3, :3].T @ whole[:3, 3] if model.inertial else steps[-1].raw[3:]
        end = self._heading.turned(so3.levelling(up))
        before = reduce(lambda before, step: step.after(before), earlier).preintegration.motion
        rotation = end @ whole[:3, :3].T @ before[:3, :3]
        pose = se23.from_parts(rotation, np.zeros(3), fix.position - rotation @ model.mount.tag)
        time = old.time - sum(step.preintegration.duration for step in later)
        new = seeding.at_position(model, self._table, pose, fix, epoch, time)
        self._recent.clear()
        try:
            for step in later:
                new.apply(step)
                self._recent.add(step, _tag_position(new))
        except Diverged:
            return None
        self._strikes = 0
        return new


def _tag_position(tracker: Tracker) -> Array:
    pose = tracker.filter.pose
    return pose[:3, 4] + pose[:3, :3] @ tracker.model.mount.tag


def _expectation(model: Model, epoch: Epoch) -> Expectation:
    """A ground vehicle has been told how high the anchors are. Anything else is within reach."""
    centre, config = epoch.ranges.anchors.mean(0), model.config
    sigma = np.array([FAR, FAR, max(float(epoch.ranges.distances.min()), 2.0)])
    if model.level and config["map.anchor_height_sigma"]:
        centre[2] -= config["map.anchor_height"]
        sigma[2] = math.hypot(config["map.anchor_height_sigma"], epoch.ranges.anchors[:, 2].std())
    return Expectation(centre, sigma, model.side * model.level)


def _on_ground_floor(fix: Fix, epoch: Epoch, expected: Expectation, zero: float) -> Fix:
    """Most maps have their `zero` of height on the floor. If the best hypothesis lands there by
    itself, that is no chance, and rules out those in which the rover hangs in the air."""
    if abs(fix.position[2] - zero) > 2 * TAG_HEIGHT:
        return fix
    return locate(epoch.ranges, expected._replace(position=np.append(expected.position[:2], zero),
                                                  sigma=np.append(expected.sigma[:2], TAG_HEIGHT)))


def _guided(fix: Fix, epoch: Epoch, expected: Expectation, position: Array,
            sigma: Array) -> Fix | None:
    """With a prior on the position. None if the ranges refute its horizontal part."""
    level = Expectation(np.append(position[:2], expected.position[2]),
                        np.append(sigma[:2], expected.sigma[2]), expected.side)
    guided = locate(epoch.ranges, level)
    # A prior must not be saved by blaming an anchor that fits without it.
    if guided.cost > fix.cost + REFUTED or len(guided.faulty) > len(fix.faulty):
        return None
    if sigma[2] < expected.sigma[2]:
        whole = locate(epoch.ranges, Expectation(position, sigma))
        return whole if whole.cost < guided.cost + REFUTED / 2 else guided
    return guided


def _sigma(fix: Fix) -> float:
    return float(widest(fix.error_of(fix.position), horizontal=True))


def _agrees(fix: Fix, position: Array) -> bool:
    way = position - fix.position
    return bool(way @ np.linalg.solve(fix.error_of(fix.position) + 0.1**2 * so3.IDENTITY, way)
                < REFUTED)


def _objection(fix: Fix, epoch: Epoch, limit: float) -> str:
    if not fix.fits:
        return NO_FIT
    if _sigma(fix) < limit:
        return ""
    width, length = np.sqrt(np.linalg.eigvalsh(np.cov(epoch.ranges.anchors[:, :2].T)).clip(0))
    if width < 0.15 * length:
        return ("the anchors that are heard stand in a line, so the vehicle could be on either "
                "side of it: give its pose, or move it and turn")
    if fix.faulty:
        return ("one anchor's ranges do not fit the others, and too few are heard to tell which: "
                "give the vehicle's pose, or move it")
    return "the anchors that are heard leave the position vague: move the vehicle among them"
