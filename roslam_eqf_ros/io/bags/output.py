"""Writes what the node would have published to an MCAP bag, without ROS."""

import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from rosbags.interfaces import Connection, Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ...estimator import Estimator
from ...parameters import Config
from ...types import Odometry
from ..messages.outputs import (
    CONTINUOUS_TOPIC,
    DIAGNOSTICS,
    FIX,
    FIX_TOPIC,
    MAP_PERIOD,
    MAP_TOPICS,
    ODOMETRY,
    POSE,
    TF,
    Messages,
)
from ..messages.pace import Pace
from ..messages.parts import Fields
from ..messages.px4 import LAYOUT, VEHICLE_ODOMETRY
from ..messages.wire import TransformWriter

_OUTPUT_TYPES = {ODOMETRY, POSE, TF, DIAGNOSTICS, FIX, VEHICLE_ODOMETRY, *MAP_TOPICS.values()}
_TYPES = get_typestore(Stores.ROS2_JAZZY)
_TYPES.register(get_types_from_msg(
    "\n".join(f"{kind} {name}" for name, kind in LAYOUT.items()), VEHICLE_ODOMETRY))


def make_message(type_name: str, fields: Fields) -> Any:
    """A `messages.Factory` for the types of rosbags, which have no defaults of their own."""
    converters, defaults = _plan(type_name)
    return _TYPES.types[type_name](**{
        **defaults, **{name: converters[name](value) for name, value in fields.items()}})


@cache
def _plan(type_name: str) -> tuple[dict[str, Callable[[Any], Any]], Fields]:
    """How each field of a type is converted, and its default."""
    plans = {name: _plan_field(*kind) for name, kind in _TYPES.fielddefs[type_name][1]}
    return ({name: convert for name, (convert, _) in plans.items()},
            {name: convert(empty) for name, (convert, empty) in plans.items()})


def _plan_field(kind: Nodetype, details: Any) -> tuple[Callable[[Any], Any], Any]:
    if kind == Nodetype.NAME:
        return partial(make_message, details), {}
    if kind == Nodetype.BASE:
        return (lambda value: value[0] if isinstance(value, bytes) else value,
                "" if details[0] == "string" else 0)
    (item_kind, item), length = details
    if item_kind == Nodetype.BASE:
        return partial(np.array, dtype=item[0]), [0] * length
    return lambda items: [make_message(item, one) for one in items], []


def _is_our_bag(path: Path) -> bool:
    """Written by rosbags, not by a recorder, with our outputs and nothing else in it or beside."""
    try:
        about = yaml.safe_load((path / "metadata.yaml").read_bytes())["rosbag2_bagfile_information"]
        topics = {entry["topic_metadata"]["name"]: entry["topic_metadata"]["type"]
                  for entry in about["topics_with_message_count"]}
        names = {file.name for file in path.iterdir()}
        return (about["ros_distro"] == "rosbags" and set(topics.values()) <= _OUTPUT_TYPES
                and (not topics or "/joint_covariance" in topics) and not path.is_symlink()
                and names <= {"metadata.yaml", f"{path.name}.mcap"})
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return False


class OutputBag:
    """A context manager. The bag appears at `path`, in place of an earlier one, when complete."""

    def __init__(self, path: str | Path, config: Config) -> None:
        self._path = Path(path)
        if self._path.exists() and not _is_our_bag(self._path):
            raise FileExistsError(f"{self._path} exists and is not a bag of an earlier result, so "
                                  "it is kept; choose another --out")
        self._config = config
        self._messages = messages = Messages(config, make_message)
        self._transform = TransformWriter(messages.map_frame, messages.body_frame)
        self._connections: dict[str, Connection] = {}
        self._map_pace = Pace(MAP_PERIOD)
        self._latest: tuple[int, Estimator] | None = None

    def __enter__(self) -> "OutputBag":
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(dir=self._path.parent))
            self._writer = Writer(Path(folder, self._path.name), version=8,
                                  storage_plugin=StoragePlugin.MCAP)
            self._writer.open()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        with self._cleanup:
            if error_type is None and self._latest and self._latest[0] != self._map_pace.last:
                self._write_map(*self._latest)
            self._writer.close()
            if error_type is None:
                if _is_our_bag(self._path):
                    shutil.rmtree(self._path)
                self._writer.path.rename(self._path)

    def add(self, odometry: Odometry, estimator: Estimator) -> None:
        if not self._messages.holds_back(estimator):
            self._write_pose(odometry, estimator)
        self._latest = odometry.stamp, estimator
        if self._map_pace.is_due(odometry.stamp):
            self._write_map(odometry.stamp, estimator)

    def _write_pose(self, odometry: Odometry, estimator: Estimator) -> None:
        stamp, messages, config = odometry.stamp, self._messages, self._config
        if message := messages.own_odometry(odometry, estimator):
            self._write(config["output.odometry_topic"], ODOMETRY, stamp, message)
        if message := messages.px4_odometry(odometry, estimator):
            self._write(config["output.px4_topic"], VEHICLE_ODOMETRY, stamp, message)
        if config["output.pose_topic"] and (message := messages.pose(odometry, estimator)):
            self._write(config["output.pose_topic"], POSE, stamp, message)
        if config["output.tf"] != "none" and not messages.holds_back_attitude:
            self._write_transforms(odometry)
        if fix := messages.fix(odometry, estimator):
            self._write(FIX_TOPIC, FIX, stamp, fix)
        messages.extend_path(odometry, estimator)

    def _write_transforms(self, odometry: Odometry) -> None:
        stamp = odometry.stamp
        if self._messages.continuous:
            message, transforms = self._messages.continuous.follow(odometry)
            self._write(CONTINUOUS_TOPIC, ODOMETRY, stamp, message)
        else:  # offline, no other source owns `odom`
            transforms = [self._transform(stamp, odometry.position, odometry.orientation)]
        for transform in transforms:
            self._write("tf", TF, stamp, transform)

    def _write_map(self, stamp: int, estimator: Estimator) -> None:
        for topic, type_name in MAP_TOPICS.items():
            for message in chain(*self._messages.map_messages(topic, stamp, estimator)):
                self._write(topic, type_name, stamp, message)
        for message in chain(*self._messages.diagnostics(stamp, "/eqf_node", estimator)):
            self._write("diagnostics", DIAGNOSTICS, stamp, message)

    def _write(self, topic: str, type_name: str, stamp: int, message: Any) -> None:
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                "/" + topic.lstrip("/"), type_name, typestore=_TYPES)
        data = message if isinstance(message, bytes) else _TYPES.serialize_cdr(message, type_name)
        self._writer.write(self._connections[topic], max(stamp, 0), data)
