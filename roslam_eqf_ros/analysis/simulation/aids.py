"""Simulated readings of the sensors beside the IMU and the tags: one function for each stream."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from ...factors.magnetometer import MICROTESLA
from ...geometry import earth
from ...types import Array
from .data import Series, Simulation, to_stamps
from .scenario import ORIGIN

RATE, POSE_RATE, GNSS_RATE = 20, 10, 5  # Hz
RANGEFINDER_REACH = 12.0  # m
EARTH_FIELD = (21.5, 0.0, -43.0)  # µT towards magnetic north, west and up, at `ORIGIN`
FIELD_NOISE = 0.3  # µT


def _truth(simulation: Simulation, rate: float) -> tuple[np.ndarray, Array, Rotation]:
    rows = slice(None, None, max(round(simulation.scenario.imu_rate / rate), 1))
    return (simulation.imu_stamps[rows], simulation.positions[rows],
            Rotation.from_quat(simulation.orientations[rows]))


def _series(stamps: np.ndarray, *columns: Array) -> Series:
    return Series(stamps, np.column_stack(columns), np.empty((len(stamps), 0), str))


def wandering(shape: tuple[int, ...], samples: float, rng: Generator) -> Array:
    """Noise of unit variance that forgets itself over so many samples."""
    kept, noise = np.exp(-1 / samples), rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], noise, axis=0)


def _odometry(simulation: Simulation, rng: Generator) -> Series:
    """In a frame of its own. Its errors grow with the distance, so it is exact at rest."""
    scenario, (stamps, position, attitude) = simulation.scenario, _truth(simulation, RATE)
    moves = np.diff(position, axis=0, prepend=position[:1])
    roots = np.sqrt(np.linalg.norm(moves, axis=1))
    scale, track = rng.normal(1, scenario.odometry_scale_sigma * np.array([1, 2]))
    if scenario.odometry_3d:
        forward = attitude[0].apply([1, 0, 0])
        drift = np.cumsum(rng.normal(0, 0.001 * roots)) - np.arctan2(forward[1], forward[0])
        frame = Rotation.from_rotvec(np.outer(drift, [0, 0, 1]))
        moves = frame.apply(rng.normal(scale * moves, 0.005 * roots[:, None]))
        return _series(stamps, moves.cumsum(axis=0), (frame * attitude).as_quat())
    turns = np.append(0, (attitude[:-1].inv() * attitude[1:]).as_rotvec()[:, 2])
    ahead = attitude.apply(moves, inverse=True)[:, 0] / np.cos(turns / 2)
    veer = rng.normal(0, 0.13 * scenario.odometry_scale_sigma)  # rad/m, from unequal wheels
    turns = rng.normal(track * turns + veer * ahead, 0.005 * roots)
    yaw = turns.cumsum()
    place = np.cumsum(rng.normal(scale * ahead, 0.01 * roots) * np.exp(1j * (yaw - turns / 2)))
    return _series(stamps, place.real, place.imag, np.zeros((len(yaw), 3)), np.sin(yaw / 2),
                   np.cos(yaw / 2))


def _height(simulation: Simulation, rng: Generator) -> Series:
    stamps, position, _ = _truth(simulation, RATE)
    zero = rng.uniform(0, 600) + 0.3 * wandering(stamps.shape, 120 * RATE, rng)
    return _series(stamps, rng.normal(position[:, 2] + zero, 0.15))


def _rangefinder(simulation: Simulation, rng: Generator) -> Series:
    """To a level floor at a height of zero."""
    stamps, position, attitude = _truth(simulation, RATE)
    slant = rng.normal(position[:, 2] / attitude.apply([0, 0, 1])[:, 2], 0.02)
    seen = (slant > 0) & (slant < RANGEFINDER_REACH)
    return _series(stamps[seen], slant[seen])


def _gnss(simulation: Simulation, rng: Generator) -> Series:
    stamps, position, _ = _truth(simulation, GNSS_RATE)
    sigmas = simulation.scenario.gnss_sigma * np.array([1, 1, 2])
    position = position + sigmas * wandering(position.shape, 10 * GNSS_RATE, rng)
    return _series(stamps, np.array([earth.to_geodetic(ORIGIN, point) for point in position]),
                   np.tile(sigmas[1:], (len(stamps), 1)))


def _anchor_ranges(simulation: Simulation, rng: Generator) -> Series:
    """Each pair once a second while the vehicle waits. Some pairs never connect."""
    scenario, anchors, offsets = simulation.scenario, simulation.anchors, simulation.range_offsets
    pairs = np.array(list(combinations(anchors, 2)), str).reshape(-1, 2)
    true = np.array([np.linalg.norm(anchors[one] - anchors[other]) for one, other in pairs])
    mean = rng.normal(simulation.range_scale * true + [offsets[a] + offsets[b] for a, b in pairs],
                      scenario.multipath)
    linked = np.flatnonzero((true < scenario.reach) & (rng.random(len(true)) > 0.15))
    order = np.tile(linked, max(int(scenario.rest), 1))
    t = np.arange(1, len(order) + 1) / max(len(linked), 1)
    return Series(to_stamps(scenario, t), rng.normal(mean[order], scenario.range_sigma)[:, None],
                  pairs[order])


def _pose(simulation: Simulation, rng: Generator) -> Series:
    """As from a lidar localiser, whose errors last some seconds. It states them truly."""
    stamps, position, attitude = _truth(simulation, POSE_RATE)
    sigma, yaw_sigma = simulation.scenario.pose_sigmas
    errors = wandering((len(stamps), 4), 2 * POSE_RATE, rng)
    turn = Rotation.from_rotvec(yaw_sigma * errors[:, 3:] * [0, 0, 1])
    return _series(stamps, position + sigma * errors[:, :3], (turn * attitude).as_quat(),
                   np.tile([sigma, yaw_sigma], (len(stamps), 1)))


def _magnetometer(simulation: Simulation, rng: Generator) -> Series:
    """Calibrated, and in the earth's field alone."""
    scenario, (stamps, _, attitude) = simulation.scenario, _truth(simulation, RATE)
    field = Rotation.from_euler("z", scenario.north, degrees=True).apply(np.array(EARTH_FIELD))
    sensed = (attitude * scenario.mount).apply(field, inverse=True)
    return _series(stamps, MICROTESLA * rng.normal(sensed, FIELD_NOISE))


# The order gives each its chance, so a new one goes last.
AIDS: dict[str, Callable[[Simulation, Generator], Series]] = {
    "odometry": _odometry, "height": _height, "rangefinder": _rangefinder, "gnss": _gnss,
    "anchor_ranges": _anchor_ranges, "pose": _pose, "magnetometer": _magnetometer,
}
