"""Drives real nodes over DDS, cheaply enough not to disturb what it measures."""

import importlib.util
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import psutil
from rclpy.node import Node
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu, Range

from roslam_eqf_ros.analysis.simulation.catalogue import SCENARIOS
from roslam_eqf_ros.analysis.simulation.simulate import Scenario
from roslam_eqf_ros.cli.simulate import overrides
from roslam_eqf_ros.factors import STREAMS
from roslam_eqf_ros.io.messages.outputs import DIAGNOSTICS
from roslam_eqf_ros.io.messages.parts import SECOND
from roslam_eqf_ros.io.recording_writer import stream_topic
from roslam_eqf_ros.ros.interfaces import imu_message, message_class, range_message
from roslam_eqf_ros.ros.play import standard_message
from roslam_eqf_ros.ros.process import isolate, require_ros, ros_context
from roslam_eqf_ros.types import ImuSample, Reading, Sample

from . import common

EPOCH = 1_700_000_000 * SECOND
NODE = ("-c", "import sys; from roslam_eqf_ros.ros.main import eqf_node; sys.exit(eqf_node())",
        "--ros-args", "--log-level", "error")
MARK = 1234.5  # found again in a serialised message, to learn where a field lies


def family(process: subprocess.Popen) -> list[psutil.Process]:
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def cpu_seconds(process: subprocess.Popen) -> float:
    return sum(sum(member.cpu_times()[:4]) for member in family(process))


def has_tf() -> bool:
    return importlib.util.find_spec("tf2_msgs") is not None


def conditions() -> str:
    return f"{common.hardware()}, {'with' if has_tf() else 'without'} TF."


class Rig(ExitStack):
    def __init__(self, scenario: Scenario = SCENARIOS["aerial"]) -> None:
        super().__init__()
        self._scenario = scenario
        require_ros()
        isolate()
        self.enter_context(ros_context())
        self._node = Node("rig")
        self.callback(self._node.destroy_node)
        self._imu = self._node.create_publisher(Imu, "imu", 2000)
        self._ranges = self._node.create_publisher(Range, "ranges", 2000)
        self._streams = {
            name: self._node.create_publisher(message_class(next(iter(STREAMS[name].readers))),
                                              stream_topic(name), 2000)
            for name in scenario.streams}
        self._imu_data = bytearray(serialize_message(imu_message(0, (MARK, 0, 0), (-MARK, 0, 0))))
        self._imu_places = [self._imu_data.index(struct.pack("<d", x)) for x in (MARK, -MARK)]
        self._range_data: dict[str, tuple[bytearray, int]] = {}
        self._diagnostics = self.subscribe(DIAGNOSTICS, "/diagnostics")
        self._status: dict[str, str] = {}
        self.sent = 0

    def start(self, *arguments: str) -> subprocess.Popen:
        process = subprocess.Popen([sys.executable, *arguments], cwd=common.ROOT)
        self.enter_context(process)
        self.callback(process.kill)  # a stock rclpy node can hang on SIGTERM
        return process

    def start_node(self, *changes: str) -> subprocess.Popen:
        settings = [*overrides(self._scenario, on_topics=True), *changes]
        process = self.start(
            *NODE, *(word for name in self._scenario.presets for word in ("--params-file", name)),
            *(word for text in settings for word in ("-p", text)))
        while not self.status():
            if process.poll() is not None:
                raise RuntimeError("the node did not start")
            time.sleep(0.1)
        time.sleep(2)  # for its search process and the peers to load
        return process

    def subscribe(self, type_name: str, topic: str) -> Any:
        return self._node.create_subscription(message_class(type_name), topic, print, 4000,
                                              raw=True)

    def take(self, subscription: Any) -> Iterator[tuple[bytes, int]]:
        """Each message, with the time at which the middleware received it."""
        while taken := subscription.handle.take_message(subscription.msg_type, True):
            yield taken[0], taken[1]["received_timestamp"]

    def stamps(self, subscription: Any) -> Iterator[tuple[int, int]]:
        for data, arrival in self.take(subscription):
            sec, nanosec = struct.unpack_from("<iI", data, 4)
            yield sec * SECOND + nanosec - EPOCH, arrival

    def status(self) -> dict[str, str]:
        """The node's latest diagnostics of the estimator and its inputs."""
        for data, _ in list(self.take(self._diagnostics))[-1:]:
            entries = deserialize_message(data, self._diagnostics.msg_type).status
            self._status = {pair.key: pair.value for entry in (entries[0], entries[-1])
                            for pair in entry.values}
        return self._status

    def lost(self) -> int:
        time.sleep(2.5)  # for the next diagnostics
        return self.sent - sum(int(value) for key, value in self.status().items()
                               if key.startswith("received."))

    def publish(self, sample: Sample) -> None:
        if isinstance(sample, ImuSample):
            publisher, data = self._imu, self._imu_data
            for place, vector in zip(self._imu_places, sample[1:], strict=True):
                struct.pack_into("<3d", data, place, *vector)
        elif isinstance(sample, Reading):
            publisher = self._streams[sample.stream]
            data = bytearray(serialize_message(standard_message(sample)))
        else:
            if sample.anchor not in self._range_data:
                data = bytearray(serialize_message(range_message(0, sample.anchor, MARK)))
                self._range_data[sample.anchor] = data, data.index(struct.pack("<f", MARK))
            publisher, (data, place) = self._ranges, self._range_data[sample.anchor]
            struct.pack_into("<f", data, place, sample.distance)
        struct.pack_into("<iI", data, 4, *divmod(sample.stamp + EPOCH, SECOND))
        publisher.publish(bytes(data))
        self.sent += 1
