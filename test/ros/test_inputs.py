"""What the live node accepts: publishers, message types, stamps and rubbish."""

import math
import time

import numpy as np
import pytest
from ros_harness import EPOCH, SECOND, STALLABLE, stamp_of, standard, values_of
from ros_interfaces import DRIVERS

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.messages.parts import header
from roslam_eqf_ros.ros.interfaces import imu_message, make_message, range_message
from roslam_eqf_ros.types import ImuSample, RangeSample

pytest_plugins = ["ros_harness"]

NO_SEARCH = "search.enabled:=false"
STILL = (0.0, 0.0, 0.001), (0.0, 0.0, 9.81)
DISTANCES = {"0123": 3.0, "5E10": 4.0, "022E": 5.0}


def test_publishers_of_every_kind_connect(ros):
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

    kinds = [QoSProfile(depth=5, reliability=reliability, durability=durability)
             for reliability in (ReliabilityPolicy.BEST_EFFORT, ReliabilityPolicy.RELIABLE)
             for durability in (DurabilityPolicy.VOLATILE, DurabilityPolicy.TRANSIENT_LOCAL)]
    pairs = [(ros.publisher("sensor_msgs/Imu", "imu", qos),
              ros.publisher("sensor_msgs/Range", "ranges", qos)) for qos in kinds]
    ros.start(NO_SEARCH)
    for index, (imu, ranges) in enumerate(pairs):
        imu.publish(imu_message(EPOCH + index * 10**7, *STILL))
        ranges.publish(range_message(EPOCH + index * 10**7, str(index), 3.0))
    ros.diagnostic("inputs", lambda entry: entry[f"received./{ros.name}/ranges"]
                   == entry[f"received./{ros.name}/imu"] == "4")


def test_a_silent_or_mistyped_topic_is_explained(ros):
    ros.publisher("sensor_msgs/Imu", "imu/data_raw")
    ros.publisher("std_msgs/Float64", "ranges")
    ros.publisher("sensor_msgs/Range", "idle")
    node = ros.start(NO_SEARCH, "range.topics:=[ranges, idle]")
    for text in (f"/{ros.name}/imu has no publisher; set imu.topic", f"/{ros.name}/idle is silent",
                 f"/{ros.name}/ranges carries std_msgs/msg/Float64, not sensor_msgs/msg/Range",
                 f"/{ros.name}/imu/data_raw"):
        entry = ros.diagnostic("inputs", lambda e, t=text: t in e["message"] and t in node.log)
        assert entry["level"] == 2


