"""Writes what the node would have published to an MCAP bag, without ROS."""

import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Connection, Nodetype
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from ...estimator import Estimator
from ...parameters import Config
from ...types import Odometry
from ..messages.outputs import MAP_PERIOD, MAP_TOPICS, Messages
from ..messages.parts import SECOND, Fields

_TYPES = get_typestore(Stores.ROS2_JAZZY)


def make_message(type_name: str, fields: Fields) -> Any:
    """A `messages.Factory` for the types of rosbags, which have no defaults of their own."""
    return _TYPES.types[type_name](**{
        name: _make_field(kind, details, fields.get(name))
        for name, (kind, details) in _TYPES.fielddefs[type_name][1]
    })


def _make_field(kind: Nodetype, details: Any, value: Any) -> Any:
    if kind == Nodetype.NAME:
        is_made = value is not None and not isinstance(value, dict)
        return value if is_made else make_message(details, value or {})
    if kind == Nodetype.BASE:
        if value is None:
            return "" if details[0] == "string" else 0
        return value[0] if isinstance(value, bytes) else value
    (item_kind, item), length = details
    if item_kind == Nodetype.BASE:
        return np.array([0] * length if value is None else value, dtype=item[0])
    return [_make_field(item_kind, item, one) for one in value or ()]


class OutputBag:
    """A context manager. The bag appears at `path`, in place of an older one, when complete."""

    def __init__(self, path: str | Path, config: Config) -> None:
        self._path = Path(path)
        if self._path.exists() and not (self._path / "metadata.yaml").exists():
            raise FileExistsError(f"{self._path} exists and is not a bag; choose another path")
        self._config = config
        self._messages = Messages(config, make_message)
        self._connections: dict[str, Connection] = {}
        self._map_stamp: int | None = None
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
            if error_type is None and self._latest and self._latest[0] != self._map_stamp:
                self._write_map(*self._latest)
            self._writer.close()
            if error_type is None:
                shutil.rmtree(self._path, ignore_errors=True)
                self._writer.path.rename(self._path)

    def add(self, odometry: Odometry, estimator: Estimator) -> None:
        stamp, messages = odometry.stamp, self._messages
        self._write(self._config["output.odometry_topic"], stamp, messages.odometry(odometry))
        if self._config["output.tf"] != "none":  # offline, no other source owns `odom`
            self._write("tf", stamp, messages.transform(
                stamp, messages.body_frame, odometry.position, odometry.orientation))
        messages.extend_path(odometry, estimator)
        self._latest = stamp, estimator
        if self._map_stamp is None or not 0 <= stamp - self._map_stamp < MAP_PERIOD * SECOND:
            self._write_map(stamp, estimator)

    def _write_map(self, stamp: int, estimator: Estimator) -> None:
        self._map_stamp = stamp
        for topic in MAP_TOPICS:
            for message in self._messages.map_messages(topic, stamp, estimator):
                self._write(topic, stamp, message)
        self._write("diagnostics", stamp, self._messages.diagnostics(stamp, "/eqf_node", estimator))

    def _write(self, topic: str, stamp: int, message: Any) -> None:
        type_name = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                "/" + topic.lstrip("/"), type_name, typestore=_TYPES)
        self._writer.write(self._connections[topic], max(stamp, 0),
                           _TYPES.serialize_cdr(message, type_name))
