"""Simulated IMU and UWB data with exact truth. The defaults are at the scale of the paper."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from ...io.csv.truth import Truth
from ...io.files import PathLike
from ...io.recording_writer import write_recording
from ...types import Array, ImuSample, Landmark, Odometry, RangeSample, Vector
from ..evaluate import Score, score
from .motion import GRAVITY, PATTERNS, VEHICLES, make_motion

ZERO = (0.0, 0.0, 0.0)
TRUTH_RATE = 50  # Hz, in a written recording
CHUNK = 4096  # samples turned into Python objects at a time


@dataclass(frozen=True)
class Scenario:
    """What to simulate. A field named like a parameter has that parameter's unit and meaning."""

    vehicle: str = "aerial"  # or "ground"
    pattern: str = "wander"  # see `motion.PATTERNS`
    seed: int = 0
    seconds: float = 180.0
    rest: float = 3.0  # s of standing still at the start; 0 starts in motion
    size: float = 50.0  # m, the side of the square field
    start: int = 0  # ns; the first sample comes one IMU period later, so no stamp is zero

    imu_rate: float = 400.0
    gyro_noise: float = 5e-4
    accel_noise: float = 5e-3
    gyro_bias_sigma: float = 0.003  # each axis has a constant bias, drawn with this deviation
    accel_bias_sigma: float = 0.05
    accel_scale_error: float = 0.0  # 0.02 reads 2 % high
    mount_rpy: Vector = ZERO
    mount_position: Vector = ZERO

    anchors: int = 8  # their ids are "1", "2", ...
    anchor_heights: tuple[float, float] = (1.6, 2.4)  # m, lowest and highest
    range_rate: float = 10.0  # per anchor
    range_sigma: float = 0.25
    range_offset_sigma: float = 0.0  # each anchor reads long by a constant, drawn with this
    lever_arms: tuple[Vector, ...] = (ZERO,)  # several tags, "T1", "T2", ..., take turns
    time_offset: float = 0.0  # the `range.time_offset` that undoes the error in the range stamps
    staggered: bool = False  # one anchor at a time, evenly spread over each epoch
    nearest: int = 0  # only this many anchors are heard in an epoch; 0 hears all
    outliers: float = 0.0  # share of ranges that are wild: mostly 1-8 m long, some short

    def __post_init__(self) -> None:
        for name, choices in (("vehicle", VEHICLES), ("pattern", tuple(PATTERNS))):
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}")
        for name in ("seconds", "size", "imu_rate", "anchors", "range_rate"):
            if not 0 < getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be above 0, not {getattr(self, name)}")
        for name in ("seed", "rest", "range_sigma", "nearest"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be 0 or more, not {getattr(self, name)}")
        if self.seconds * min(self.imu_rate, self.range_rate) < 2:
            raise ValueError(f"seconds is {self.seconds}, too short to hold two of each sample")

    @property
    def tags(self) -> list[str]:
        """The tags' ids. A lone tag has none."""
        count = len(self.lever_arms)
        return [f"T{number + 1}" for number in range(count)] if count > 1 else [""]

    def parameters(self) -> dict[str, object]:
        """What an operator would tell the estimator: the installation and the range noise."""
        tags: dict[str, object] = {"range.lever_arm": self.lever_arms[0]}
        if len(self.lever_arms) > 1:
            tags = {"range.tag_ids": self.tags, "range.tag_lever_arms": sum(self.lever_arms, ())}
        return {"imu.mount_rpy": self.mount_rpy, "imu.mount_position": self.mount_position,
                "range.sigma": max(self.range_sigma, 0.01), **tags}


@dataclass(frozen=True)
class Simulation:
    """Sensor data and truth. Stamps are nanoseconds; the truth is the body frame's, z up."""

    scenario: Scenario
    imu_stamps: NDArray[np.int64]
    gyro: Array
    accel: Array
    range_stamps: NDArray[np.int64]
    range_anchors: NDArray[np.str_]
    range_distances: Array
    range_tags: NDArray[np.str_]
    positions: Array  # one row per IMU sample, like the next two
    orientations: Array  # x, y, z, w
    velocities: Array  # world frame
    anchors: dict[str, Array]
    gyro_bias: Array
    accel_bias: Array
    range_offsets: dict[str, float]

    @property
    def true_path(self) -> Array:
        """Rows of t in seconds, x, y, z."""
        return np.column_stack([self.imu_stamps / 1e9, self.positions])

    def samples(self) -> Iterator[ImuSample | RangeSample]:
        """All samples by stamp. At equal stamps the IMU comes first."""
        imu = (ImuSample(stamp, tuple(gyro), tuple(accel))
               for stamp, gyro, accel in _rows(self.imu_stamps, self.gyro, self.accel))
        ranges = map(RangeSample._make, _rows(self.range_stamps, self.range_anchors,
                                              self.range_distances, self.range_tags))
        streams: list[Iterable[ImuSample | RangeSample]] = [imu, ranges]
        return iter(heapq.merge(*streams, key=lambda sample: sample.stamp))

    def score(self, odometry: Sequence[Odometry], landmarks: Iterable[Landmark]) -> Score:
        """The errors of what an estimator made of these samples."""
        path = np.array([(row.stamp / 1e9, *row.position) for row in odometry])
        return score(path, self.true_path, {mark.anchor: mark.position for mark in landmarks},
                     self.anchors)

    def write(self, folder: PathLike, bag: bool = False) -> None:
        """Write a recording with its truth: CSV files, or a ROS 2 bag."""
        rows = slice(None, None, max(int(self.scenario.imu_rate / TRUTH_RATE), 1))
        truth = Truth(self.imu_stamps[rows], self.positions[rows], self.orientations[rows],
                      self.anchors)
        write_recording(folder, self.samples(), truth, bag)


def _rows(*columns: np.ndarray) -> Iterator[tuple]:
    for first in range(0, len(columns[0]), CHUNK):
        yield from zip(*(column[first:first + CHUNK].tolist() for column in columns), strict=True)


def _attitude(pose: Array) -> Rotation:
    """As `Rotation.from_euler("ZYX", ...)`, which is many times slower."""
    (cy, cp, cr), (sy, sp, sr) = np.cos(pose[:, 3:].T / 2), np.sin(pose[:, 3:].T / 2)
    return Rotation.from_quat(np.column_stack([
        cy * cp * sr - sy * sp * cr, cy * sp * cr + sy * cp * sr,
        sy * cp * cr - cy * sp * sr, cy * cp * cr + sy * sp * sr]))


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


def _measure_ranges(scenario: Scenario, motion: BSpline, mount: Array, anchors: Array,
                    offsets: Array, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Stamps in seconds, anchor numbers, distances and tag numbers of the ranges heard."""
    shape = (int(scenario.seconds * scenario.range_rate) - 1, scenario.anchors)
    epoch, anchor = np.indices(shape).reshape(2, -1)
    t = (1 + epoch + scenario.staggered * anchor / scenario.anchors) / scenario.range_rate
    tag = epoch % len(scenario.lever_arms)
    pose = motion(t)
    antenna = pose[:, :3] + _attitude(pose).apply(np.array(scenario.lever_arms)[tag] @ mount.T)
    true = np.linalg.norm(anchors[anchor] - antenna, axis=1)

    measured = rng.normal(true + offsets[anchor], scenario.range_sigma)
    wild = np.where(rng.random(len(t)) < 0.8, rng.uniform(1, 8, len(t)), -true * rng.random(len(t)))
    measured += wild * (rng.random(len(t)) < scenario.outliers)
    rank = true.reshape(shape).argsort(axis=1).argsort(axis=1).ravel()
    stamp = t - scenario.time_offset
    heard = (measured > 0) & (rank < (scenario.nearest or scenario.anchors))
    return stamp[heard], anchor[heard], measured[heard], tag[heard]


def simulate(scenario: Scenario) -> Simulation:
    """Simulate a scenario. Changing a sensor leaves the seed's field and motion as they are."""
    field_rng, motion_rng, imu_rng, range_rng = (
        np.random.default_rng([scenario.seed, part]) for part in range(4))
    anchors = _place_anchors(scenario, field_rng)
    motion = make_motion(scenario.vehicle, scenario.pattern, scenario.size, scenario.seconds,
                         scenario.rest, motion_rng)  # of the IMU's position and the body's axes
    mount = Rotation.from_euler("xyz", scenario.mount_rpy, degrees=True).as_matrix()

    t = np.arange(1, int(scenario.seconds * scenario.imu_rate) + 1) / scenario.imu_rate
    pose, rate = motion(t), motion(t, 1)
    attitude, turning = _attitude(pose), _body_rates(pose, rate)
    force = attitude.apply(motion(t, 2)[:, :3] + [0, 0, GRAVITY], inverse=True)
    gyro_bias = imu_rng.normal(0, scenario.gyro_bias_sigma, 3)
    accel_bias = imu_rng.normal(0, scenario.accel_bias_sigma, 3)
    gyro_noise, accel_noise = imu_rng.normal(0, np.sqrt(scenario.imu_rate), (2, len(t), 3))

    offsets = range_rng.normal(0, scenario.range_offset_sigma, scenario.anchors)
    heard_at, anchor, distances, tag = _measure_ranges(scenario, motion, mount, anchors, offsets,
                                                       range_rng)
    ids = [str(number + 1) for number in range(scenario.anchors)]
    return Simulation(
        scenario,
        imu_stamps=scenario.start + np.rint(t * 1e9).astype(np.int64),
        gyro=turning @ mount + gyro_bias + scenario.gyro_noise * gyro_noise,
        accel=(force @ mount * (1 + scenario.accel_scale_error) + accel_bias
               + scenario.accel_noise * accel_noise),
        range_stamps=scenario.start + np.rint(heard_at * 1e9).astype(np.int64),
        range_anchors=np.array(ids)[anchor],
        range_distances=distances,
        range_tags=np.array(scenario.tags)[tag],
        positions=pose[:, :3] - attitude.apply(np.array(scenario.mount_position)),
        orientations=attitude.as_quat(),
        velocities=rate[:, :3] - attitude.apply(np.cross(turning, scenario.mount_position)),
        anchors=dict(zip(ids, anchors, strict=True)),
        gyro_bias=gyro_bias,
        accel_bias=accel_bias,
        range_offsets=dict(zip(ids, offsets.tolist(), strict=True)),
    )
