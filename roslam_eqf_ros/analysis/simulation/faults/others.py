"""Faults of a survey, and of the sensors beside the IMU and the radios."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ....geometry import earth
from ....types import Array
from ..data import Series, Simulation
from ..scenario import ORIGIN, Fault


def _read(data: Simulation, stream: str, fault: Fault) -> tuple[Array, Array]:
    """A copy of the stream's values, and the fault's strength as a column."""
    series = data.series[stream]
    return series.values.copy(), data.strength(fault, series.stamps)[:, None]


def _with(data: Simulation, stream: str, values: Array) -> Simulation:
    return replace(data, series=data.series | {stream: data.series[stream]._replace(values=values)})


def _silenced(data: Simulation, stream: str, fault: Fault) -> Simulation:
    kept = data.strength(fault, data.series[stream].stamps) == 0
    return replace(data, series=data.series | {
        stream: Series._make(column[kept] for column in data.series[stream])})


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
    poses, on = _read(data, "odometry", fault)
    poses[1:, :3] += np.cumsum(fault.size * on[1:] * np.diff(poses[:, :3], axis=0), axis=0)
    return _with(data, "odometry", poses)


def odometry_jump(data: Simulation, fault: Fault) -> Simulation:
    """The odometry's position jumps by SIZE m."""
    poses, on = _read(data, "odometry", fault)
    poses[:, :2] += fault.size * on * [0.6, 0.8]
    return _with(data, "odometry", poses)


def odometry_restart(data: Simulation, fault: Fault) -> Simulation:
    """The odometry starts again from zero."""
    poses, on = _read(data, "odometry", fault)
    for first in np.flatnonzero(np.diff(np.sign(on[:, 0]), prepend=0) > 0):
        x, y, _ = Rotation.from_quat(poses[first, 3:]).apply([1, 0, 0])
        back = Rotation.from_rotvec([0, 0, -np.arctan2(y, x)])
        poses[first:] = np.hstack([back.apply(poses[first:, :3] - poses[first, :3]),
                                   (back * Rotation.from_quat(poses[first:, 3:])).as_quat()])
    return _with(data, "odometry", poses)


def odometry_silence(data: Simulation, fault: Fault) -> Simulation:
    """No odometry arrives."""
    return _silenced(data, "odometry", fault)


def table(data: Simulation, fault: Fault) -> Simulation:
    """The rangefinder passes over a table SIZE m high, if it is above that."""
    ranges, on = _read(data, "rangefinder", fault)
    return _with(data, "rangefinder", ranges - fault.size * on * (ranges > fault.size))


def gnss_loss(data: Simulation, fault: Fault) -> Simulation:
    """No fix arrives."""
    return _silenced(data, "gnss", fault)


def gnss_jump(data: Simulation, fault: Fault) -> Simulation:
    """The fix is SIZE m off, and its stated accuracy does not show it."""
    fixes, on = _read(data, "gnss", fault)
    shifted = earth.to_geodetic(ORIGIN, fault.size * np.array([0.8, 0.6, 0]))
    fixes[:, :3] += on * np.subtract(shifted, ORIGIN)
    return _with(data, "gnss", fixes)
