"""Publishes a recording's samples as `sensor_msgs/Imu` and `sensor_msgs/Range`."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import Imu, Range

from ..estimator import FaultLog
from ..io.merge import Sample
from ..io.playback import paced, played_inputs
from ..parameters import Config
from ..types import ImuSample
from .inputs import resolve_topic
from .interfaces import imu_message, range_message
from .process import ros_context

DEPTH = 2000
PATIENCE = 15.0  # s to wait for a listener
SETTLING = 1.0  # s for a listener to discover us in turn, and to fetch the last messages


def play(samples: Iterable[Sample], config: Config, rate: float, faults: FaultLog,
         is_stopped: Callable[[], bool], ros_arguments: Sequence[str] = ()) -> int:
    """Return how many samples were published."""
    names, count = played_inputs(config), 0
    with ros_context(ros_arguments):
        node = Node("roslam_eqf_play", start_parameter_services=False)
        imu = node.create_publisher(
            Imu, resolve_topic(node, names["imu.topic"], "imu.topic"), DEPTH)
        ranges = [node.create_publisher(Range, resolve_topic(node, name, "range.topics"), DEPTH)
                  for name in names["range.topics"]]
        by_tag = dict(zip(config["range.tag_ids"], ranges, strict=False))
        _wait_for_listener([imu, *ranges], faults, is_stopped)
        for sample in paced(samples, rate):
            if is_stopped():
                break
            if sample is None:
                continue
            if isinstance(sample, ImuSample):
                imu.publish(imu_message(*sample))
            elif publisher := by_tag.get(sample.tag) if by_tag else ranges[0]:
                publisher.publish(range_message(sample.stamp, sample.anchor, sample.distance))
            else:
                faults.drop("unknown_tag", f"tag {sample.tag!r} is not in range.tag_ids")
                continue
            count += 1
        time.sleep(0 if is_stopped() else SETTLING)
        node.destroy_node()
    return count


def _wait_for_listener(publishers: Sequence[Any], faults: FaultLog,
                       is_stopped: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE
    while unheard := [p.topic_name for p in publishers if not p.get_subscription_count()]:
        if is_stopped():
            return
        if time.monotonic() > deadline:
            faults.note("no_listener", f"nothing listens to {', '.join(unheard)}; playing anyway")
            return
        time.sleep(0.05)
    time.sleep(SETTLING)
