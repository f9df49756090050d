"""Publishes everything that the node has to tell."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node

from ..estimator import Estimator, FaultLog
from ..io.messages import px4
from ..io.messages.outputs import (
    DIAGNOSTICS,
    FIX,
    FIX_TOPIC,
    MAP_PERIOD,
    MAP_TOPICS,
    ODOMETRY,
    Batches,
    Messages,
)
from ..io.messages.parts import Fields
from ..parameters import Config, ConfigError
from ..types import Odometry
from .autopilot import MAVROS_ADVICE, MAVROS_TOPIC, PX4_ADVICE, AutopilotWatch
from .inputs import resolve_topic
from .interfaces import make_message, message_class
from .loop import Loop
from .transforms import Transforms
from .watchdog import Watchdog

DEPTH = 1000  # holds the odometry of a burst, and several batches of anchors
MAP_DEPTHS = {"landmark_estimates": DEPTH, "landmarks": 10}  # the others replace their last message
BATCH_PERIOD = 0.1  # s; a large map goes out in portions, so that it holds up no odometry


class Outputs:
    """`describe_inputs` gives the diagnostic entry of the inputs, for a node's name."""

    def __init__(self, node: Node, loop: Loop, config: Config, estimator: Estimator,
                 faults: FaultLog, describe_inputs: Callable[[str], Fields]) -> None:
        self._node, self._config, self._estimator = node, config, estimator
        self._messages = Messages(config, make_message, node.get_namespace())
        self._latest: Odometry | None = None
        self._describers = [describe_inputs]
        self._unsent: dict[Any, Batches] = {}  # by publisher

        self._odometry = self._publisher(message_class(ODOMETRY), "output.odometry_topic")
        self._px4 = config["output.px4_topic"] and self._publisher(_px4_class(), "output.px4_topic")
        self._fix = node.create_publisher(message_class(FIX), FIX_TOPIC, 10)
        self._transforms = Transforms(node, loop, config, self._messages, faults)
        self._watch_autopilot(loop, faults)
        for topic, type_name in MAP_TOPICS.items():
            publisher = node.create_publisher(
                message_class(type_name), topic, MAP_DEPTHS.get(topic, 1))
            loop.every(MAP_PERIOD, partial(self._begin, publisher, partial(self._map, topic)))
        publisher = node.create_publisher(message_class(DIAGNOSTICS), "/diagnostics", 10)
        diagnose = partial(self._begin, publisher, self._diagnostics)
        loop.every(MAP_PERIOD, diagnose)
        self.watchdog = Watchdog(estimator, config["motion.source"], faults, on_change=diagnose)
        loop.at_each_turn(self.watchdog.check)
        loop.every(BATCH_PERIOD, self._continue)

    def publish(self, odometry: Odometry) -> None:
        messages, estimator = self._messages, self._estimator
        self._odometry.publish(messages.odometry(odometry))
        if self._px4:
            self._px4.publish(messages.px4_odometry(odometry, estimator))
        self._transforms.publish(odometry)
        if (estimator.origin and self._fix.get_subscription_count()
                and (fix := messages.fix(odometry, estimator))):
            self._fix.publish(fix)
        messages.extend_path(odometry, estimator)
        self._latest = odometry

    def _publisher(self, message_type: Any, parameter: str) -> Any:
        resolve_topic(self._node, self._config[parameter], parameter)
        return self._node.create_publisher(message_type, self._config[parameter], DEPTH)

    def _watch_autopilot(self, loop: Loop, faults: FaultLog) -> None:
        advice = {self._px4.topic_name: PX4_ADVICE} if self._px4 else {}
        if self._odometry.topic_name.endswith(MAVROS_TOPIC):
            advice[self._odometry.topic_name] = MAVROS_ADVICE
        if advice:
            watch = AutopilotWatch(self._node, advice, faults)
            loop.every(MAP_PERIOD, lambda: watch.check(self._latest))
            self._describers.append(watch.diagnostic)

    def _now(self) -> int:
        return self._node.get_clock().now().nanoseconds

    def _map(self, topic: str) -> Batches:
        stamp = self._latest.stamp if self._latest else self._now()
        return self._messages.map_messages(topic, stamp, self._estimator)

    def _diagnostics(self) -> Batches:
        name = self._node.get_fully_qualified_name()
        return self._messages.diagnostics(self._now(), name, self._estimator,
                                          *(describe(name) for describe in self._describers),
                                          status=self.watchdog.status())

    def _begin(self, publisher: Any, build: Callable[[], Batches]) -> None:
        if publisher.get_subscription_count():
            self._unsent[publisher] = build()
            self._send_batch(publisher)

    def _continue(self) -> None:
        for publisher in list(self._unsent):
            self._send_batch(publisher)

    def _send_batch(self, publisher: Any) -> None:
        batch = next(self._unsent[publisher], None)
        if batch is None:
            del self._unsent[publisher]
        for message in batch or ():
            publisher.publish(message)


def _px4_class() -> Any:
    try:
        found = message_class(px4.VEHICLE_ODOMETRY)
    except ImportError as error:
        raise ConfigError(f"output.px4_topic needs px4_msgs, which is not installed ({error}); "
                          "source the workspace that holds it") from None
    if missing := px4.LAYOUT.keys() - found.get_fields_and_field_types().keys():
        raise ConfigError("output.px4_topic needs the px4_msgs of PX4 1.14 or later; this one's "
                          f"VehicleOdometry has no {', '.join(sorted(missing))}")
    return found
