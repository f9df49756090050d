"""Says when an output that is meant for an autopilot cannot reach it."""

import time

from rclpy.node import Node

from ..estimator import FaultLog
from ..io.messages.diagnostics import ERROR, OK, WARN, diagnostic
from ..io.messages.parts import Fields
from ..types import Odometry

MAVROS_TOPIC = "/odometry/out"  # under the name of the MAVROS node
MAVROS_ADVICE = ("start MAVROS with its odometry plugin, which is in the package mavros_extras, "
                 "and check output.odometry_topic")
PX4_ADVICE = "start the uXRCE-DDS agent and PX4's client, and check output.px4_topic"
ONLOOKERS = ("rviz", "rosbag2", "_ros2cli", "rqt", "foxglove", "plotjuggler")  # by node name
DISCOVERY = 3.0  # s that a subscriber has to appear
# Both routes carry positions as float32, whose steps are 8 mm here and 0.5 m in UTM.
FARTHEST = 1e5  # m


class AutopilotWatch:
    """`advice` holds, for each topic that an autopilot should read, what to do if none does."""

    def __init__(self, node: Node, advice: dict[str, str], faults: FaultLog) -> None:
        self._node, self._advice, self._faults = node, advice, faults
        self._started = time.monotonic()
        self._level, self._message = WARN, "looking for a subscriber"

    def check(self, latest: Odometry | None) -> None:
        problems = {"autopilot_not_listening": "; ".join(
            f"no autopilot subscribes to {topic}; {advice}"
            for topic, advice in self._advice.items() if not self._has_reader(topic))}
        if latest and max(map(abs, latest.position)) > FARTHEST:
            problems["autopilot_precision"] = (
                "the map's coordinates are too large for an autopilot's 32-bit positions; "
                "subtract a nearby point from the survey")
        if not any(problems.values()):
            self._level, self._message = OK, "subscribed"
        elif time.monotonic() - self._started > DISCOVERY:
            self._level, self._message = ERROR, "; ".join(filter(None, problems.values()))
            for kind, problem in problems.items():
                if problem:
                    self._faults.note(kind, problem)

    def diagnostic(self, node_name: str) -> Fields:
        return diagnostic(node_name, "autopilot", self._level, self._message,
                          {"topics": ", ".join(self._advice)})

    def _has_reader(self, topic: str) -> bool:
        return any(not reader.node_name.startswith(ONLOOKERS)
                   for reader in self._node.get_subscriptions_info_by_topic(topic))
