"""Motions of a wheeled vehicle that break what is assumed of one: level ground and no side slip.

Each has a detour, which changes the poses of the middle of the axle.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from ....types import Array
from ..data import Simulation
from ..motion import attitude_of, pitch_and_roll, smooth_step
from ..scenario import Fault
from .ranging import answered_by, blackout
from .wheels import recounted

BRAKING = 2.0  # s to a halt, and again to drive off
BOARDING, RIDE = 4.0, 8.0  # s at rest before and after a ride, and s of that
GRADIENT, BEND = 0.1, 0.5  # of a ramp, and the m over which each end of it is rounded
_STANDING = 2 * BOARDING + RIDE


def ride(t: Array, pose: Array, fault: Fault) -> Array:
    """Halt, rise, and drive on."""
    since = t - fault.onset - BRAKING
    halted = smooth_step(since / BRAKING + 1) - smooth_step((since - _STANDING) / BRAKING)
    pose = CubicSpline(t, pose)(t - (t[1] - t[0]) * halted.cumsum())
    pose[:, 2] += fault.size * smooth_step((since - BOARDING) / RIDE)
    return pose


def platform(data: Simulation, fault: Fault) -> Simulation:
    """The vehicle halts, and an open platform raises it by SIZE m among the same anchors."""
    if "odometry" not in data.series or data.scenario.odometry_3d:
        return data
    standing = Fault(fault.kind, 1, fault.onset + BRAKING, _STANDING)
    rolling = 1 - data.strength(standing, data.series["odometry"].stamps)
    return recounted(data, ahead=rolling, turn=rolling)


def lift(data: Simulation, fault: Fault) -> Simulation:
    """A closed lift takes the vehicle SIZE m up, to a floor with anchors of its own."""
    closed = Fault(fault.kind, 1, fault.onset + BRAKING + BOARDING / 2, BOARDING + RIDE)
    data = blackout(platform(data, fault), closed)
    arrived = data.strength(closed._replace(length=np.inf), data.range_stamps) > 0
    middle = np.mean(list(data.anchors.values()), axis=0)
    for name, place in list(data.anchors.items()):
        upstairs = np.array([place[0], 2 * middle[1] - place[1], place[2] + fault.size])
        data = answered_by(data, arrived & (data.range_anchors == name), name,
                           str(len(data.anchors) + 1), upstairs)
    return data


def climb(t: Array, pose: Array, fault: Fault) -> Array:
    """The ramp lies along the route, so a vehicle that reverses goes back down it."""
    forward = np.column_stack([np.cos(pose[:, 3]), np.sin(pose[:, 3])])
    steps = (np.gradient(pose[:, :2], axis=0) * forward).sum(axis=1) * (t > fault.onset)
    along, length = steps.cumsum(), abs(fault.size) / GRADIENT
    gradient = np.copysign(GRADIENT, fault.size) * (smooth_step(along / BEND)
                                                    - smooth_step((along - length) / BEND))
    pose[:, 2] += np.cumsum(gradient * steps)
    pose[:, 4] -= np.arctan(gradient)
    return pose


def ramp(data: Simulation, fault: Fault) -> Simulation:
    """The route climbs a ramp of 1 in 10 to a level SIZE m up."""
    return data


def slide(t: Array, pose: Array, fault: Fault) -> Array:
    up = attitude_of(pose).apply([0, 0, 1])
    held = smooth_step((t - fault.onset) / BRAKING) - smooth_step(
        (t - fault.onset - fault.length) / BRAKING)
    lag = np.cumsum(held * np.diff(pose[:, 3], prepend=pose[0, 3]))
    pose[:, 3] -= lag
    pose[:, 4:] = pitch_and_roll(up, pose[:, 3])
    return pose


def mecanum(data: Simulation, fault: Fault) -> Simulation:
    """The vehicle stops turning and slides along its route, which its odometry measures."""
    if "odometry" not in data.series or data.scenario.odometry_3d:
        return data
    position, attitude = data.body_at(data.series["odometry"].stamps)
    moves = attitude.apply(np.diff(position, axis=0, prepend=position[:1]), inverse=True)
    turns = np.append(0, (attitude[:-1].inv() * attitude[1:]).as_rotvec()[:, 2])
    # A step along an arc points half of its turn away from the heading at its end.
    return recounted(data, sideways=moves[:, 1] + moves[:, 0] * np.tan(turns / 2))
