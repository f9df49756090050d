"""Publishes a recording's samples as standard messages."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from rclpy.node import Node

from ..estimator import FaultLog
from ..factors import STREAMS
from ..io.messages.decode import configured_inputs
from ..io.messages.outputs import TF, frame_name
from ..io.messages.parts import header
from ..io.messages.wire import TransformWriter
from ..io.playback import paced, played_inputs
from ..io.replay import input_of
from ..parameters import PARAMETERS, Config
from ..types import IMU_FLAGS, ImuSample, RangeSample, Reading, Sample
from .inputs import resolve_topic
from .interfaces import imu_message, make_message, message_class, range_message
from .process import ros_context

DEPTH = 2000
PATIENCE = 15.0  # s to wait for a listener
SETTLING = 1.0  # s for a listener to discover us in turn, and to fetch the last messages


def play(samples: Iterable[Sample], config: Config, rate: float, faults: FaultLog,
         is_stopped: Callable[[], bool], ros_arguments: Sequence[str] = ()) -> int:
    """Play the inputs that have a topic in `config`. Return how many samples were published."""
    config, count = config.replace(played_inputs(config)), 0
    with ros_context(ros_arguments):
        node = Node("roslam_eqf_play", start_parameter_services=False)
        publishers: dict[str, list[Any]] = {}
        for source in configured_inputs(config, faults):
            publishers.setdefault(source.name, []).append(node.create_publisher(
                message_class(config[f"{source.name}.type"]),
                resolve_topic(node, source.topic, source.topic_parameter), DEPTH))
        by_tag = dict(zip(config["range.tag_ids"], publishers["range"], strict=False))
        broadcast = _odometry_broadcaster(node, config)
        _wait_for_listener(publishers[config["motion.source"]] + publishers["range"], faults,
                           is_stopped)
        for sample in paced(samples, rate, config["motion.source"]):
            if is_stopped():
                break
            if sample is None:
                continue
            if (name := input_of(sample)) not in publishers:
                faults.drop(f"{name}_not_played", "sensor_msgs/Imu cannot hold the IMU's flags"
                            if name == IMU_FLAGS else f"{name} is not played")
                continue
            if not sample.stamp:  # which in a message means that there is none
                sample = sample._replace(stamp=1)
            publisher = publishers[name][0]
            if by_tag and isinstance(sample, RangeSample):
                if sample.tag not in by_tag:
                    faults.drop("unknown_tag", f"tag {sample.tag!r} is not in range.tag_ids")
                    continue
                publisher = by_tag[sample.tag]
            publisher.publish(standard_message(sample))
            if broadcast and name == "odometry" and isinstance(sample, Reading):
                broadcast(sample)
            count += 1
        time.sleep(0 if is_stopped() else SETTLING)
        node.destroy_node()
    return count


def standard_message(sample: Sample) -> Any:
    """The sample as its input's default type."""
    if isinstance(sample, ImuSample):
        return imu_message(*sample)
    if isinstance(sample, RangeSample):
        return range_message(sample.stamp, sample.anchor, sample.distance)
    if write := STREAMS[sample.stream].write:
        fields = {"header": header(sample.stamp, ""), **write(sample.values)}
    else:
        fields = {"header": header(sample.stamp, sample.ids[0]), "child_frame_id": sample.ids[1],
                  "transform": {"translation": {"x": sample.values[0]}}}
    return make_message(str(PARAMETERS[f"{sample.stream}.type"].default), fields)


def _odometry_broadcaster(node: Node, config: Config) -> Callable[[Reading], None] | None:
    """Stands in for the vehicle's base, whose transform `map_to_odom` needs."""
    if config["output.tf"] != "map_to_odom":
        return None
    try:
        publisher = node.create_publisher(message_class(TF), "/tf", DEPTH)
    except ImportError:  # which the estimator's node reports
        return None
    write = TransformWriter(*(frame_name(config[name], node.get_namespace())
                              for name in ("frames.odom", "frames.body")))
    return lambda pose: publisher.publish(write(pose.stamp, pose.values[:3], pose.values[3:]))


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
