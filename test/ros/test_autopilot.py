"""What an autopilot is sent, and what is said when none listens."""

import math

import numpy as np
import parked
import pytest
from ros_harness import EPOCH, SECOND, is_installed, stamp_of, standard, values_of
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.estimator import Estimator, FaultLog
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.messages.autopilot import Feed
from roslam_eqf_ros.io.messages.outputs import POSE, TF
from roslam_eqf_ros.io.messages.px4 import VEHICLE_ODOMETRY, vehicle_odometry
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.ros.interfaces import make_message, message_class
from roslam_eqf_ros.types import ImuSample, Odometry

pytest_plugins = ["ros_harness"]

NO_SEARCH, NO_HOLD = "search.enabled:=false", "output.autopilot:=none"
PX4_TOPIC = "fmu/in/vehicle_visual_odometry"


def odometry_at(position=(1.0, 2.0, 3.0), yaw_pitch_roll=(0, 0, 0)):
    turn = Rotation.from_euler("ZYX", yaw_pitch_roll, degrees=True)
    return Odometry(EPOCH + 1999, position, tuple(turn.as_quat()), (4.0, 5.0, 6.0), (0.1, 0.2, 0.3),
                    np.diag([1.0, 2, 3, 4, 5, 6]), np.diag([7.0, 8, 9, 0, 0, 0]))


def angles_of(message):
    return Rotation.from_quat(np.roll(message.q, -1)).as_euler("ZYX", degrees=True)


def turning(seconds):
    return [ImuSample(EPOCH + step * SECOND // 100, (0.1, -0.2, 0.5),
                      (1 + math.sin(step), 2.0, 9.5)) for step in range(100 * seconds)]


# In ROS a positive yaw is to the left and a positive pitch is nose down; in PX4 both are opposite.
@pytest.mark.parametrize(("on_earth", "ours", "frame", "position", "theirs", "variances"), [
    (True, (90, 0, 0), 1, (2, 1, -3), (0, 0, 0), (2, 1, 3, 5, 4, 6)),  # facing north
    (True, (0, 0, 0), 1, (2, 1, -3), (90, 0, 0), (2, 1, 3, 4, 5, 6)),  # facing east
    (True, (180, -30, 0), 1, (2, 1, -3), (-90, 30, 0), (2, 1, 3, 4.5, 5, 5.5)),  # west, nose up
    (False, (0, 0, 90), 2, (1, -2, -3), (0, 0, 90), (1, 2, 3, 4, 6, 5)),  # on its right side
    (False, (30, 0, 0), 2, (1, -2, -3), (-30, 0, 0), (1, 2, 3, 4.25, 4.75, 6)),  # turned left
])
def test_poses_worked_out_by_hand(ros, on_earth, ours, frame, position, theirs, variances):
    from rclpy.serialization import deserialize_message, serialize_message

    ros.use_package("px4_msgs")
    fields = vehicle_odometry(odometry_at(yaw_pitch_roll=ours), on_earth, 258)
    message = deserialize_message(serialize_message(make_message(VEHICLE_ODOMETRY, fields)),
                                  message_class(VEHICLE_ODOMETRY))
    assert (message.pose_frame, message.velocity_frame, message.reset_counter) == (frame, 3, 2)
    assert message.timestamp == message.timestamp_sample == EPOCH // 1000 + 1
    assert message.position == pytest.approx(position, abs=1e-6)
    assert angles_of(message) == pytest.approx(theirs, abs=1e-3)
    assert np.linalg.norm(message.q) == pytest.approx(1, abs=1e-6)
    assert [*message.velocity, *message.angular_velocity] == pytest.approx(
        [4, -5, -6, 0.1, -0.2, -0.3])
    assert [*message.position_variance, *message.orientation_variance,
            *message.velocity_variance] == pytest.approx([*variances, 7, 8, 9])


def test_px4_gets_each_pose_and_is_told_of_a_jump(ros):
    from rclpy.qos import QoSProfile, ReliabilityPolicy

    ros.use_package("px4_msgs")
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    sent, as_px4 = ros.listen(VEHICLE_ODOMETRY, PX4_TOPIC), []
    ros.node.create_subscription(message_class(VEHICLE_ODOMETRY), PX4_TOPIC, as_px4.append,
                                 QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT))
    ros.start(NO_SEARCH, NO_HOLD, files=["px4_odometry", "default"])
    ros.feed(turning(2), publish, odometry)
    ros.until(lambda: as_px4 and len(sent) == len(odometry) == 100)
    for ours, theirs in zip(odometry, sent, strict=True):
        x, y, z = values_of(ours.pose.pose.position)
        yaw, pitch, roll = Rotation.from_quat(values_of(ours.pose.pose.orientation)).as_euler(
            "ZYX", degrees=True)
        assert theirs.timestamp_sample * 1000 == stamp_of(ours)
        assert theirs.position == pytest.approx([x, -y, -z], abs=1e-5)
        assert angles_of(theirs) == pytest.approx([-yaw, -pitch, roll], abs=1e-3)

    before = sent[-1].reset_counter
    assert ros.trigger("reset").success
    ros.feed(turning(3)[200:], publish, odometry)
    ros.until(lambda: len(sent) == 150)
    assert sent[100].reset_counter > before
    ros.diagnostic("autopilot", lambda entry: entry["message"].startswith("subscribed"))


