"""What a simulation gives: every sensor's samples, and the truth."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ...io.csv.truth import Truth
from ...io.files import PathLike
from ...io.recording_writer import write_recording
from ...types import Array, ImuSample, Landmark, Odometry, RangeSample, Reading, Sample
from ..evaluate import Score, score
from .scenario import Fault, Scenario

TRUTH_RATE = 50  # Hz, in a written recording
CHUNK = 4096  # samples turned into Python objects at a time


class Series(NamedTuple):
    """The readings of one stream, a row each."""

    stamps: NDArray[np.int64]
    values: Array
    ids: NDArray[np.str_]

    def readings(self, stream: str) -> Iterator[Reading]:
        return (Reading(stream, stamp, tuple(values), tuple(ids))
                for stamp, values, ids in _rows(*self))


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
    range_antennas: Array  # where the tag truly was
    positions: Array  # one row per IMU sample, like the next two
    orientations: Array  # x, y, z, w
    velocities: Array  # world frame
    anchors: dict[str, Array]
    gyro_bias: Array  # at the start
    accel_bias: Array
    range_offsets: dict[str, float]
    range_scale: float = 1.0
    series: dict[str, Series] = field(default_factory=dict)  # by stream
    survey: dict[str, Array] = field(default_factory=dict)  # a map that the operator brings

    @property
    def true_path(self) -> Array:
        """Rows of t in seconds, x, y, z."""
        return np.column_stack([self.imu_stamps / 1e9, self.positions])

    @property
    def truth(self) -> Truth:
        rows = slice(None, None, max(int(self.scenario.imu_rate / TRUTH_RATE), 1))
        return Truth(self.imu_stamps[rows], self.positions[rows], self.orientations[rows],
                     self.anchors)

    @property
    def known_map(self) -> list[Landmark]:
        return [Landmark(name, place) for name, place in self.survey.items()]

    def body_at(self, stamps: NDArray[np.int64]) -> tuple[Array, Rotation]:
        """The body's pose at these stamps of the IMU, even if the truth is the IMU's."""
        rows, scenario = np.searchsorted(self.imu_stamps, stamps), self.scenario
        position, attitude = self.positions[rows], Rotation.from_quat(self.orientations[rows])
        if scenario.mount_known:
            return position, attitude
        attitude = attitude * scenario.mount.inv()
        return position - attitude.apply(np.array(scenario.mount_position)), attitude

    def strength(self, fault: Fault, stamps: NDArray[np.int64]) -> Array:
        return fault.strength((stamps - self.scenario.start) / 1e9)

    def anchor_of(self, fault: Fault) -> str:
        if fault.anchor not in self.anchors:
            raise ValueError(f"fault {fault.kind} names anchor {fault.anchor}, which is not there")
        return fault.anchor

    def samples(self) -> Iterator[Sample]:
        """All samples by stamp. At equal stamps the IMU comes first, and then the ranges."""
        imu = (ImuSample(stamp, tuple(gyro), tuple(accel))
               for stamp, gyro, accel in _rows(self.imu_stamps, self.gyro, self.accel))
        ranges = map(RangeSample._make, _rows(self.range_stamps, self.range_anchors,
                                              self.range_distances, self.range_tags))
        streams: list[Iterable[Sample]] = [imu if self.scenario.imu else (), ranges]
        streams += [series.readings(name) for name, series in self.series.items()]
        return iter(heapq.merge(*streams, key=lambda sample: sample.stamp))

    def score(self, odometry: Sequence[Odometry], landmarks: Iterable[Landmark]) -> Score:
        """The errors of what an estimator made of these samples."""
        path = np.array([(row.stamp / 1e9, *row.position) for row in odometry])
        return score(path, self.true_path, {mark.anchor: mark.position for mark in landmarks},
                     self.anchors)

    def write(self, folder: PathLike, bag: bool = False) -> None:
        """Write a recording with its truth: CSV files, or a ROS 2 bag."""
        write_recording(folder, self.samples(), self.truth, bag, self.survey)


def to_stamps(scenario: Scenario, t: Array) -> NDArray[np.int64]:
    return scenario.start + np.rint(t * 1e9).astype(np.int64)


def _rows(*columns: np.ndarray) -> Iterator[tuple]:
    for first in range(0, len(columns[0]), CHUNK):
        yield from zip(*(column[first:first + CHUNK].tolist() for column in columns), strict=True)
