"""Faults of a survey, and of the sensors beside the IMU and the radios."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ....geometry import earth
from ....types import Array
from ..aids import GNSS_RATE, RANGEFINDER_REACH, wandering
from ..data import Simulation
from ..preparation import surveyed, told
from ..scenario import ORIGIN, Fault
from .series import read, silenced, with_rows, with_values

PLAIN_MEMORY = 30.0  # s for which the error of a fix without corrections lasts


def mirrored_survey(data: Simulation, fault: Fault) -> Simulation:
    """The operator brings a survey whose z points down."""
    return replace(data, survey={name: place * [1, 1, -1]
                                 for name, place in (data.survey or data.anchors).items()})


def survey_typo(data: Simulation, fault: Fault) -> Simulation:
    """The operator brings a survey with one anchor SIZE m off."""
    survey, name = data.survey or data.anchors, data.anchor_of(fault)
    return replace(data, survey=survey | {name: survey[name] + [fault.size, 0, 0]})


def wheel_spin(data: Simulation, fault: Fault) -> Simulation:
    """The odometry counts too much distance, by the share SIZE."""
    poses, on = read(data, "odometry", fault)
    poses[1:, :3] += np.cumsum(fault.size * on[1:] * np.diff(poses[:, :3], axis=0), axis=0)
    return with_values(data, "odometry", poses)


def odometry_jump(data: Simulation, fault: Fault) -> Simulation:
    """The odometry's position jumps by SIZE m."""
    poses, on = read(data, "odometry", fault)
    poses[:, :2] += fault.size * on * [0.6, 0.8]
    return with_values(data, "odometry", poses)


def odometry_restart(data: Simulation, fault: Fault) -> Simulation:
    """The odometry starts again from zero."""
    poses, on = read(data, "odometry", fault)
    for first in np.flatnonzero(np.diff(np.sign(on[:, 0]), prepend=0) > 0):
        x, y, _ = Rotation.from_quat(poses[first, 3:]).apply([1, 0, 0])
        back = Rotation.from_rotvec([0, 0, -np.arctan2(y, x)])
        poses[first:] = np.hstack([back.apply(poses[first:, :3] - poses[first, :3]),
                                   (back * Rotation.from_quat(poses[first:, 3:])).as_quat()])
    return with_values(data, "odometry", poses)


def odometry_silence(data: Simulation, fault: Fault) -> Simulation:
    """No odometry arrives."""
    return silenced(data, "odometry", fault)


def table(data: Simulation, fault: Fault) -> Simulation:
    """The rangefinder passes over a table SIZE m high, if it is above that."""
    ranges, on = read(data, "rangefinder", fault)
    return with_values(data, "rangefinder", ranges - fault.size * on * (ranges > fault.size))


def sloping_ground(data: Simulation, fault: Fault) -> Simulation:
    """From where the vehicle is at the onset, the ground rises along x with the gradient SIZE."""
    ranges, on = read(data, "rangefinder", fault)
    position, attitude = data.body_at(data.series["rangefinder"].stamps)
    up, gradient = attitude.apply([0, 0, 1]), fault.size * on[:, 0]
    foot = position[np.argmax(on > 0), 0] if len(on) else 0.0
    slant = (position[:, 2] - gradient * (position[:, 0] - foot)) / (up[:, 2] - gradient * up[:, 0])
    ranges[:, 0] += slant - position[:, 2] / up[:, 2]
    seen = (ranges[:, 0] > 0) & (ranges[:, 0] < RANGEFINDER_REACH)
    return with_rows(with_values(data, "rangefinder", ranges), "rangefinder", seen)


def gnss_loss(data: Simulation, fault: Fault) -> Simulation:
    """No fix arrives."""
    return silenced(data, "gnss", fault)


def gnss_jump(data: Simulation, fault: Fault) -> Simulation:
    """The fix is SIZE m off, and its stated accuracy does not show it."""
    fixes, on = read(data, "gnss", fault)
    shifted = earth.to_geodetic(ORIGIN, fault.size * np.array([0.8, 0.6, 0]))
    fixes[:, :3] += on * np.subtract(shifted, ORIGIN)
    return with_values(data, "gnss", fixes)


def _shifted(fixes: Array, shifts: Array) -> Array:
    """By a row of east, north and up each."""
    per_metre = np.array([earth.to_geodetic(ORIGIN, axis) for axis in np.eye(3)]) - ORIGIN
    return np.hstack([fixes[:, :3] + shifts @ per_metre, fixes[:, 3:]])


def base_moved(data: Simulation, fault: Fault) -> Simulation:
    """The operator brings a survey on the earth, and the RTK base has since moved by SIZE m."""
    fixes, on = read(data, "gnss", fault)
    moved = _shifted(fixes, fault.size * on * np.array([6, -3, 2]) / 7)
    return with_values(told(surveyed(data), "map.origin", ORIGIN), "gnss", moved)


def plain_gnss(data: Simulation, fault: Fault) -> Simulation:
    """With no corrections, the fixes wander by SIZE m and twice that in height, and say so."""
    fixes, on = read(data, "gnss", fault)
    sigmas = abs(fault.size) * on * [1, 1, 2]
    errors = sigmas * wandering(sigmas.shape, PLAIN_MEMORY * GNSS_RATE, data.scenario.rng(33))
    fixes[:, 3:] = np.hypot(fixes[:, 3:], sigmas[:, 1:])
    return with_values(data, "gnss", _shifted(fixes, errors))
