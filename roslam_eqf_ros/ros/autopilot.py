"""Says when an output that is meant for an autopilot cannot reach it."""

import time
from typing import Any

from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

from ..estimator import FaultLog
from ..io.messages.autopilot import MAVROS_TOPIC, POSITION_KNOWN, Feed
from ..io.messages.diagnostics import ERROR, OK, WARN, diagnostic
from ..io.messages.parts import Fields
from ..types import Odometry, State
from .interfaces import message_class
from .loop import Loop

MAVROS_ADVICE = ("start MAVROS with its odometry plugin, which is in the package mavros_extras, "
                 "and check output.odometry_topic")
PX4_ADVICE = "start the uXRCE-DDS agent and PX4's client, and check output.px4_topic"
ONLOOKERS = ("rviz", "rosbag2", "_ros2cli", "rqt", "foxglove", "plotjuggler")  # by node name
DISCOVERY = 3.0  # s that a subscriber has to appear
# Both routes carry positions as float32, whose steps are 8 mm here and 0.5 m in UTM.
FARTHEST = 1e5  # m


class AutopilotWatch:
    """`feeds` are by the topic that an autopilot should read."""

    def __init__(self, node: Node, loop: Loop, feeds: dict[str, Feed], faults: FaultLog) -> None:
        self._node, self._feeds, self._faults = node, feeds, faults
        self._started = time.monotonic()
        self._level, self._message = WARN, "looking for a subscriber"
        self._is_linked, self._doubt = True, ""
        for topic in feeds:
            if topic.endswith(MAVROS_TOPIC):
                self._follow_mavros(loop, topic.removesuffix(MAVROS_TOPIC) + "/state")

    def check(self, latest: Odometry | None, state: State) -> None:
        if problems := self._problems(latest):
            if time.monotonic() - self._started > DISCOVERY:
                self._level, self._message = ERROR, "; ".join(problems.values())
                for kind, problem in problems.items():
                    self._faults.note(kind, problem)
        elif state not in POSITION_KNOWN:
            self._level, self._message = WARN, f"subscribed, but the state is {state}"
        else:
            self._level = WARN if self._doubt else OK
            self._message = self._doubt or "subscribed"

    def diagnostic(self, node_name: str) -> Fields:
        return diagnostic(node_name, "autopilot", self._level, self._message,
                          {"topics": ", ".join(self._feeds)})

    def _problems(self, latest: Odometry | None) -> dict[str, str]:
        problems = {}
        if unread := [topic for topic in self._feeds if not self._has_reader(topic)]:
            problems["autopilot_not_listening"] = "; ".join(
                f"no autopilot subscribes to {topic}; "
                + (MAVROS_ADVICE if topic.endswith(MAVROS_TOPIC) else PX4_ADVICE)
                for topic in unread)
        elif not self._is_linked:
            problems["autopilot_not_listening"] = (
                "MAVROS is not connected to an autopilot; check its fcu_url and the cable")
        if held := [f"nothing is sent on {topic}: {feed.missing}"
                    for topic, feed in self._feeds.items() if feed.missing]:
            problems["autopilot_held_back"] = "; ".join(held)
        if latest and max(map(abs, latest.position)) > FARTHEST:
            problems["autopilot_precision"] = (
                "the map's coordinates are too large for an autopilot's 32-bit positions; "
                "subtract a nearby point from the survey")
        return problems

    def _has_reader(self, topic: str) -> bool:
        return any(not reader.node_name.startswith(ONLOOKERS)
                   for reader in self._node.get_subscriptions_info_by_topic(topic))

    def _follow_mavros(self, loop: Loop, topic: str) -> None:
        """MAVROS subscribes with no autopilot attached. It tells its state at each heartbeat."""
        def on_state(message: Any, _: int) -> None:
            self._is_linked = message.connected

        try:
            message_type = message_class("mavros_msgs/State")
        except ImportError:
            self._doubt = "subscribed, but without mavros_msgs the link cannot be checked"
        else:
            self._is_linked = False
            loop.subscribe(message_type, topic, qos_profile_sensor_data, on_state)
