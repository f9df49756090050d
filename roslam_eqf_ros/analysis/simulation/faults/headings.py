"""Faults of the sensors that give a heading: the pose input and the magnetometer."""

import numpy as np
from scipy.spatial.transform import Rotation

from ....factors.magnetometer import MICROTESLA
from ....types import Array
from ..data import Simulation
from ..scenario import Fault
from .series import read, silenced, with_values

FRAME_SHIFT = (4.0, -3.0, 0.0)  # m, of another frame's origin
STEEL_WAVE_NUMBER = 0.6  # rad/m, on each axis


def _about_z(degrees: Array) -> Rotation:
    return Rotation.from_rotvec(np.radians(degrees) * [0, 0, 1])


def false_lock(data: Simulation, fault: Fault) -> Simulation:
    """The pose input is SIZE m off, and its stated accuracy does not show it."""
    poses, on = read(data, "pose", fault)
    poses[:, :2] += fault.size * on * [0.8, -0.6]
    return with_values(data, "pose", poses)


def pose_loss(data: Simulation, fault: Fault) -> Simulation:
    """No pose arrives."""
    return silenced(data, "pose", fault)


def pose_frame(data: Simulation, fault: Fault) -> Simulation:
    """The pose input is in another frame, which is 5 m away and turned by SIZE °."""
    poses, on = read(data, "pose", fault)
    turn = _about_z(fault.size * on)
    moved = np.hstack([turn.apply(poses[:, :3]) + on * FRAME_SHIFT,
                       (turn * Rotation.from_quat(poses[:, 3:7])).as_quat()])
    poses[:, :7] = np.where(on, moved, poses[:, :7])
    return with_values(data, "pose", poses)


def bent_field(data: Simulation, fault: Fault) -> Simulation:
    """Steel adds a field of some SIZE µT, which differs from place to place."""
    fields, on = read(data, "magnetometer", fault)
    position, attitude = data.body_at(data.series["magnetometer"].stamps)
    rng = data.scenario.rng(30, by_visit=False)
    phases = position @ rng.normal(0, STEEL_WAVE_NUMBER, (3, 3)) + rng.uniform(0, 2 * np.pi, 3)
    steel = fault.size * MICROTESLA * np.sqrt(2 / 3) * np.sin(phases)
    sensed = (attitude * data.scenario.mount).apply(steel, inverse=True)
    return with_values(data, "magnetometer", fields + on * sensed)


def hard_iron(data: Simulation, fault: Fault) -> Simulation:
    """The magnetometer is not calibrated for the vehicle's own field of SIZE µT."""
    fields, on = read(data, "magnetometer", fault)
    own = fault.size * MICROTESLA * np.array([0.64, -0.6, 0.48])
    return with_values(data, "magnetometer", fields + on * own)


def compass_turned(data: Simulation, fault: Fault) -> Simulation:
    """The magnetometer is turned by SIZE ° about the IMU's z axis."""
    fields, on = read(data, "magnetometer", fault)
    return with_values(data, "magnetometer", _about_z(-fault.size * on).apply(fields))
