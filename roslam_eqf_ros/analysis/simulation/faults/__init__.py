"""Faults that users report, as sized changes to a simulation. Any may be combined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from ....types import Array
from ..data import Simulation
from ..motion import DEGREE, attitude_of, spline_times
from ..scenario import Fault, Scenario
from . import driving, headings, inertial, others, ranging, wheels

DETOUR_STEP = 0.005  # s; fine enough for a landing's shock


class Kind(NamedTuple):
    apply: Callable[[Simulation, Fault], Simulation]  # its docstring says what the size means
    size: float = 1.0
    onset: float = 0.0
    length: float = np.inf
    stream: str = ""  # that it needs
    detour: Callable[[Array, Array, Fault], Array] | None = None  # changes the poses at times
    on_wheels: bool = False  # the detour is for a wheeled vehicle; if not, for any other


def _by_name(*kinds: Kind) -> dict[str, Kind]:
    return {kind.apply.__name__: kind for kind in kinds}


# Saved scoreboards rest on the runs that are drawn from these, so a new kind goes in the next set.
BASIC_KINDS = _by_name(
    Kind(ranging.blocked, 0.5, 55),
    Kind(ranging.wall, 0.8),
    Kind(ranging.antenna_delay, 1.0),
    Kind(ranging.scale, 0.05),
    Kind(ranging.latency, 0.3),
    Kind(ranging.smoothed, 15),
    Kind(ranging.bursts, 0.5),
    Kind(ranging.shared_id),
    Kind(ranging.passing_anchor, 40, 12, 0.5),
    Kind(ranging.next_room, 12, 40, detour=ranging.move_on),
    Kind(ranging.blackout, onset=45, length=10),
    Kind(ranging.silent_anchor, onset=55),
    Kind(inertial.bias_step, 0.1, 55),
    Kind(inertial.gyro_bias_step, 0.01, 55),
    Kind(inertial.vibration),
    Kind(inertial.gyro_clips, 250, 55, detour=inertial.spin),
    Kind(inertial.hard_landing, 2, 50, detour=inertial.land),
    Kind(inertial.frozen_imu, onset=55),
    Kind(inertial.accel_in_g),
    Kind(inertial.yaw_reversed),
    Kind(inertial.z_down_imu),
    Kind(others.mirrored_survey),
    Kind(others.survey_typo, 9),
    Kind(others.wheel_spin, 0.8, 100, 1, "odometry"),
    Kind(others.odometry_jump, 3, 130, stream="odometry"),
    Kind(others.odometry_restart, onset=130, stream="odometry"),
    Kind(others.odometry_silence, onset=130, length=30, stream="odometry"),
    Kind(others.table, 0.75, 55, 3, "rangefinder"),
    Kind(others.gnss_loss, onset=60, stream="gnss"),
    Kind(others.gnss_jump, 5, 45, 10, "gnss"),
)
FURTHER_KINDS = _by_name(
    Kind(headings.false_lock, 2, 68, 4, "pose"),
    Kind(headings.pose_loss, onset=100, stream="pose"),
    Kind(headings.pose_frame, 40, stream="pose"),
    Kind(headings.bent_field, 15, stream="magnetometer"),
    Kind(headings.hard_iron, 20, stream="magnetometer"),
    Kind(headings.compass_turned, 90, stream="magnetometer"),
    Kind(driving.lift, 4, 70, detour=driving.ride, on_wheels=True),
    Kind(driving.platform, 1.5, 70, detour=driving.ride, on_wheels=True),
    Kind(driving.ramp, 1.5, 70, detour=driving.climb, on_wheels=True),
    Kind(driving.mecanum, onset=70, detour=driving.slide, on_wheels=True),
    Kind(wheels.dead_wheels, stream="odometry"),
    Kind(wheels.turn_scale, -0.5, stream="odometry"),
    Kind(wheels.wheels_swapped, stream="odometry"),
    Kind(wheels.wheels_backwards, stream="odometry"),
    Kind(wheels.two_odometries, stream="odometry"),
    Kind(others.base_moved, 1.6, stream="gnss"),
    Kind(others.plain_gnss, 1.2, stream="gnss"),
    Kind(others.sloping_ground, 0.1, stream="rangefinder"),
    Kind(inertial.frozen_gyro, onset=58),
)
KINDS = BASIC_KINDS | FURTHER_KINDS
OF_THE_IMU = {name for name, kind in KINDS.items() if kind.apply.__module__ == inertial.__name__}


def _kind(name: str) -> Kind:
    if name not in KINDS:
        raise ValueError(f"fault must be one of {', '.join(KINDS)}, not {name!r}")
    return KINDS[name]


def fault(kind: str, **changes: Any) -> Fault:
    """A fault at its usual size and time, but for changes to the fields of `Fault`."""
    usual = _kind(kind)
    return Fault(kind, usual.size, usual.onset, usual.length)._replace(**changes)


def with_detours(motion: BSpline, scenario: Scenario) -> BSpline:
    """The motion with the manoeuvres that some faults come from."""
    wheeled = scenario.vehicle == "wheeled"
    arm = wheeled * np.array(scenario.mount_position)  # wheels turn about their axle, not the IMU
    for one in scenario.faults:
        kind = _kind(one.kind)
        if not kind.detour:
            continue
        if kind.on_wheels != wheeled:
            raise ValueError(f"fault {one.kind} needs " + (
                "a manoeuvre that wheels cannot make" if wheeled else "a wheeled vehicle"))
        knots, t = spline_times(scenario.seconds, DETOUR_STEP)
        pose = motion(t)
        pose[:, :3] -= attitude_of(pose).apply(arm)
        pose = kind.detour(t, pose, one)
        pose[:, :3] += attitude_of(pose).apply(arm)
        motion = BSpline(knots, pose, DEGREE)
    return motion


def spoil(simulation: Simulation) -> Simulation:
    """Apply the scenario's faults, in their order, but the manoeuvres on wheels first."""
    for one in sorted(simulation.scenario.faults, key=lambda one: not _kind(one.kind).on_wheels):
        kind = _kind(one.kind)
        if kind.stream and kind.stream not in simulation.series:
            raise ValueError(f"fault {one.kind} needs a scenario with {kind.stream}")
        simulation = kind.apply(simulation, one)
    return simulation