@pytest.mark.parametrize("executor", ["auto", "stock"])
def test_a_burst_after_silence_loses_nothing(ros, executor):
    imu, _ = ros.inputs()
    ros.start(NO_SEARCH, f"executor:={executor}")
    messages = [imu_message(EPOCH + index * SECOND // 400, *STILL) for index in range(1200)]
    for second in range(3):
        for message in messages[400 * second:400 * (second + 1)]:
            imu.publish(message)
        ros.diagnostic("estimator", lambda e, n=400 * (second + 1): e["used.imu"] == str(n))


def test_a_stalled_node_takes_its_backlog_in_order(ros):
    publish = standard(*ros.inputs())
    with ros.stalled(ros.start(NO_SEARCH, prelude=STALLABLE)):
        for sample in simulate(Scenario(seconds=2, imu_rate=50, anchors=3, start=EPOCH)).samples():
            publish(sample)
        ros.spin(0.5)  # for DDS to queue them all
    entry = ros.diagnostic("estimator", lambda e: e["used.imu"] == "100")
    assert int(entry["used.range"]) >= 50 and not any("late" in key for key in entry)


def test_zero_stamps_and_sim_time_without_a_clock_use_arrival_time(ros):
    imu, _ = ros.inputs()
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    node = ros.start(NO_SEARCH, "use_sim_time:=true")
    began = time.time_ns()
    while len(odometry) < 10:
        imu.publish(imu_message(0, *STILL))
        ros.spin(0.01)
    stamps = [stamp_of(message) for message in odometry]
    assert began < stamps[0] and stamps[-1] < time.time_ns() and min(np.diff(stamps)) > 0
    assert "has no stamps" in node.log

    clock = ros.publisher("rosgraph_msgs/Clock", "/clock")
    ros.connect()
    for tick in range(5 * SECOND, 60 * SECOND, SECOND // 100):
        clock.publish(make_message("rosgraph_msgs/Clock", {"clock": header(tick, "")["stamp"]}))
        imu.publish(imu_message(0, *STILL))
        ros.spin(0.01)
        if stamp_of(odometry[-1]) < began:
            break
    assert 5 * SECOND <= stamp_of(odometry[-1]) <= tick


def test_rubbish_is_counted_and_every_output_stays_finite(ros):
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    estimates = ros.listen("nav_msgs/Odometry", "landmark_estimates")
    node = ros.start("use_sim_time:=true")  # no /clock, so message stamps alone drive it
    rubbish = [math.nan, math.inf, -math.inf, 1e300]

    def publish_with_rubbish(sample):
        if isinstance(sample, ImuSample) and sample.stamp % SECOND == SECOND // 2:
            for value in rubbish:
                publish(ImuSample(sample.stamp - 1, (value, 0, 0), STILL[1]))
                publish(ImuSample(sample.stamp - 1, STILL[0], (0, value, 0)))
            for value in (*rubbish, 0.0, -1.0):
                publish(RangeSample(sample.stamp, "1", value))
            publish(RangeSample(sample.stamp, "", 2.0))
            publish(ImuSample(2**31 * SECOND - 1, *STILL))
        publish(sample)

    ros.feed(simulate(Scenario(seconds=4, imu_rate=100, start=EPOCH)).samples(),
             publish_with_rubbish, odometry)
    entry = ros.diagnostic("estimator", lambda e: e["used.imu"] == "400" and estimates)
    assert sum(int(n) for key, n in entry.items() if key.startswith("dropped.imu")) == 4 * 9
    assert int(entry["dropped.range_invalid"]) == 4 * 6
    assert int(entry["dropped.range_without_id"]) == 4
    for message in odometry + estimates:
        assert np.isfinite([*values_of(message.pose.pose.position), *message.pose.covariance,
                            *values_of(message.pose.pose.orientation), *message.twist.covariance,
                            *values_of(message.twist.twist.linear)]).all()
    assert min(np.diff([stamp_of(message) for message in odometry])) > 0
    node.stop()


def _ctu(stamp, pairs):
    return [{"measurements": [{"id": name, "dist": value} for name, value in pairs]}]


def _elontu(stamp, pairs):
    return [{"header": header(stamp, "tag"), "data": [{"name": n, "value": v} for n, v in pairs]}]


def _nodes(stamp, pairs):
    nodes = [{"id": index, "dis": value} for index, (_, value) in enumerate(pairs)]
    return [{"header": header(stamp, "tag"), "nodes": nodes}]


def _slots(stamp, pairs):
    return [{"header": header(stamp, "tag"), "dis_arr": [v for _, v in pairs] + [0.0] * 5}]


def _one_topic_each(stamp, pairs):
    return [{"data": value * 1000} for _, value in pairs]


@pytest.mark.parametrize(("presets", "overrides", "build", "names"), [
    (["dwm1001_ctu"], [], _ctu, DISTANCES),
    (["dwm1001_elontu"], ["range.topics:=uwb_ranges"], _elontu, DISTANCES),
    (["linktrack_nodeframe3"], [], _nodes, "012"),
    (["linktrack_tagframe0"], [], _slots, "012"),
    ([], ["range.topics:=[a, b, c]", "range.anchor_field:=topic", "range.type:=std_msgs/Float64",
          "range.anchor_ids:=[0123, 5E10, 022E]", "range.distance_field:=data",
          "range.scale:=1e-3"], _one_topic_each, DISTANCES),
], ids=["ctu", "elontu", "nodeframe3", "tagframe0", "topic_per_anchor"])
def test_drivers_work_by_parameters_alone(ros, presets, overrides, build, names):
    if presets:
        ros.use_package(DRIVERS)
        name = load_config(presets)["range.type"].rpartition("/")[2]
        overrides = [*overrides, f"range.type:={DRIVERS}/{name}"]
    config = load_config(presets, overrides)
    imu = ros.publisher("sensor_msgs/Imu", "imu")
    radios = [ros.publisher(config["range.type"], topic) for topic in config["range.topics"]]
    markers = ros.listen("visualization_msgs/MarkerArray", "landmarks")
    ros.start(NO_SEARCH, *overrides, files=presets)
    for tick in range(6000):
        imu.publish(imu_message(now := time.time_ns(), *STILL))
        if tick % 10 == 0:
            pairs = [(name, value + tick % 30 * 1e-3) for name, value in DISTANCES.items()]
            for radio, fields in zip(radios, build(now, pairs), strict=True):
                radio.publish(make_message(config["range.type"], fields))
        ros.spin(0.01)
        if markers and len(markers[-1].markers) == 1 + 3 * 3:
            break
    found = {label.text: label.id for label in markers[-1].markers if label.ns == "label"}
    radii = {shell.id: shell.scale.x / 2 for shell in markers[-1].markers if shell.ns == "shell"}
    assert [radii[found[name]] for name in names] == pytest.approx([3, 4, 5], abs=0.2)


def test_px4_sensor_combined_is_turned_to_forward_left_up(ros):
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

    ros.use_package("px4_msgs")
    px4 = ros.publisher("px4_msgs/SensorCombined", "fmu/out/sensor_combined", QoSProfile(
        depth=1, reliability=ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL))
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    ros.start(NO_SEARCH, "output.rate:=0", files=["px4"])
    for tick in range(1, 21):
        px4.publish(make_message("px4_msgs/SensorCombined", {
            "timestamp": tick * 5000, "gyro_rad": [0.0, 0.0, 0.5],
            "accelerometer_m_s2": [0.0, 0.0, -9.81]}))
        ros.until(lambda tick=tick: len(odometry) == tick)
    assert stamp_of(odometry[-1]) == SECOND // 10
    assert values_of(odometry[-1].twist.twist.angular) == pytest.approx([0, 0, -0.5], abs=0.01)
    assert abs(odometry[-1].pose.pose.orientation.w) > 0.99
