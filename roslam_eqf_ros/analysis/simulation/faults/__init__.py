"""Faults that users report, as sized changes to a simulation. Any may be combined."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from ....types import Array
from ..data import Simulation
from ..motion import DEGREE, spline_times
from ..scenario import Fault, Scenario
from . import headings, inertial, others, ranging

DETOUR_STEP = 0.005  # s; fine enough for a landing's shock


class Kind(NamedTuple):
    apply: Callable[[Simulation, Fault], Simulation]  # its docstring says what the size means
    size: float = 1.0
    onset: float = 0.0
    length: float = np.inf
    stream: str = ""  # that it needs
    detour: Callable[[Array, Array, Fault], Array] | None = None  # changes the poses at times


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
)
KINDS = BASIC_KINDS | FURTHER_KINDS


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
    for one in scenario.faults:
        if detour := _kind(one.kind).detour:
            if scenario.vehicle == "wheeled":
                raise ValueError(f"fault {one.kind} needs a manoeuvre that wheels cannot make")
            knots, t = spline_times(scenario.seconds, DETOUR_STEP)
            motion = BSpline(knots, detour(t, motion(t), one), DEGREE)
    return motion


def spoil(simulation: Simulation) -> Simulation:
    """Apply the scenario's faults, in their order."""
    for one in simulation.scenario.faults:
        kind = _kind(one.kind)
        if kind.stream and kind.stream not in simulation.series:
            raise ValueError(f"fault {one.kind} needs a scenario with {kind.stream}")
        simulation = kind.apply(simulation, one)
    return simulation
