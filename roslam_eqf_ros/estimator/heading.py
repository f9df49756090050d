"""The heading for as long as no search has found it.

It follows the gyroscope, so it is steady, and means nothing unless a given pose or a compass has
set it. Only motion can show that those are wrong, so the position never relies on them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..faults import FaultLog
from ..filters.step import Step
from ..geometry import Array, so3
from ..graph.gauge import FAR, heading
from .tracker import Tracker

UNKNOWN = math.pi / math.sqrt(3)  # rad, the deviation of an angle that may be any
USABLE = 0.35  # rad of deviation, beyond which a heading is no use to steer by


class Source(NamedTuple):
    kind: str  # as in the keys of faults
    name: str
    cure: str


GIVEN = Source("given_pose", "the given pose", "check start.pose, or the pose that was sent")
POSE_INPUT = Source("pose_input", "the pose input", "check that it is in the map's frame")
COMPASS = Source("compass", "the compass", "check map.north, magnetometer.offset and its axes")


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


def body_yaw(tracker: Tracker) -> float:
    return heading(tracker.filter.pose[:3, :3] @ tracker.model.mount.rotation.T)


class Heading:
    def __init__(self, yaw: float, faults: FaultLog) -> None:
        self.yaw, self.sigma = yaw, UNKNOWN
        self.source: Source | None = None  # of `yaw`, if that means anything
        self.is_news = False  # it has been set since the filter was last turned to it
        self.refuted: set[Source] = set()
        self._faults = faults
        self._waiting: tuple[float, float] = 0.0, UNKNOWN  # as `expect` gave it, less `yaw`

    def follow(self, step: Step, tracker: Tracker) -> None:
        if step.rest:
            return
        state, motion = tracker.filter, step.preintegration
        turn = motion.motion_at(state.calibration) if tracker.has_position else motion.motion
        self.yaw = wrapped(self.yaw + state.pose[2, :3] @ so3.log(turn[:3, :3]))
        if self.source and tracker.has_position and (
                self.sigma**2 + state.covariance[2, 2] > USABLE**2):
            self.forget()

    def expect(self, pose: GivenPose) -> None:
        """Carry a given heading along until the ranges have tested its position."""
        self._waiting = pose.yaw - self.yaw, pose.yaw_sigma

    def offer(self, source: Source) -> None:
        """Take up the heading that was expected."""
        turn, sigma = self._waiting
        self.set(self.yaw + turn, sigma, source)

    def set(self, yaw: float, sigma: float, source: Source) -> None:
        if sigma < USABLE:
            self.yaw, self.sigma, self.source, self.is_news = wrapped(yaw), sigma, source, True

    def forget(self) -> None:
        self.sigma, self.source = UNKNOWN, None

    def test(self, error: float, sigma: float) -> None:
        """Against a search, whose heading is off from ours by `error` and good to `sigma`."""
        if self.source and abs(wrapped(error)) > 3 * math.hypot(sigma, self.sigma):
            self.refute(self.source, f"the motion shows a heading that is "
                        f"{abs(math.degrees(wrapped(error))):.0f}° from it")

    def refute(self, source: Source, evidence: str) -> None:
        self._faults.note(f"{source.kind}_refuted", f"the ranges refute {source.name}, as "
                          f"{evidence}: it is left out; {source.cure}")
        self.refuted.add(source)
        if source == self.source:
            self.forget()
