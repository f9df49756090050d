"""Faults of the IMU."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from ....types import Array
from ..data import Simulation
from ..motion import GRAVITY, smooth_step
from ..scenario import Fault
from .series import with_values

SPIN_TIME = 1.5  # s for a full turn, which peaks at 450°/s
SINK_RATE = 2.0  # m/s, at touchdown
MOTOR_RATE = 41.7  # Hz


def _on(data: Simulation, fault: Fault) -> Array:
    return data.strength(fault, data.imu_stamps)[:, None]


def bias_step(data: Simulation, fault: Fault) -> Simulation:
    """The accelerometer's z bias steps by SIZE m/s²."""
    return replace(data, accel=data.accel + _on(data, fault) * [0, 0, fault.size])


def gyro_bias_step(data: Simulation, fault: Fault) -> Simulation:
    """The gyroscope's z bias steps by SIZE rad/s."""
    return replace(data, gyro=data.gyro + _on(data, fault) * [0, 0, fault.size])


def vibration(data: Simulation, fault: Fault) -> Simulation:
    """Motors add noise of SIZE m/s² to each sample, and a tone three times as strong."""
    rng, size = data.scenario.rng(7), fault.size * _on(data, fault)
    t = (data.imu_stamps - data.scenario.start)[:, None] / 1e9
    tone = 3 * np.sin(2 * np.pi * (MOTOR_RATE * t + rng.random(3)))
    return replace(data, gyro=data.gyro + size * rng.normal(0, 0.05, tone.shape),
                   accel=data.accel + size * rng.normal(tone, 1))


def spin(t: Array, pose: Array, fault: Fault) -> Array:
    pose[:, 3] += np.copysign(2 * np.pi, fault.size) * smooth_step((t - fault.onset) / SPIN_TIME)
    return pose


def gyro_clips(data: Simulation, fault: Fault) -> Simulation:
    """The vehicle spins once, beyond the gyroscope's range of SIZE °/s."""
    limit = np.radians(abs(fault.size))
    return replace(data, gyro=data.gyro.clip(-limit, limit))


def land(t: Array, pose: Array, fault: Fault) -> Array:
    """Come to a hover, sink, and stop dead on the floor."""
    step, going = t[1] - t[0], 1 - smooth_step((t - fault.onset) / 4)
    pose = CubicSpline(t, pose)(t[0] + step * (going.cumsum() - going[0]))
    pose[:, 4:] *= going[:, None]
    sunk = SINK_RATE * step * smooth_step((t - fault.onset - 5) / 0.6).cumsum()
    pose[:, 2] -= sunk.clip(max=max(pose[-1, 2] - 0.1, 0))
    return pose


def hard_landing(data: Simulation, fault: Fault) -> Simulation:
    """The vehicle lands hard, beyond the accelerometer's range of SIZE g."""
    limit = GRAVITY * abs(fault.size)
    return replace(data, accel=data.accel.clip(-limit, limit))


def _latest_sound_rows(data: Simulation, fault: Fault) -> np.ndarray:
    return np.maximum.accumulate(np.arange(len(data.gyro)) * (_on(data, fault)[:, 0] == 0))


def frozen_imu(data: Simulation, fault: Fault) -> Simulation:
    """One sample repeats under fresh stamps."""
    rows = _latest_sound_rows(data, fault)
    return replace(data, gyro=data.gyro[rows], accel=data.accel[rows])


def frozen_gyro(data: Simulation, fault: Fault) -> Simulation:
    """The gyroscope repeats one sample, while the accelerometer goes on."""
    return replace(data, gyro=data.gyro[_latest_sound_rows(data, fault)])


def accel_in_g(data: Simulation, fault: Fault) -> Simulation:
    """The accelerometer reads in g."""
    return replace(data, accel=np.where(_on(data, fault), data.accel / GRAVITY, data.accel))


def yaw_reversed(data: Simulation, fault: Fault) -> Simulation:
    """The gyroscope's z axis has the wrong sign."""
    return replace(data, gyro=np.where(_on(data, fault), data.gyro * [1, 1, -1], data.gyro))


def z_down_imu(data: Simulation, fault: Fault) -> Simulation:
    """The IMU's axes are forward, right and down throughout, and so are the truth's."""
    flipped = Rotation.from_quat(data.orientations) * Rotation.from_quat([1, 0, 0, 0])
    if field := data.series.get("magnetometer"):
        data = with_values(data, "magnetometer", field.values * [1, -1, -1])
    return replace(data, gyro=data.gyro * [1, -1, -1], accel=data.accel * [1, -1, -1],
                   orientations=flipped.as_quat())
