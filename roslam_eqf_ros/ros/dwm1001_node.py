"""Publishes the ranges of a DWM1001 tag on a serial port."""

import time
from collections.abc import Callable
from contextlib import ExitStack

from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from sensor_msgs.msg import Range

from ..estimator import FaultLog
from ..io.drivers.dwm1001 import Tag
from ..io.messages.diagnostics import ERROR, OK, WARN, diagnostic, prefixed
from ..io.messages.outputs import DIAGNOSTICS, MAP_PERIOD
from ..io.messages.parts import header
from .interfaces import make_message, range_message

LEVELS = {"disconnected": ERROR, "starting": WARN, "streaming": OK}
SERVICE_PERIOD = 0.2  # s between looks at the parameter services


class Dwm1001Node(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        node = self._node = Node("dwm1001_node")
        self.callback(node.destroy_node)
        self._port = str(node.declare_parameter("port", "/dev/ttyACM0", ParameterDescriptor(
            description="Serial port of the tag.", read_only=True, dynamic_typing=True)).value)
        self._faults = FaultLog(lambda message: node.get_logger().warning(message))
        self._tag = Tag(self._port, self._faults)
        self.callback(self._tag.close)
        self._ranges = node.create_publisher(Range, "ranges", 100)
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self.callback(self._executor.shutdown)
        self._published = 0
        self._state = self._tag.state
        node.create_timer(MAP_PERIOD, self._report, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def run(self, is_stopped: Callable[[], bool]) -> None:
        """Block on the port and not in the executor, so that a range is stamped as it arrives."""
        next_spin = 0.0
        while not is_stopped():
            if ranges := self._tag.read():
                stamp = self._now()
                for anchor, distance in ranges:
                    self._ranges.publish(range_message(stamp, anchor, distance))
                self._published += len(ranges)
            if time.monotonic() >= next_spin:
                next_spin = time.monotonic() + SERVICE_PERIOD
                self._executor.spin_once(timeout_sec=0)

    def _now(self) -> int:
        return self._node.get_clock().now().nanoseconds

    def _report(self) -> None:
        state, faults = self._tag.state, self._faults
        if state != self._state:
            self._state = state
            self._node.get_logger().info(f"{self._port}: {state}")
        entry = diagnostic(self._node.get_fully_qualified_name(), "tag", LEVELS[state], state, {
            "port": self._port, "published": self._published,
            **prefixed("dropped", faults.dropped), **prefixed("events", faults.events),
            **prefixed("notice", faults.notices)})
        self._diagnostics.publish(
            make_message(DIAGNOSTICS, {"header": header(self._now(), ""), "status": [entry]}))
