"""Publishes everything that the node has to tell."""

from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from ..estimator import FaultLog
from ..io.messages import px4
from ..io.messages.autopilot import HEADING_KNOWN
from ..io.messages.outputs import (
    DIAGNOSTICS,
    FIX,
    FIX_TOPIC,
    MAP_PERIOD,
    MAP_TOPICS,
    ODOMETRY,
    POSE,
    Batches,
    Messages,
)
from ..io.messages.parts import Fields
from ..parameters import Config, ConfigError
from ..types import Odometry
from .autopilot import AutopilotWatch
from .estimation import Estimation
from .inputs import resolve_topic
from .interfaces import make_message, message_class
from .loop import Loop
from .transforms import Transforms
from .watchdog import Watchdog

DEPTH = 1000  # holds the odometry of a burst, and several batches of anchors
MAP_DEPTHS = {"landmark_estimates": DEPTH, "landmarks": 10}  # the others replace their last message
BATCH_PERIOD = 0.1  # s; a large map goes out in portions, so that it holds up no odometry
STATE_PERIOD = 0.1  # s between checks for a change
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Outputs:
    """`describe_inputs` gives the diagnostic entry of the inputs, for a node's name."""

    def __init__(self, node: Node, loop: Loop, config: Config, estimation: Estimation,
                 faults: FaultLog, describe_inputs: Callable[[str], Fields]) -> None:
        self._node, self._config, self._estimation = node, config, estimation
        self._latest: Odometry | None = None
        self._describers = [describe_inputs]
        self._unsent: dict[Any, Batches] = {}  # by publisher

        self._odometry = self._publisher(message_class(ODOMETRY), "output.odometry_topic")
        self._messages = Messages(config, make_message, node.get_namespace(),
                                  self._odometry.topic_name)
        self._pose = config["output.pose_topic"] and self._publisher(
            message_class(POSE), "output.pose_topic", LATCHED)
        self._state, self._told_state = node.create_publisher(String, "~/state", LATCHED), ""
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
        self.watchdog = Watchdog(estimation, config["motion.source"], faults, on_change=diagnose)
        loop.at_each_turn(self.watchdog.check)
        loop.every(BATCH_PERIOD, self._continue)
        self._tell_state()
        loop.every(STATE_PERIOD, self._tell_state)

    @property
    def map_frame(self) -> str:
        return self._messages.map_frame

    def publish(self, odometry: Odometry) -> None:
        messages, estimator = self._messages, self._estimation.estimator
        if messages.holds_back(estimator):
            return
        if message := messages.own_odometry(odometry, estimator):
            self._odometry.publish(message)
        if message := messages.px4_odometry(odometry, estimator):
            self._px4.publish(message)
        if not messages.holds_back_attitude:
            self._transforms.publish(odometry, estimator.state in HEADING_KNOWN)
        if self._pose and (message := messages.pose(odometry, estimator)):
            self._pose.publish(message)
        if (estimator.origin and self._fix.get_subscription_count()
                and (fix := messages.fix(odometry, estimator))):
            self._fix.publish(fix)
        messages.extend_path(odometry, estimator)
        self._latest = odometry

    def _publisher(self, message_type: Any, parameter: str, qos: QoSProfile | int = DEPTH) -> Any:
        resolve_topic(self._node, self._config[parameter], parameter)
        return self._node.create_publisher(message_type, self._config[parameter], qos)

    def _tell_state(self) -> None:
        if (state := self.watchdog.state) != self._told_state:
            self._told_state = state
            self._state.publish(String(data=state))

    def _watch_autopilot(self, loop: Loop, faults: FaultLog) -> None:
        routes = (self._px4, self._messages.px4_feed), (self._odometry, self._messages.mavros_feed)
        if feeds := {publisher.topic_name: feed for publisher, feed in routes if feed}:
            watch = AutopilotWatch(self._node, loop, feeds, faults)
            loop.every(MAP_PERIOD, lambda: watch.check(self._latest, self.watchdog.state))
            self._describers.append(watch.diagnostic)

    def _now(self) -> int:
        return self._node.get_clock().now().nanoseconds

    def _map(self, topic: str) -> Batches:
        stamp = self._latest.stamp if self._latest else self._now()
        return self._messages.map_messages(topic, stamp, self._estimation.estimator)

    def _diagnostics(self) -> Batches:
        name = self._node.get_fully_qualified_name()
        return self._messages.diagnostics(self._now(), name, self._estimation.estimator,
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
