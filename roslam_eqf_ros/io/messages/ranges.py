"""Ranges from any message, by field paths."""

from collections.abc import Callable
from fractions import Fraction
from itertools import repeat
from typing import Any

from ...estimator import FaultLog
from ...estimator.intake import MAX_ID_LENGTH
from ...factors.stream import Stream
from ...parameters import Config, ConfigError
from ...types import RangeSample, Reading, Sample
from .fields import UNREADABLE, getter, is_path, leaves
from .stamps import Stamper, nanoseconds

# From a message, its topic and the number of its ranges to one value for all, or a list.
_Column = Callable[[Any, str, int], Any]


def is_topic(topic: str, name: str) -> bool:
    """Whether `topic` is what `name` could resolve to, in any namespace."""
    return f"/{topic}".endswith("/" + name.lstrip("~/"))


class _FieldError(ValueError):
    """A message that does not fit the configured paths."""


class RangeDecoder:
    """Reads the tag's ranges, or those of a `stream` that has ids.

    A path without `[]` applies to every range in the message.
    """

    def __init__(self, config: Config, faults: FaultLog, stream: Stream | None = None) -> None:
        self._config, self._faults, self._stream = config, faults, stream
        name = self._name = stream.name if stream else "range"
        self._stamper = Stamper(name, config, faults)
        self._stamp_unit = Fraction(str(config[f"{name}.stamp_scale"])) * 10**9
        self._valid = config[f"{name}.valid_value"]
        self._id_parameters = [f"{name}.{role}_field"
                               for role in (stream.ids if stream else ("anchor",))]
        self._distances = self._path(f"{name}.distance_field", float)
        self._columns = [self._flags(), self._stamps(), *map(self._anchors, self._id_parameters)]
        if not stream:
            self._columns.append(self._tags())

    def decode(self, message: Any, topic: str, arrival_ns: int) -> list[Sample]:
        """Return the message's ranges. Those left out are counted."""
        name, drop = self._name, self._faults.drop
        try:
            rows = self._rows(message, topic)
        except _FieldError as error:
            drop(f"{name}_undecodable", f"{topic}: {error}")
            return []
        samples: list[Sample] = []
        for distance, flag, stamp, *ids in rows:
            if flag != self._valid:
                drop(f"{name}_marked_invalid",
                     f"{topic} marks some ranges as invalid ({name}.valid_field)")
            elif "" in ids[:len(self._id_parameters)]:
                parameter = self._id_parameters[ids.index("")]
                drop(f"{name}_without_id",
                     f"{topic}: the anchor id in {self._config[parameter]} is empty, garbled or "
                     f"too long; set {parameter}"
                     + ("" if self._stream else " (topic, for one topic per anchor)"))
            elif not self._stream:
                samples.append(RangeSample(self._stamper(stamp, topic, arrival_ns),
                                           ids[0], distance, ids[1]))
            elif set(ids).isdisjoint(self._config["range.tag_ids"]):  # one topic may hold both
                samples.append(Reading(name, self._stamper(stamp, topic, arrival_ns),
                                       (distance,), tuple(ids)))
        return samples

    def _rows(self, message: Any, topic: str) -> list[Any]:
        distances = self._distances(message, topic, 0)
        if not isinstance(distances, list):
            distances = [distances]
        count = len(distances)
        columns = [column(message, topic, count) for column in self._columns]
        if any(isinstance(column, list) and len(column) != count for column in columns):
            raise _FieldError(
                f"the arrays differ in length; check each [] in the {self._name}.*_field")
        return list(zip(distances, *(column if isinstance(column, list) else repeat(column)
                                     for column in columns), strict=False))

    def _flags(self) -> _Column:
        parameter = f"{self._name}.valid_field"
        return self._path(parameter, _as_code) if self._config[parameter] else (
            lambda *_: self._valid)

    def _stamps(self) -> _Column:
        parameter = f"{self._name}.stamp"
        if self._config[parameter] == "arrival":
            return lambda *_: 0
        if self._config[parameter] != "header":
            return self._path(parameter, self._as_stamp)
        read = self._path(parameter, self._as_stamp, "header.stamp")
        return lambda message, *rest: read(message, *rest) if hasattr(message, "header") else 0

    def _anchors(self, parameter: str) -> _Column:
        names, way = self._config["range.anchor_ids"], self._config[parameter]
        if way == "index":
            if "[]" not in self._config[f"{self._name}.distance_field"]:
                raise ConfigError(
                    f"{parameter} is index, so {self._name}.distance_field needs a []")
            return lambda _, __, count: [names[k] if k < len(names) else str(k)
                                         for k in range(count)]
        if way == "topic" and not self._stream:
            if names and len(names) != len(self._config["range.topics"]):
                raise ConfigError("range.anchor_ids must hold one id for each of range.topics")
            return self._by_topic(names)
        return self._path(parameter, _as_id)

    def _tags(self) -> _Column:
        names, way = self._config["range.tag_ids"], self._config["range.tag_field"]
        if way == "topic":
            return self._by_topic(names if len(names) == len(self._config["range.topics"]) else ())
        return self._path("range.tag_field", _as_id) if way else lambda *_: ""

    def _by_topic(self, names: tuple[str, ...]) -> _Column:
        """Go by the configured name, so that a namespace does not rename the anchors."""
        topics = self._config["range.topics"]

        def read(_: Any, topic: str, __: int) -> str:
            matches = [name for name in topics if is_topic(topic, name)]
            if not matches:
                return topic.lstrip("/")
            name = max(matches, key=len)
            return str(names[topics.index(name)] if names else name.lstrip("/"))

        return read

    def _path(self, parameter: str, convert: Callable[[Any], Any], meaning: str = "") -> _Column:
        path = self._config[parameter]
        if not is_path(path):
            raise ConfigError(f"{parameter} must be a field path like ranges[].id, not {path!r}")
        get, many = getter(meaning or path), "[]" in path

        def read(message: Any, *_: Any) -> Any:
            try:
                return [convert(item) for item in get(message)] if many else convert(get(message))
            except UNREADABLE:
                fields = ", ".join(dict(leaves(message)))
                raise _FieldError(
                    f"cannot read {parameter} = {path}; the message has {fields}") from None

        return read

    def _as_stamp(self, value: Any) -> int:
        if hasattr(value, "nanosec"):
            return nanoseconds(value)
        return round(Fraction(_plain(value)) * self._stamp_unit)


def _plain(value: Any) -> Any:
    """NumPy scalars as Python's, and rclpy's one-byte `bytes` as the number that rosbags gives."""
    if isinstance(value, bytes):
        return ord(value)
    return value.item() if hasattr(value, "item") else value


def _as_code(value: Any) -> float:
    return float(_plain(value))


def _as_id(value: Any) -> str:
    """The id as text, or nothing if it is garbled."""
    if not isinstance(value, str):
        return str(int(_plain(value)))
    text = value.strip()
    return text if len(text) <= MAX_ID_LENGTH and text.isprintable() else ""
