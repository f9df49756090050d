"""The heading for as long as no search has found it.

It follows the gyroscope, so it is steady, and means nothing unless a given pose, a compass or a
first fit has set it. Only more motion can show that those are wrong, so the position never relies
on them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..factors.chassis import Mount
from ..faults import FaultLog
from ..filters.layout import YAW
from ..filters.step import Step
from ..geometry import Array, so3, sot3
from ..graph.gauge import FAR, heading
from .tracker import Tracker

UNKNOWN = math.pi / math.sqrt(3)  # rad, the deviation of an angle that may be any
USABLE = 0.35  # rad of deviation, beyond which a heading is no use to steer by
UNTESTED_TURN = 0.7  # of odometry's first turn, which may be the wrong way round


class Source(NamedTuple):
    kind: str  # as in the keys of faults
    name: str
    cure: str


GIVEN = Source("given_pose", "the given pose", "check start.pose, or the pose that was sent")
POSE_INPUT = Source("pose_input", "the pose input", "check that it is in the map's frame")
COMPASS = Source("compass", "the compass", "check map.north, magnetometer.offset and its axes")
FIRST_MOTION = Source("first_heading", "a first fit", "check that the map is not mirrored")


class GivenPose(NamedTuple):
    """Of the body in the map, counted from the centre of that."""

    position: Array
    sigma: Array  # on each axis
    yaw: float
    yaw_sigma: float
    source: Source = GIVEN

    @classmethod
    def of(cls, position: tuple[float, ...], yaw: float, sigma: float, yaw_sigma: float,
           source: Source = GIVEN) -> "GivenPose":
        """`position` may leave out the height."""
        return cls(np.array([*position, 0.0][:3]),
                   np.array([sigma, sigma, sigma if len(position) > 2 else FAR]), yaw, yaw_sigma,
                   source)


def wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)


def body_yaw(rotation: Array, mount: Mount) -> float:
    """Where the body's x axis points, for this attitude of the IMU."""
    x, y, _ = rotation @ mount.rotation[0]
    return math.atan2(y, x)


class Heading:
    def __init__(self, rotation: Array, faults: FaultLog) -> None:
        self.rotation, self.sigma = rotation, UNKNOWN  # the IMU's attitude, with the filter's tilt
        self.source: Source | None = None  # of the heading, if that means anything
        self.jumps = 0
        self.refuted: set[Source] = set()
        self._faults = faults
        self._waiting = 0.0, UNKNOWN  # the turn and the deviation that `expect` gave

    def turn_from(self, rotation: Array) -> float:
        """About the vertical, from another attitude to ours."""
        return heading(self.rotation @ rotation.T)

    def turned(self, rotation: Array) -> Array:
        """Another attitude, with our heading."""
        return so3.exp(self.turn_from(rotation) * sot3.E3) @ rotation

    def follow(self, step: Step, tracker: Tracker) -> None:
        state, motion = tracker.filter, step.preintegration
        if not step.rest:
            turn = motion.motion_at(state.calibration) if tracker.has_position else motion.motion
            self.rotation = self.rotation @ turn[:3, :3]
            if self.source is FIRST_MOTION and not tracker.model.inertial:
                self.sigma += UNTESTED_TURN * abs(heading(turn[:3, :3]))
        self.rotation = self.turned(state.pose[:3, :3])
        if tracker.has_position and self.sigma**2 + state.covariance[YAW, YAW] > USABLE**2:
            self.forget()

    def expect(self, pose: GivenPose, mount: Mount) -> None:
        """Carry a given heading along until the ranges have tested its position."""
        self._waiting = pose.yaw - body_yaw(self.rotation, mount), pose.yaw_sigma

    def take_expected(self, source: Source) -> None:
        self.turn(*self._waiting, source)

    def turn(self, angle: float, sigma: float, source: Source) -> None:
        """To where a source says, unless that is too vague."""
        if sigma < USABLE:
            self.rotation = so3.exp(angle * sot3.E3) @ self.rotation
            self.sigma, self.source, self.jumps = sigma, source, self.jumps + 1

    def forget(self) -> None:
        self.sigma, self.source = UNKNOWN, None

    def test(self, error: float, sigma: float) -> None:
        """Against a search, whose heading is off from ours by `error` and good to `sigma`."""
        if self.source and sigma < USABLE and (
                abs(wrapped(error)) > 3 * math.hypot(sigma, self.sigma)):
            self.refute(self.source, f"the motion shows a heading that is "
                        f"{abs(math.degrees(wrapped(error))):.0f}° from it")

    def refute(self, source: Source, evidence: str) -> None:
        self._faults.note(f"{source.kind}_refuted", f"the ranges refute {source.name}, as "
                          f"{evidence}: it is left out; {source.cure}")
        self.refuted.add(source)
        if source == self.source:
            self.forget()
