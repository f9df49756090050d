"""Messages to samples. Only attributes are read, so rclpy and rosbags share this code."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...estimator import FaultLog
from ...estimator.intake import MAX_ID_LENGTH as MAX_ID_LENGTH
from ...factors import STREAMS
from ...factors.stream import Stream, Unusable
from ...parameters import Config, ConfigError
from ...types import IMU_FLAGS, ImuSample, Reading, Sample
from . import cdr
from .fields import UNREADABLE
from .ranges import RangeDecoder
from .stamps import SourceClock, Stamper, nanoseconds

_PX4_INVALID = 2**31 - 1


class Input(NamedTuple):
    """A topic to read, live or from a bag."""

    name: str  # `imu`, `range` or a stream's: the prefix of its parameters
    topic: str
    decode: Callable[[Any, str, int], list[Sample]]  # of a message, its topic and its arrival

    @property
    def topic_parameter(self) -> str:
        return "range.topics" if self.name == "range" else f"{self.name}.topic"


def configured_inputs(config: Config, faults: FaultLog) -> list[Input]:
    """Every input that is on. Its decoder counts in `faults` whatever it leaves out."""
    source, inputs, clock = config["motion.source"], [], SourceClock()
    if source == "imu":
        inputs.append(Input("imu", config["imu.topic"], ImuDecoder(config, faults, clock).decode))
    elif not config[f"{source}.topic"]:
        raise ConfigError(f"motion.source is {source}, so {source}.topic must be set")
    ranges = RangeDecoder(config, faults).decode
    inputs += [Input("range", topic, ranges) for topic in dict.fromkeys(config["range.topics"])]
    for name, stream in STREAMS.items():
        if topic := config[f"{name}.topic"]:
            decoder = (RangeDecoder(config, faults, stream) if stream.ids
                       else StreamDecoder(config, faults, stream, clock))
            inputs.append(Input(name, topic, decoder.decode))
    return inputs


class ImuDecoder:
    """Reads `sensor_msgs/Imu` and PX4's `SensorCombined`."""

    def __init__(self, config: Config, faults: FaultLog, clock: SourceClock | None = None) -> None:
        self._faults, self._stamper = faults, Stamper("imu", config, faults, clock)
        self._check_axes = not any(config["imu.mount_rpy"])
        self._calibrations: tuple[int, int] | None = None

    def decode(self, message: Any, topic: str, arrival_ns: int) -> list[Sample]:
        flags: tuple[float, ...] = ()
        try:
            if isinstance(message, cdr.Imu):
                stamp, frame, gyro, accel = message
            elif hasattr(message, "gyro_rad"):
                if message.accelerometer_timestamp_relative == _PX4_INVALID:
                    self._faults.drop("imu_marked_invalid", f"{topic} marks a sample as invalid")
                    return []
                stamp, frame = int(message.timestamp) * 1000, ""
                wx, wy, wz = map(float, message.gyro_rad)
                ax, ay, az = map(float, message.accelerometer_m_s2)
                gyro, accel, flags = (wx, -wy, -wz), (ax, -ay, -az), self._px4_flags(message)
            else:
                w, a = message.angular_velocity, message.linear_acceleration
                stamp, frame = nanoseconds(message.header.stamp), message.header.frame_id
                gyro, accel = (w.x, w.y, w.z), (a.x, a.y, a.z)
            if self._check_axes:
                self._name_axes(frame, topic)
        except UNREADABLE as error:
            self._faults.drop("imu_undecodable", f"{topic} is no IMU ({error}); check imu.topic")
            return []
        sample = ImuSample(self._stamper(stamp, topic, arrival_ns), gyro, accel)
        return [Reading(IMU_FLAGS, sample.stamp, flags), sample] if any(flags) else [sample]

    def _px4_flags(self, message: Any) -> tuple[float, ...]:
        """Earlier releases of PX4 lack some of these fields."""
        gyro, accel, *clipping = (getattr(message, field, 0) for field in (
            "gyro_calibration_count", "accel_calibration_count",
            "gyro_clipping", "accelerometer_clipping"))
        before, self._calibrations = self._calibrations or (gyro, accel), (gyro, accel)
        return tuple(float(bool(flag))
                     for flag in (gyro != before[0], accel != before[1], *clipping))

    def _name_axes(self, frame: str, topic: str) -> None:
        self._check_axes = False
        if frame.lower().endswith(("_ned", "_frd")):
            self._faults.note(
                "imu_upside_down", f"{topic} is in the frame {frame}, whose axes are forward, "
                "right, down, so the output is upside down; set imu.mount_rpy to [180, 0, 0]")


class StreamDecoder:
    """Reads a stream with the reader that it has for `<stream>.type`."""

    def __init__(self, config: Config, faults: FaultLog, stream: Stream,
                 clock: SourceClock | None = None) -> None:
        self._name, self._faults = stream.name, faults
        self._read = stream.readers[config[f"{stream.name}.type"]]
        self._stamper = Stamper(stream.name, config, faults, clock)

    def decode(self, message: Any, topic: str, arrival_ns: int) -> list[Sample]:
        name = self._name
        try:
            values = tuple(map(float, self._read(message)))
        except Unusable as error:
            self._faults.drop(f"{name}_unusable", f"{topic}: {error}")
            return []
        except UNREADABLE as error:
            self._faults.drop(f"{name}_undecodable", f"{topic}: {error}; check {name}.type")
            return []
        if not hasattr(message, "header"):  # by the user's choice of type, so nothing to confirm
            return [Reading(name, arrival_ns, values)]
        stamp = self._stamper(nanoseconds(message.header.stamp), topic, arrival_ns)
        return [Reading(name, stamp, values)]
