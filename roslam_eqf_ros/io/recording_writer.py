"""Writes samples and their truth as a recording: a CSV folder or a ROS 2 bag."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..types import ImuSample
from .csv.tables import format_stamp, format_text
from .csv.truth import Truth
from .files import PathLike
from .merge import Sample

TRUTH_TOPIC = "/truth"


def write_recording(path: PathLike, samples: Iterable[Sample], truth: Truth,
                    bag: bool = False) -> None:
    """Write a new folder, which appears only when complete. Either kind holds `anchors.csv`."""
    path = Path(path).expanduser().resolve()
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise FileExistsError(f"{path} exists already; remove it, or choose another folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch:
        folder = Path(scratch, path.name)
        (_write_bag if bag else _write_tables)(folder, samples, truth)
        _write_table(folder / "anchors.csv", "anchor,x,y,z", (
            f"{format_text(name)},{_numbers(point)}" for name, point in truth.anchors.items()))
        folder.replace(path)


def _numbers(values: Iterable[float]) -> str:
    return ",".join([f"{value:.6f}" for value in values])


def _write_table(path: Path, header: str, rows: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.write(header + "\n")
        file.writelines(row + "\n" for row in rows)


def _poses(truth: Truth) -> Iterable[tuple[int, list[float]]]:
    if truth.orientations is None:
        raise ValueError("the truth of a recording needs orientations")
    poses = np.hstack([truth.positions, truth.orientations])
    return zip(truth.stamps.tolist(), poses.tolist(), strict=True)


def _write_tables(folder: Path, samples: Iterable[Sample], truth: Truth) -> None:
    folder.mkdir()
    ranges = []
    with (folder / "imu.csv").open("w", encoding="utf-8") as imu:
        imu.write("t,wx,wy,wz,ax,ay,az\n")
        for sample in samples:
            if isinstance(sample, ImuSample):
                imu.write(f"{format_stamp(sample.stamp)},{_numbers(sample.gyro + sample.accel)}\n")
            else:
                ranges.append(sample)
    tagged = any(sample.tag for sample in ranges)
    _write_table(folder / "ranges.csv", "t,anchor,range" + ",tag" * tagged, (
        f"{format_stamp(stamp)},{format_text(anchor)},{distance:.6f}"
        + f",{format_text(tag)}" * tagged for stamp, anchor, distance, tag in ranges))
    _write_table(folder / "truth.csv", "t,x,y,z,qx,qy,qz,qw", (
        f"{format_stamp(stamp)},{_numbers(pose)}" for stamp, pose in _poses(truth)))


def _write_bag(folder: Path, samples: Iterable[Sample], truth: Truth) -> None:
    """Version 8 on sqlite3, as Humble's player has no MCAP and cannot read version 9's QoS."""
    from rosbags.rosbag2 import Writer  # slow to load
    from rosbags.typesys import Stores, get_typestore

    store = get_typestore(Stores.ROS2_JAZZY)
    connections: dict[str, Any] = {}
    unknown, absent = np.zeros(9), np.array([-1.0] + [0.0] * 8)  # covariances, by REP 145

    def make(name: str, *fields: Any) -> Any:
        return store.types[name.replace("/", "/msg/")](*fields)

    def write(topic: str, kind: str, stamp: int, frame: str, *fields: Any) -> None:
        header = make("std_msgs/Header", make("builtin_interfaces/Time", *divmod(stamp, 10**9)),
                      frame)
        message = make(kind, header, *fields)
        if topic not in connections:
            connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
        writer.write(connections[topic], stamp, store.serialize_cdr(message, message.__msgtype__))

    with Writer(folder, version=8) as writer:
        no_attitude = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
        for sample in samples:
            if isinstance(sample, ImuSample):
                write("/imu", "sensor_msgs/Imu", sample.stamp, "imu_link", no_attitude, absent,
                      make("geometry_msgs/Vector3", *sample.gyro), unknown,
                      make("geometry_msgs/Vector3", *sample.accel), unknown)
            else:  # the message has no field for a tag, so each tag has a topic
                write(f"/ranges/{sample.tag}".rstrip("/"), "sensor_msgs/Range", sample.stamp,
                      sample.anchor, 0, 2 * np.pi, 0.0, np.inf, sample.distance, 0.0)
        for stamp, pose in _poses(truth):
            write(TRUTH_TOPIC, "geometry_msgs/PoseStamped", stamp, "world", make(
                "geometry_msgs/Pose", make("geometry_msgs/Point", *pose[:3]),
                make("geometry_msgs/Quaternion", *pose[3:])))
