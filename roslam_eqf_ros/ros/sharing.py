"""Carries the fleet's payloads over one topic, and reports on the fleet."""

import time
from array import array
from typing import Any, cast

from rclpy.node import Node
from std_msgs.msg import UInt8MultiArray

from ..fleet import TICK, Member
from ..io.messages.diagnostics import OK, WARN, diagnostic
from ..io.messages.outputs import DIAGNOSTICS, MAP_PERIOD
from ..io.messages.wire import diagnostic_array
from .estimation import Estimation
from .inputs import resolve_topic
from .interfaces import message_class
from .loop import Loop

DEPTH = 100  # holds every share of a fleet, which a newcomer gets at once


class Sharing:
    """The topic keeps no history: vehicles send each other what they lack, through any bridge."""

    def __init__(self, node: Node, loop: Loop, topic: str, estimation: Estimation) -> None:
        self._node, self._estimation = node, estimation
        resolve_topic(node, topic, "fleet.topic")
        self._publisher = node.create_publisher(UInt8MultiArray, topic, DEPTH)
        self._diagnostics = node.create_publisher(message_class(DIAGNOSTICS), "/diagnostics", 10)
        loop.subscribe(UInt8MultiArray, topic, self._publisher.qos_profile, self._receive)
        loop.every(TICK, self._exchange)
        loop.every(MAP_PERIOD, self._report)

    @property
    def _member(self) -> Member:
        return cast(Member, self._estimation.estimator)

    def _receive(self, message: Any, _arrival: int) -> None:
        self._member.receive(bytes(message.data))

    def _exchange(self, is_last: bool = False) -> None:
        for payload in self._member.exchange(time.time(), is_last):
            self._publisher.publish(UInt8MultiArray(data=array("B", payload)))

    def leave(self) -> None:
        self._exchange(is_last=True)

    def _report(self) -> None:
        member = self._member
        group, disputes = member.group, member.disputes
        vehicles = ", ".join(group.vehicles if group else ())
        message = "; ".join(disputes) or (f"in the map of {vehicles}" if group else "alone")
        entry = diagnostic(
            self._node.get_fully_qualified_name(), "fleet", WARN if disputes else OK, message,
            {"vehicles": vehicles, "frame": f"{group.frame.key:012x}" if group else "",
             "shares": len(member.ledger.shares), "bytes_sent": member.ledger.sent})
        self._diagnostics.publish(
            diagnostic_array(self._node.get_clock().now().nanoseconds, [entry]))