def test_it_says_what_keeps_the_pose_from_an_autopilot_behind_mavros(ros, tmp_path):
    from rclpy.node import Node

    def says(level, words):
        link.publish(make_message("mavros_msgs/State", {"connected": is_linked}))
        ros.spin(0.1)
        entry = ros.latest("autopilot")
        return entry["level"] == level and words in entry["message"]

    ros.use_package("mavros_msgs")
    link, is_linked = ros.publisher("mavros_msgs/State", "mavros/state"), False
    publish, samples = standard(*ros.inputs()), parked.samples()
    topic = f"/{ros.name}/mavros/odometry/out"
    viewer = Node("rviz2", namespace=ros.name)
    try:
        viewer.create_subscription(message_class("nav_msgs/Odometry"), topic, print, 1)
        node = ros.start(f"map.load_from:={parked.write_survey(tmp_path)}",
                         files=["ardupilot_odometry", "wheeled"])
        entry = ros.diagnostic("autopilot", lambda entry: entry["level"] == 2)
        assert f"no autopilot subscribes to {topic}" in entry["message"]
        assert "mavros_extras" in node.log
    finally:
        viewer.destroy_node()
    sent = ros.listen("nav_msgs/Odometry", topic)
    ros.until(lambda: says(2, "MAVROS is not connected"))
    is_linked = True
    ros.until(lambda: says(1, "the state is waiting"))
    parked.play_until(ros, samples, publish, lambda: says(2, "the map has no north"))
    assert not sent
    ros.publisher(POSE, "initialpose").publish(make_message(POSE, parked.initial_pose("map")))
    parked.play_until(ros, samples, publish, lambda: sent and says(0, "subscribed"))


@pytest.mark.parametrize("gravity", [9.81, -9.81])
def test_tf_is_silent_beside_an_autopilot_if_the_imu_is_upside_down(ros, tmp_path, gravity):
    for package in ("tf2_msgs", "px4_msgs"):
        ros.use_package(package)
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    tf = ros.listen(TF, "/tf")
    ros.start(f"map.load_from:={parked.write_survey(tmp_path)}", files=["px4_odometry", "aerial"])
    parked.play_until(ros, parked.samples(60, gravity), publish, lambda: len(odometry) > 30)
    frames = {link.header.frame_id for message in tf for link in message.transforms}
    assert (f"{ros.name}/map" in frames) == (gravity > 0)


def test_without_mavros_msgs_a_subscriber_is_not_taken_for_an_autopilot(ros, monkeypatch):
    from roslam_eqf_ros.ros import autopilot

    def missing(name):
        raise ImportError(name)

    monkeypatch.setattr(autopilot, "message_class", missing)
    topic = f"/{ros.name}/mavros/odometry/out"
    ros.listen("nav_msgs/Odometry", topic)
    watch = autopilot.AutopilotWatch(ros.node, None, {topic: Feed(Config(), "")}, FaultLog())
    ros.until(lambda: watch.check(None, "converged")
              or "without mavros_msgs" in watch.diagnostic("node")["message"])
    assert watch.diagnostic("node")["level"] == b"\x01"


def test_it_says_when_a_position_is_too_large_for_float32(ros):
    from roslam_eqf_ros.ros.autopilot import AutopilotWatch

    faults = FaultLog()
    watch = AutopilotWatch(ros.node, None, {}, faults)
    watch.check(odometry_at((900.0, -9000.0, 400.0)), "converged")
    assert watch.diagnostic("node")["level"] == b"\x00"
    ros.until(lambda: watch.check(odometry_at((5e5, 5.2e6, 400.0)), "converged") or faults.events)
    assert "32-bit" in watch.diagnostic("node")["message"]


def test_a_missing_px4_msgs_is_named(ros):
    if is_installed("px4_msgs"):
        pytest.skip("px4_msgs is installed")
    node = ros.start(files=["px4_odometry"], wait=False)
    ros.until(lambda: node.poll() is not None)
    assert node.returncode == 2 and "output.px4_topic needs px4_msgs" in node.log


def test_the_ardupilot_preset_turns_forward_right_down_upright():
    estimator = Estimator(load_config(["ardupilot", "default"], [NO_SEARCH]))
    for step in range(50):  # level, and turning to the right
        estimator.add_imu(EPOCH + step * SECOND // 100, (0, 0, 0.5), (0, step % 2 / 100, -9.81))
    turn = Rotation.from_quat(estimator.odometry().orientation)
    assert turn.as_rotvec() == pytest.approx([0, 0, -0.245], abs=0.02)
