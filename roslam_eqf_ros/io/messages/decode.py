"""Messages to samples. Only attributes are read, so rclpy and rosbags share this code."""

from collections.abc import Callable
from fractions import Fraction
from itertools import repeat
from typing import Any

from ...estimator import FaultLog
from ...estimator.intake import MAX_ID_LENGTH
from ...parameters import Config, ConfigError
from ...types import ImuSample, RangeSample
from .fields import getter, is_path, leaves

_PX4_INVALID = 2**31 - 1
_UNREADABLE = (AttributeError, IndexError, TypeError, ValueError, OverflowError)


def is_topic(topic: str, name: str) -> bool:
    """Whether `topic` is what `name` could resolve to, in any namespace."""
    return f"/{topic}".endswith("/" + name.lstrip("~/"))


class ImuDecoder:
    """Reads `sensor_msgs/Imu` and PX4's `SensorCombined`."""

    def __init__(self, config: Config, faults: FaultLog) -> None:
        self._use_arrival = config["imu.stamp"] == "arrival"
        self._faults = faults

    def decode(self, message: Any, topic: str, arrival_ns: int) -> ImuSample | None:
        """Return the sample, or count the message as dropped and return None."""
        try:
            if hasattr(message, "gyro_rad"):
                if message.accelerometer_timestamp_relative == _PX4_INVALID:
                    self._faults.drop("imu_marked_invalid", f"{topic} marks a sample as invalid")
                    return None
                stamp = int(message.timestamp) * 1000
                wx, wy, wz = map(float, message.gyro_rad)
                ax, ay, az = map(float, message.accelerometer_m_s2)
                gyro, accel = (wx, -wy, -wz), (ax, -ay, -az)
            else:
                time, w, a = (message.header.stamp, message.angular_velocity,
                              message.linear_acceleration)
                stamp = time.sec * 1_000_000_000 + time.nanosec
                gyro, accel = (w.x, w.y, w.z), (a.x, a.y, a.z)
        except _UNREADABLE as error:
            self._faults.drop("imu_undecodable", f"{topic} is no IMU ({error}); check imu.topic")
            return None
        if self._use_arrival:
            stamp = arrival_ns
        elif not stamp:
            self._faults.note("imu_unstamped", _unstamped(topic, "imu.stamp"))
            stamp = arrival_ns
        return ImuSample(stamp, gyro, accel)


class _FieldError(ValueError):
    """A message that does not fit the configured paths."""


class RangeDecoder:
    """Reads any message by field paths. A path without `[]` applies to every range in it."""

    def __init__(self, config: Config, faults: FaultLog) -> None:
        self._config, self._faults = config, faults
        self._ids = config["range.anchor_ids"]
        self._topics = config["range.topics"]
        by_topic = config["range.anchor_field"] == "topic"
        if by_topic and self._ids and len(self._ids) != len(self._topics):
            raise ConfigError("range.anchor_ids must hold one id for each of range.topics")
        self._stamp_unit = Fraction(str(config["range.stamp_scale"])) * 10**9
        self._distances = self._reader("range.distance_field", float)
        self._anchors = self._reader("range.anchor_field", _as_id, ("index", "topic"))
        self._tags = self._reader("range.tag_field", _as_id, ("", "topic"))
        self._flags = self._reader("range.valid_field", _as_code, ("",))
        self._stamps = self._reader("range.stamp", self._as_stamp, ("arrival",))
        if config["range.anchor_field"] == "index" and "[]" not in config["range.distance_field"]:
            raise ConfigError("range.anchor_field is index, so range.distance_field needs a []")

    def decode(self, message: Any, topic: str, arrival_ns: int) -> list[RangeSample]:
        """Return the message's ranges. Those left out are counted."""
        try:
            rows = list(zip(*self._columns(message, topic, arrival_ns), strict=False))
        except _FieldError as error:
            self._faults.drop("range_undecodable", f"{topic}: {error}")
            return []
        samples = []
        for distance, anchor, tag, flag, stamp in rows:
            if flag != self._config["range.valid_value"]:
                self._faults.drop("range_marked_invalid",
                                  f"{topic} marks some ranges as invalid (range.valid_field)")
            elif not anchor:
                self._faults.drop(
                    "range_without_id",
                    f"{topic}: the anchor id in {self._config['range.anchor_field']} is empty, "
                    "garbled or too long; set range.anchor_field (topic, for one topic per anchor)")
            else:
                if not stamp and self._stamps:
                    self._faults.note("range_unstamped", _unstamped(topic, "range.stamp"))
                samples.append(RangeSample(stamp or arrival_ns, anchor, distance, tag))
        return samples

    def _columns(self, message: Any, topic: str, arrival_ns: int) -> list[Any]:
        assert self._distances
        distances = self._distances(message)
        if not isinstance(distances, list):
            distances = [distances]
        anchors: Any
        if self._anchors:
            anchors = self._anchors(message)
        elif self._config["range.anchor_field"] == "index":
            anchors = [self._ids[k] if k < len(self._ids) else str(k)
                       for k in range(len(distances))]
        else:
            anchors = self._topic_id(topic, self._ids)
        tags = self._tags(message) if self._tags else ""
        if self._config["range.tag_field"] == "topic":
            names = self._config["range.tag_ids"]
            tags = self._topic_id(topic, names if len(names) == len(self._topics) else ())
        flags = self._flags(message) if self._flags else self._config["range.valid_value"]
        headerless = self._config["range.stamp"] == "header" and not hasattr(message, "header")
        stamps = self._stamps(message) if self._stamps and not headerless else 0
        columns = [distances, anchors, tags, flags, stamps]
        if any(isinstance(column, list) and len(column) != len(distances) for column in columns):
            raise _FieldError("the arrays differ in length; check each [] in the range.*_field")
        return [column if isinstance(column, list) else repeat(column) for column in columns]

    def _topic_id(self, topic: str, names: tuple[str, ...]) -> str:
        """Go by the configured name, so that a namespace does not rename the anchors."""
        matches = [name for name in self._topics if is_topic(topic, name)]
        if not matches:
            return topic.lstrip("/")
        name = max(matches, key=len)
        return names[self._topics.index(name)] if names else name.lstrip("/")

    def _reader(
        self, parameter: str, convert: Callable[[Any], Any], words: tuple[str, ...] = ()
    ) -> Callable[[Any], Any] | None:
        path = self._config[parameter]
        if path in words:
            return None
        if not is_path(path):
            raise ConfigError(f"{parameter} must be a field path like ranges[].id, not {path!r}")
        get = getter("header.stamp" if (parameter, path) == ("range.stamp", "header") else path)
        many = "[]" in path

        def read(message: Any) -> Any:
            try:
                return [convert(item) for item in get(message)] if many else convert(get(message))
            except _UNREADABLE:
                fields = ", ".join(dict(leaves(message)))
                raise _FieldError(
                    f"cannot read {parameter} = {path}; the message has {fields}") from None

        return read

    def _as_stamp(self, value: Any) -> int:
        if hasattr(value, "nanosec"):
            return int(value.sec) * 1_000_000_000 + int(value.nanosec)
        return round(Fraction(_plain(value)) * self._stamp_unit)


def _unstamped(topic: str, parameter: str) -> str:
    return (f"{topic} has no stamps, so arrival time is used (record time, in a bag); "
            f"set {parameter} to arrival to confirm")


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
