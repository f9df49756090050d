"""Faults of a survey, and of the sensors beside the IMU and the radios."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ....geometry import earth
from ..data import Simulation
from ..scenario import ORIGIN, Fault
from .series import read, silenced, with_values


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


def gnss_loss(data: Simulation, fault: Fault) -> Simulation:
    """No fix arrives."""
    return silenced(data, "gnss", fault)


def gnss_jump(data: Simulation, fault: Fault) -> Simulation:
    """The fix is SIZE m off, and its stated accuracy does not show it."""
    fixes, on = read(data, "gnss", fault)
    shifted = earth.to_geodetic(ORIGIN, fault.size * np.array([0.8, 0.6, 0]))
    fixes[:, :3] += on * np.subtract(shifted, ORIGIN)
    return with_values(data, "gnss", fixes)
