"""Writes samples and their truth as a recording: a CSV folder or a ROS 2 bag."""

import math
import sqlite3
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..factors import STREAMS
from ..filters.step import TDOA
from ..types import Array, ImuSample, RangeSample, Reading, Sample
from .csv.tables import format_stamp, format_text
from .csv.truth import Truth
from .files import PathLike, naming_full_disk
from .messages.parts import Fields, header, xyz

TRUTH_TOPIC = "/truth"
SURVEY_FILE = "survey.csv"
# No standard message holds two ids and a length. This one has fields that will do.
PAIR_TYPE = "geometry_msgs/msg/TransformStamped"


def stream_topic(stream: str) -> str:
    """Not `/odometry`, which is the node's own output."""
    return f"/sensors/{stream}"


def stream_parameters(streams: Iterable[str]) -> dict[str, object]:
    """The parameters that turn on these streams of a written bag."""
    return {f"{name}.topic": stream_topic(name) for name in streams}


def write_recording(path: PathLike, samples: Iterable[Sample], truth: Truth, bag: bool = False,
                    survey: Mapping[str, Array] | None = None) -> None:
    """Write a new folder, which appears only when complete. Either kind holds `anchors.csv`."""
    path = Path(path).expanduser().resolve()
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{path} exists already; remove it, or choose another folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    with (naming_full_disk(path),
          tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch):
        folder = Path(scratch, path.name)
        try:
            (_write_bag if bag else _write_tables)(folder, samples, truth)
        except sqlite3.OperationalError as error:  # as on a full disk
            raise OSError(f"{path}: {error}") from None
        _write_places(folder / "anchors.csv", truth.anchors)
        if survey:
            _write_places(folder / SURVEY_FILE, survey)
        folder.replace(path)


def _numbers(values: Iterable[float], decimals: int = 6) -> str:
    return ",".join([f"{value:.{decimals}f}" for value in values])


def _write_table(path: Path, heading: str, rows: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(heading + "\n")
        file.writelines(row + "\n" for row in rows)


def _write_places(path: Path, places: Mapping[str, Array]) -> None:
    _write_table(path, "anchor,x,y,z",
                 (f"{format_text(name)},{_numbers(point)}" for name, point in places.items()))


def _poses(truth: Truth) -> Iterable[tuple[int, list[float]]]:
    if truth.orientations is None:
        raise ValueError("the truth of a recording needs orientations")
    poses = np.hstack([truth.positions, truth.orientations])
    return zip(truth.stamps.tolist(), poses.tolist(), strict=True)


def _write_tables(folder: Path, samples: Iterable[Sample], truth: Truth) -> None:
    folder.mkdir()
    files: dict[str, TextIO] = {}
    ranges = []

    def write(name: str, columns: Iterable[str], stamp: int, *cells: str) -> None:
        if name not in files:
            files[name] = stack.enter_context((folder / f"{name}.csv").open("w", encoding="utf-8"))
            files[name].write(",".join(["t", *columns]) + "\n")
        files[name].write(",".join([format_stamp(stamp), *cells]) + "\n")

    with ExitStack() as stack:
        for sample in samples:
            if isinstance(sample, ImuSample):
                write("imu", ("wx", "wy", "wz", "ax", "ay", "az"), sample.stamp,
                      _numbers(sample.gyro + sample.accel))
            elif isinstance(sample, RangeSample):
                ranges.append(sample)
            else:  # nine decimals of a degree are a tenth of a millimetre
                stream = STREAMS[sample.stream]
                write(stream.name, stream.ids + stream.columns, sample.stamp,
                      *map(format_text, sample.ids), _numbers(sample.values, 9))
    tagged = any(sample.tag for sample in ranges)
    if ranges or TDOA not in files:
        _write_table(folder / "ranges.csv", "t,anchor,range" + ",tag" * tagged, (
            f"{format_stamp(stamp)},{format_text(anchor)},{distance:.6f}"
            + f",{format_text(tag)}" * tagged for stamp, anchor, distance, tag in ranges))
    _write_table(folder / "truth.csv", "t,x,y,z,qx,qy,qz,qw", (
        f"{format_stamp(stamp)},{_numbers(pose)}" for stamp, pose in _poses(truth)))


def _reading_message(reading: Reading) -> tuple[str, str, Fields]:
    """Its type, frame and other fields."""
    stream = STREAMS[reading.stream]
    if stream.write:
        return next(iter(stream.readers)), stream.name, stream.write(reading.values)
    return PAIR_TYPE, reading.ids[0], {"child_frame_id": reading.ids[1],
                                       "transform": {"translation": {"x": reading.values[0]}}}


def _write_bag(folder: Path, samples: Iterable[Sample], truth: Truth) -> None:
    """Version 8 on sqlite3, as Humble's player has no MCAP and cannot read version 9's QoS."""
    from rosbags.rosbag2 import Writer  # slow to load
    from rosbags.typesys import Stores, get_typestore

    from .bags.output import make_message

    store = get_typestore(Stores.ROS2_JAZZY)
    connections: dict[str, Any] = {}
    no_attitude = {"orientation": {"w": 1.0}, "orientation_covariance": [-1] + [0] * 8}  # REP 145

    def write(topic: str, stamp: int, kind: str, frame: str, fields: Fields) -> None:
        if topic not in connections:
            connections[topic] = writer.add_connection(topic, kind, typestore=store)
        message = make_message(kind, {"header": header(stamp, frame), **fields})
        writer.write(connections[topic], stamp, store.serialize_cdr(message, kind))

    with Writer(folder, version=8) as writer:
        for sample in samples:
            if isinstance(sample, ImuSample):
                write("/imu", sample.stamp, "sensor_msgs/msg/Imu", "imu_link", no_attitude | {
                    "angular_velocity": xyz(sample.gyro), "linear_acceleration": xyz(sample.accel)})
            elif isinstance(sample, RangeSample):  # with no field for a tag, each has a topic
                write(f"/ranges/{sample.tag}".rstrip("/"), sample.stamp, "sensor_msgs/msg/Range",
                      sample.anchor,
                      {"field_of_view": math.tau, "max_range": math.inf, "range": sample.distance})
            else:
                write(stream_topic(sample.stream), sample.stamp, *_reading_message(sample))
        for stamp, pose in _poses(truth):
            write(TRUTH_TOPIC, stamp, "geometry_msgs/msg/PoseStamped", "world", {"pose": {
                "position": xyz(pose[:3]),
                "orientation": dict(zip("xyzw", pose[3:], strict=True))}})
