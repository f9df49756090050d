"""Subscribes to every input, feeds the estimator, and explains a silent topic."""

import struct
import time
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ..estimator import FaultLog
from ..filters.step import TDOA
from ..io.messages import cdr
from ..io.messages.decode import Input, configured_inputs
from ..io.messages.diagnostics import ERROR, OK, WARN, diagnostic, prefixed
from ..io.messages.parts import Fields
from ..io.replay import feed
from ..parameters import PARAMETERS, Config, ConfigError
from .estimation import Estimation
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


class _Subscribed:
    def __init__(self, source: Input, topic: str, type_name: str) -> None:
        self.name, self.topic_parameter = source.name, source.topic_parameter
        self.topic, self.type_name = topic, type_name
        self.count = self.count_when_checked = 0
        self.last_heard = time.monotonic()
        self.problem = ""


class Inputs:
    """Make it after the node's publishers, so that it can refuse to listen to them."""

    def __init__(self, node: Node, loop: Loop, config: Config, estimation: Estimation,
                 faults: FaultLog) -> None:
        self._node, self._loop, self._config, self._faults = node, loop, config, faults
        self._estimation = estimation
        self._clock: Any = node.get_clock()  # a ROSClock, which rclpy's types do not say
        self._on_sim_time = False
        self._own_topics = {publisher.topic_name for publisher in node.publishers}
        self._inputs = [self._subscribe(source) for source in configured_inputs(config, faults)]
        self._watch()
        loop.every(1.0, self._watch)

    def diagnostic(self, node_name: str, stoppage: str) -> Fields:
        """`stoppage` is what the watchdog says of the motion source, if anything."""
        problems = list(filter(None, [*(source.problem for source in self._inputs), stoppage]))
        heard = {source.name for source in self._inputs
                 if not (source.problem or self._is_spare(source))}
        is_blind = stoppage or self._config["motion.source"] not in heard or not (
            heard & {"range", TDOA})
        return diagnostic(
            node_name, "inputs", ERROR if is_blind else WARN if problems else OK,
            "; ".join(problems) or "listening",
            {"executor": "direct" if self._loop.is_direct else "stock",
             **prefixed("received", {source.topic: source.count for source in self._inputs})})

    def _subscribe(self, source: Input) -> _Subscribed:
        type_name = self._config[f"{source.name}.type"]
        try:
            message_type = message_class(type_name)
        except (ImportError, ValueError) as error:
            raise ConfigError(f"{source.name}.type is {type_name}, which is not installed "
                              f"({error}); source the workspace that holds it") from None
        topic = resolve_topic(self._node, source.topic, source.topic_parameter)
        if topic in self._own_topics:
            raise ConfigError(f"{source.topic_parameter} is {topic}, which is this node's own "
                              "output; name the sensor's topic, or move the output")
        subscribed, read = _Subscribed(source, topic, type_name), cdr.READERS.get(type_name)

        def handle(message: Any, arrival: int) -> None:
            subscribed.count += 1
            if self._on_sim_time:  # which stays at zero without a /clock
                arrival = self._clock.now().nanoseconds or arrival
            if read:
                try:
                    message = read(message)
                except (struct.error, IndexError):
                    self._faults.drop("corrupt_message", f"a message on {topic} is cut short")
                    return
            # Decoders get the configured name, so that remapping renames no anchor.
            feed(source.decode(message, source.topic, arrival), self._estimation.estimator)

        self._loop.subscribe(message_type, source.topic, QOS, handle, raw=bool(read))
        return subscribed

    def _watch(self) -> None:
        self._on_sim_time = self._clock.ros_time_is_active
        now = time.monotonic()
        for source in self._inputs:
            # Radios often range among themselves only while they are set up.
            is_done = source.count and source.name == "anchor_ranges"
            if is_done or self._is_spare(source) or source.count != source.count_when_checked:
                source.count_when_checked, source.last_heard, source.problem = source.count, now, ""
            elif now - source.last_heard > SILENCE:
                source.problem = self._explain_silence(source)
        if problems := [source.problem for source in self._inputs if source.problem]:
            self._faults.note("silent_topic", "; ".join(problems))

    def _is_spare(self, source: _Subscribed) -> bool:
        """The default range topic of a tag that only listens."""
        return (source.name == "range" and not source.count and bool(self._config["tdoa.topic"])
                and self._config["range.topics"] == PARAMETERS["range.topics"].default)

    def _explain_silence(self, source: _Subscribed) -> str:
        publishers = self._node.get_publishers_info_by_topic(source.topic)
        types = sorted({publisher.topic_type for publisher in publishers})
        if source.type_name in types:
            return f"{source.topic} is silent, though it has a publisher of {source.type_name}"
        if types:
            return (f"{source.topic} carries {', '.join(types)}, not {source.type_name}; "
                    f"set {source.name}.type")
        others = [name for name, kinds in self._node.get_topic_names_and_types()
                  if source.type_name in kinds and name not in self._own_topics
                  and self._node.count_publishers(name)]
        hint = f" ({source.type_name} is published on {', '.join(others[:5])})" if others else ""
        return f"{source.topic} has no publisher; set {source.topic_parameter}{hint}"
