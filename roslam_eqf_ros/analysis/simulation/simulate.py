"""Simulated sensor data with exact truth."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from ...types import Array
from .aids import AIDS
from .data import Simulation, to_stamps
from .faults import spoil, with_detours
from .listening import with_differences
from .motion import GRAVITY, attitude_of, make_motion
from .preparation import prepared
from .radio import measure_ranges
from .routes import follow
from .scenario import ZERO, Scenario

SURFACE_SIZE = 4.0  # m, of a patch of one roughness


def _body_rates(pose: Array, rate: Array) -> Array:
    pitch, roll = pose[:, 4:].T
    yaw_rate, pitch_rate, roll_rate = rate[:, 3:].T
    level = yaw_rate * np.cos(pitch)
    return np.column_stack([roll_rate - yaw_rate * np.sin(pitch),
                            level * np.sin(roll) + pitch_rate * np.cos(roll),
                            level * np.cos(roll) - pitch_rate * np.sin(roll)])


def _place_anchors(scenario: Scenario, rng: np.random.Generator) -> Array:
    """One in each sector around the centre, as people spread them."""
    count = scenario.anchors
    angle = 2 * np.pi * (np.arange(count) + rng.random(count)) / count
    direction = np.column_stack([np.cos(angle), np.sin(angle)])
    to_edge = scenario.size / 2 / np.abs(direction).max(axis=1)
    return np.column_stack([direction * (to_edge * rng.uniform(0.4, 1, count))[:, None],
                            rng.uniform(*scenario.anchor_heights, count)])


def _shaking(scenario: Scenario, pose: Array, rate: Array) -> Array:
    """The IMU's noise, in its noise at rest."""
    patches = scenario.surfaces ** -scenario.rng(5, by_visit=False).random((16, 16))
    column, row = (pose[:, :2] // SURFACE_SIZE).astype(int).T % 16
    moving = (np.linalg.norm(rate[:, :4], axis=1) / 0.05).clip(max=1)
    return 1 + scenario.vibration * patches[column, row] * moving


def _sense(scenario: Scenario, motion: BSpline, anchors: Array, walls: list) -> Simulation:
    """`motion` is that of the IMU's position and the body's axes."""
    mount = scenario.mount.as_matrix()
    t = np.arange(1, int(scenario.seconds * scenario.imu_rate) + 1) / scenario.imu_rate
    pose, rate, rng = motion(t), motion(t, 1), scenario.rng(2)
    attitude, turning = attitude_of(pose), _body_rates(pose, rate)
    force = attitude.apply(motion(t, 2)[:, :3] + [0, 0, GRAVITY], inverse=True)
    gyro_bias = rng.normal(0, scenario.gyro_bias_sigma, 3)
    accel_bias = rng.normal(0, scenario.accel_bias_sigma, 3)
    gyro_noise, accel_noise = (rng.normal(0, np.sqrt(scenario.imu_rate), (2, len(t), 3))
                               * _shaking(scenario, pose, rate)[:, None])
    gyro_scale, accel_scale = rng.normal(1, scenario.imu_scale_sigma, (2, 3))
    gyro_walk, accel_walk = (
        density and rng.normal(0, density / np.sqrt(scenario.imu_rate), (len(t), 3)).cumsum(axis=0)
        for density in (scenario.gyro_bias_walk, scenario.accel_bias_walk))

    ranges = measure_ranges(scenario, motion, mount, anchors, walls)
    ids = [str(number + 1) for number in range(len(anchors))]
    body = Simulation(
        scenario,
        imu_stamps=to_stamps(scenario, t),
        gyro=(turning @ mount * gyro_scale + gyro_bias + gyro_walk
              + scenario.gyro_noise * gyro_noise),
        accel=(force @ mount * (accel_scale + scenario.accel_scale_error) + accel_bias + accel_walk
               + scenario.accel_noise * accel_noise),
        range_stamps=to_stamps(scenario, ranges.t),
        range_anchors=np.array(ids)[ranges.anchor],
        range_distances=ranges.distance,
        range_tags=np.array(scenario.tags)[ranges.tag],
        range_antennas=ranges.antenna,
        positions=pose[:, :3] - attitude.apply(np.array(scenario.mount_position)),
        orientations=attitude.as_quat(),
        velocities=rate[:, :3] - attitude.apply(np.cross(turning, scenario.mount_position)),
        anchors=dict(zip(ids, anchors, strict=True)),
        gyro_bias=gyro_bias,
        accel_bias=accel_bias,
        range_offsets=dict(zip(ids, ranges.offsets.tolist(), strict=True)),
        range_scale=ranges.scale,
    )
    body = replace(body, series={name: aid(body, scenario.rng(10 + number))
                                 for number, (name, aid) in enumerate(AIDS.items())
                                 if name in scenario.streams})
    if scenario.mount_known:
        return body
    return replace(body, positions=pose[:, :3], velocities=rate[:, :3],
                   orientations=(attitude * Rotation.from_matrix(mount)).as_quat())


def simulate(scenario: Scenario) -> Simulation:
    """Simulate a scenario. Changing a sensor leaves the seed's field and motion as they are."""
    if not scenario.imu:  # lever arms then start from the body's origin
        scenario = replace(scenario, mount_rpy=ZERO, mount_position=ZERO)
    field_rng, motion_rng = scenario.rng(0, by_visit=False), scenario.rng(1)
    site = scenario.make_site(field_rng)
    anchors = _place_anchors(scenario, field_rng) if site.anchors is None else site.anchors
    if scenario.has_route:
        motion = follow(site.route, scenario, motion_rng)
    else:
        motion = make_motion(scenario.vehicle, scenario.pattern, scenario.size, scenario.seconds,
                             scenario.rest, motion_rng)
    sensed = _sense(scenario, with_detours(motion, scenario), anchors, list(site.walls))
    return with_differences(spoil(prepared(sensed)))
