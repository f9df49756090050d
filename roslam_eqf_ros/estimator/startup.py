"""What stands in for the search until that has localised the vehicle: a position from the ranges
alone or from a pose input, and a heading from a given pose or a compass."""

import math

import numpy as np

from ..factors.pose import COSINE, SINE, YAW_SIGMA
from ..faults import FaultLog
from ..filters.step import VALUES, Step
from ..geometry import se23
from ..graph.gauge import heading
from ..integrity.gating import Trust
from ..mapping.seed import Seed
from ..search.acceptance import MAX_ANGLE
from . import seeding
from .anchor_table import AnchorTable
from .compass import Compass
from .heading import COMPASS, FIRST_MOTION, GIVEN, POSE_INPUT, GivenPose, Heading, body_yaw, wrapped
from .locator import Locator
from .tracker import Tracker

LEAST_TIME = 1.0  # s of IMU data that a pose input waits for, to have the tilt


class Startup:
    def __init__(self, table: AnchorTable, tracker: Tracker, faults: FaultLog) -> None:
        self._table, self._faults = table, faults
        self.heading = Heading(tracker.filter.pose[:3, :3], faults)
        self.compass = Compass(table.given_north, faults)
        self._locator = Locator(table, self.heading)
        self._was_needed = True
        self._asked = self.heading.rotation, 0  # with its jumps, when the last search began
        self._jumps_followed = 0  # by the filter

    @property
    def reason(self) -> str:
        """Why the ranges alone give no position, if they have been tried."""
        return self._locator.reason

    def is_needed(self, tracker: Tracker) -> bool:
        """The filter has no heading in the map."""
        return not tracker.has_heading and self._table.has_map()

    def give(self, pose: GivenPose, tracker: Tracker) -> None:
        if self.is_needed(tracker):
            self._locator.given = pose
            self.heading.expect(pose, tracker.model.mount)
        elif not tracker.has_heading:
            self._faults.note("given_pose_unused", "a pose was given, but there is no map yet for "
                              "it to be in: give it before the start, or load a map")
        else:
            self._test(pose, tracker)

    def _test(self, pose: GivenPose, tracker: Tracker) -> None:
        """Against an estimate that the ranges bear out."""
        (rotation, _, position), mount = se23.parts(tracker.filter.pose), tracker.model.mount
        way = math.dist((position + rotation @ mount.arm)[:2], pose.position[:2])
        turn = wrapped(body_yaw(rotation, mount) - pose.yaw)
        if way > 4 * pose.sigma[0] or abs(turn) > 3 * math.hypot(pose.yaw_sigma, MAX_ANGLE):
            self.heading.refute(GIVEN, f"they bear out a pose that is {way:.1f} m and "
                                f"{abs(math.degrees(turn)):.0f}° from it")

    def interrupt(self) -> None:
        """The vehicle has moved unseen."""
        self._locator.interrupt()
        self.heading.forget()

    def update(self, step: Step, tracker: Tracker, may_locate: bool) -> Tracker | None:
        """After the filter has taken this step. Gives a better filter, if there is one."""
        was_needed, self._was_needed = self._was_needed, self.is_needed(tracker)
        if not self._was_needed:
            if was_needed:
                self.interrupt()
            if tracker.trusted:
                self.compass.learn(step, tracker)
            elif tracker.trust is Trust.NONE and may_locate and tracker.time > LEAST_TIME and (
                    pose := _pose_input(step)):
                return seeding.at_pose(tracker, self._table, pose, step)
            return None
        if was_needed:
            self.heading.follow(step, tracker)
        else:
            self.heading.rotation = tracker.filter.pose[:3, :3]
        if not may_locate:
            return None
        if not (self.heading.source or self._locator.given):
            self._look_for_heading(step, tracker)
        if self.heading.jumps != self._jumps_followed and tracker.has_position:
            self._jumps_followed = self.heading.jumps
            tracker.turn(self.heading.turn_from(tracker.filter.pose[:3, :3]))
        return self._locator.update(step, tracker)

    def _look_for_heading(self, step: Step, tracker: Tracker) -> None:
        refuted = self.heading.refuted
        if POSE_INPUT not in refuted and (pose := _pose_input(step)):
            self.give(pose, tracker)
        elif COMPASS not in refuted and tracker.has_position and (
                found := self.compass.turn(step, self.heading.rotation)):
            turn, sigma = found
            # A field that dips steeply turns an error of the tilt into a larger one of the heading.
            self.heading.turn(turn, math.hypot(sigma, 2 * tracker.tilt_sigma), COMPASS)

    def note_search(self) -> None:
        """One begins now."""
        self._asked = self.heading.rotation, self.heading.jumps

    def take_heading(self, seed: Seed) -> None:
        """Test ours against a search's, and take that if it is all that there is."""
        (rotation, jumps), ours = self._asked, self.heading
        if not (seed.verdict.consistent and jumps == ours.jumps):
            return
        error = heading(seed.belief.pose[:3, :3] @ rotation.T)
        ours.test(error, seed.heading_sigma)
        if seed.verdict.provisional and not (ours.source or FIRST_MOTION in ours.refuted):
            ours.turn(error, MAX_ANGLE, FIRST_MOTION)


def _pose_input(step: Step) -> GivenPose | None:
    if (rows := step.readings.get(("pose",))) is None:
        return None
    row = rows[-1]
    place, sigma = np.split(row[VALUES:COSINE], 2)
    return GivenPose(place, sigma, math.atan2(row[SINE], row[COSINE]), row[YAW_SIGMA], POSE_INPUT)
