"""Faults of a base's odometry that change each of its steps, and a second source beside it."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ....types import Array
from ..data import Series, Simulation
from ..scenario import Fault
from .series import with_rows, with_values

SECOND_SOURCE_LAG = 10_000_000  # ns


def recounted(data: Simulation, ahead: Array | float = 1.0, turn: Array | float = 1.0,
              sideways: Array | float = 0.0) -> Simulation:
    """Scale the length and the turn of the step to each reading, and add metres to its left."""
    poses = data.series["odometry"].values
    attitude = Rotation.from_quat(poses[:, 3:])
    yaw = np.unwrap(np.angle(attitude.apply([1, 0, 0]) @ [1, 1j, 0]))
    place = poses[:, 0] + 1j * poses[:, 1]
    turns, steps = np.diff(yaw, prepend=yaw[0]), np.diff(place, prepend=place[0])
    # Summed as differences, so that the readings before the onset stay exactly as they are.
    extra = (turn - 1) * turns
    veer = extra.cumsum()
    counted = ahead * steps + 1j * sideways * np.exp(1j * (yaw - turns / 2))
    shift = np.cumsum(counted * np.exp(1j * (veer - extra / 2)) - steps)
    turned = (Rotation.from_rotvec(np.outer(veer, [0, 0, 1])) * attitude).as_quat()
    return with_values(data, "odometry", np.column_stack([
        poses[:, 0] + shift.real, poses[:, 1] + shift.imag, poses[:, 2],
        np.where(veer[:, None], turned, poses[:, 3:])]))


def _on(data: Simulation, fault: Fault) -> Array:
    return data.strength(fault, data.series["odometry"].stamps)


def dead_wheels(data: Simulation, fault: Fault) -> Simulation:
    """The odometry keeps coming, and stands still."""
    alive = 1 - _on(data, fault)
    return recounted(data, ahead=alive, turn=alive)


def turn_scale(data: Simulation, fault: Fault) -> Simulation:
    """The odometry counts too much turn, by the share SIZE, as with a wrong track width."""
    return recounted(data, turn=1 + fault.size * _on(data, fault))


def wheels_swapped(data: Simulation, fault: Fault) -> Simulation:
    """Left and right are exchanged, so the odometry turns the wrong way."""
    return recounted(data, turn=1 - 2 * _on(data, fault))


def wheels_backwards(data: Simulation, fault: Fault) -> Simulation:
    """The odometry counts forward as back."""
    return recounted(data, ahead=1 - 2 * _on(data, fault))


def two_odometries(data: Simulation, fault: Fault) -> Simulation:
    """A second, exact odometry with a frame of its own shares the topic."""
    first = data.series["odometry"]
    if not (shared := _on(data, fault) > 0).any():
        return data
    position, attitude = data.body_at(first.stamps[shared])
    back = attitude[0].inv()
    second = Series(first.stamps[shared] + SECOND_SOURCE_LAG,
                    np.hstack([back.apply(position - position[0]), (back * attitude).as_quat()]),
                    first.ids[shared])
    both = Series._make(map(np.concatenate, zip(first, second, strict=True)))
    return with_rows(replace(data, series=data.series | {"odometry": both}), "odometry",
                     both.stamps.argsort(kind="stable"))
