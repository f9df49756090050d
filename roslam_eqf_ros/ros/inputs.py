"""Subscribes to the IMU and the ranges, feeds the estimator, and explains a silent topic."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ..estimator import Estimator, FaultLog
from ..io.messages.decode import ImuDecoder, RangeDecoder
from ..io.messages.diagnostics import ERROR, OK, WARN, diagnostic, prefixed
from ..io.messages.parts import Fields
from ..parameters import Config, ConfigError
from . import cdr
from .interfaces import message_class
from .loop import Loop

# Best effort and volatile match every publisher. The depth holds two seconds at 1 kHz.
QOS = QoSProfile(depth=2000, reliability=ReliabilityPolicy.BEST_EFFORT)
SILENCE = 3.0  # s


def resolve_topic(node: Node, name: str, parameter: str) -> str:
    try:
        return node.resolve_topic_name(name)
    except (NameValidationException, RuntimeError, ValueError):
        raise ConfigError(f"{parameter}: {name!r} is not a valid topic name") from None


class _Input:
    def __init__(self, topic: str, type_name: str, parameters: tuple[str, str]) -> None:
        self.topic, self.type_name, self.parameters = topic, type_name, parameters
        self.count = self.count_when_checked = 0
        self.last_heard = time.monotonic()
        self.problem = ""


class Inputs:
    def __init__(self, node: Node, loop: Loop, config: Config, estimator: Estimator,
                 faults: FaultLog) -> None:
        self._node, self._loop, self._config, self._faults = node, loop, config, faults
        self._estimator = estimator
        self._imu_decoder = ImuDecoder(config, faults)
        self._range_decoder = RangeDecoder(config, faults)
        self._clock: Any = node.get_clock()  # a ROSClock, which rclpy's types do not say
        self._on_sim_time = False
        self._inputs: list[_Input] = []
        self._raw_imu = config["imu.type"] == "sensor_msgs/msg/Imu"
        self._subscribe(config["imu.topic"], ("imu.topic", "imu.type"), self._on_imu, self._raw_imu)
        for name in dict.fromkeys(config["range.topics"]):
            self._subscribe(name, ("range.topics", "range.type"), self._on_ranges)
        self._watch()
        loop.every(1.0, self._watch)

    def diagnostic(self, node_name: str) -> Fields:
        problems = [source.problem for source in self._inputs if source.problem]
        imu, *ranges = self._inputs
        is_blind = imu.problem or all(source.problem for source in ranges)
        return diagnostic(
            node_name, "inputs", ERROR if is_blind else WARN if problems else OK,
            "; ".join(problems) or "listening",
            {"executor": "direct" if self._loop.is_direct else "stock",
             **prefixed("received", {source.topic: source.count for source in self._inputs})})

    def _subscribe(self, name: str, parameters: tuple[str, str],
                   feed: Callable[[Any, str, int], None], raw: bool = False) -> None:
        topic_parameter, type_parameter = parameters
        type_name = self._config[type_parameter]
        try:
            message_type = message_class(type_name)
        except (ImportError, ValueError) as error:
            raise ConfigError(f"{type_parameter} is {type_name}, which is not installed ({error}); "
                              "source the workspace that holds it") from None
        source = _Input(resolve_topic(self._node, name, topic_parameter), type_name, parameters)
        self._inputs.append(source)

        def handle(message: Any, arrival: int) -> None:
            source.count += 1
            if self._on_sim_time:  # which stays at zero without a /clock
                arrival = self._clock.now().nanoseconds or arrival
            feed(message, name, arrival)  # the configured name, so that remapping renames no anchor

        self._loop.subscribe(message_type, name, QOS, handle, raw)

    def _on_imu(self, message: Any, topic: str, arrival: int) -> None:
        sample = self._imu_decoder.decode(
            cdr.read_imu(message) if self._raw_imu else message, topic, arrival)
        if sample is not None:
            self._estimator.add_imu(*sample)

    def _on_ranges(self, message: Any, topic: str, arrival: int) -> None:
        for sample in self._range_decoder.decode(message, topic, arrival):
            self._estimator.add_range(*sample)

    def _watch(self) -> None:
        self._on_sim_time = self._clock.ros_time_is_active
        now = time.monotonic()
        for source in self._inputs:
            if source.count != source.count_when_checked:
                source.count_when_checked, source.last_heard, source.problem = source.count, now, ""
            elif now - source.last_heard > SILENCE:
                source.problem = self._explain_silence(source)
        if problems := [source.problem for source in self._inputs if source.problem]:
            self._faults.note("silent_topic", "; ".join(problems))

    def _explain_silence(self, source: _Input) -> str:
        topic_parameter, type_parameter = source.parameters
        publishers = self._node.get_publishers_info_by_topic(source.topic)
        types = sorted({publisher.topic_type for publisher in publishers})
        if source.type_name in types:
            return f"{source.topic} is silent, though it has a publisher of {source.type_name}"
        if types:
            return (f"{source.topic} carries {', '.join(types)}, not {source.type_name}; "
                    f"set {type_parameter}")
        others = [name for name, kinds in self._node.get_topic_names_and_types()
                  if source.type_name in kinds and self._node.count_publishers(name)]
        hint = f" ({source.type_name} is published on {', '.join(others[:5])})" if others else ""
        return f"{source.topic} has no publisher; set {topic_parameter}{hint}"
