"""Motion summed over an interval, in a form that does not depend on the map or the pose."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array, se23, so3

NO_GRAVITY = np.zeros(3)


def coast(pose: Array, duration: float, gravity: Array) -> Array:
    """Where free fall takes a pose. Gravity is along z."""
    moved, fall = pose.copy(), duration * gravity.item(2)
    moved[:3, 4] += duration * pose[:3, 3]
    moved[2, 4] += fall * duration / 2
    moved[2, 3] += fall
    return moved


def error_flow(duration: float, gravity: Array) -> Array:
    """The exact transition of the right-invariant error of a pose. Gravity is along z."""
    flow, fall = se23.IDENTITY_9.copy(), duration * gravity.item(2)
    flow[6, 3] = flow[7, 4] = flow[8, 5] = duration
    flow[3, 1], flow[4, 0] = -fall, fall
    flow[6, 1], flow[7, 0] = -fall * duration / 2, fall * duration / 2
    return flow


class Preintegration(NamedTuple):
    """Motion relative to free fall, in the IMU frame at the interval's start.

    Its calibration is the motion source's own blocks, which come first in the layout. Errors are
    right-invariant.
    """

    duration: float
    motion: Array  # 5x5
    calibration: Array  # the one that was taken off the samples
    jacobian: Array  # of the motion with respect to the calibration
    covariance: Array  # 9x9

    def motion_at(self, calibration: Array) -> Array:
        """The motion under another calibration, to first order."""
        change = calibration[: len(self.calibration)] - self.calibration
        if not np.count_nonzero(change):
            return self.motion
        return se23.exp(self.jacobian @ change) @ self.motion

    def advance(self, pose: Array, calibration: Array, gravity: Array) -> Array:
        return coast(pose, self.duration, gravity) @ self.motion_at(calibration)

    def after(self, earlier: "Preintegration") -> "Preintegration":
        """Both intervals as one, at the earlier one's calibration."""
        lead = coast(earlier.motion, self.duration, NO_GRAVITY)
        flow, carry = error_flow(self.duration, NO_GRAVITY), se23.adjoint(lead)
        return Preintegration(
            earlier.duration + self.duration,
            lead @ self.motion_at(earlier.calibration),
            earlier.calibration,
            flow @ earlier.jacobian + carry @ self.jacobian,
            flow @ earlier.covariance @ flow.T + carry @ self.covariance @ carry.T,
        )

    def carry_back(self, points: Array, ages: Array) -> Array:
        """Re-express past points from the frame at the start to the frame at the end.

        A point that is `age` old lies at x - age·v + age²/2·g + R·point for the pose (R, v, x)
        of its frame. `ages` are counted from the end.
        """
        rotation, velocity, position = se23.parts(self.motion)
        return (points - position + ages[:, None] * velocity).dot(rotation)


class Segment(NamedTuple):
    """A preintegration, and the motion within it at every sample."""

    preintegration: Preintegration
    times: Array
    rotations: Array
    velocities: Array
    positions: Array
    mean: Array  # of the samples, as they were given

    def locate(self, times: Array, lever_arms: Array) -> Array:
        """Where points fixed to the body were at these times, in the start frame."""
        nearest = (self.times[:-1] + self.times[1:]).searchsorted(2 * times)
        travel = (times - self.times.take(nearest))[:, None] * self.velocities.take(nearest, 0)
        arms = so3.inner(self.rotations.take(nearest, 0), lever_arms[:, None])
        return self.positions.take(nearest, 0) + travel + arms
