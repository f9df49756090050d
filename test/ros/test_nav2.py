"""The node in AMCL's place, from switching on to switching off."""

import math

import parked
import pytest
from ros_harness import stamp_of, standard, values_of
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.io.config import load_config, write_parameters
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.io.messages.heading import yaw_of
from roslam_eqf_ros.io.messages.outputs import POSE, TF
from roslam_eqf_ros.io.messages.parts import header, xyz
from roslam_eqf_ros.ros.interfaces import make_message
from roslam_eqf_ros.types import ImuSample

pytest_plugins = ["ros_harness"]

NO_SEARCH = "search.enabled:=false"
IN_ODOM = (4.0, 1.0, 0.2), Rotation.from_euler("ZYX", [-0.7, 0.1, 0.05])


def latched(ros, type_name, topic):
    from rclpy.qos import DurabilityPolicy, QoSProfile

    return ros.listen(type_name, topic,
                      QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL))


def test_a_parked_rover_has_a_planar_transform_takes_a_pose_and_remembers_it(ros, tmp_path):
    def publish(sample):
        if isinstance(sample, ImuSample):
            base.publish(make_message(TF, {"transforms": [{
                "header": header(sample.stamp, f"{ros.name}/odom"),
                "child_frame_id": f"{ros.name}/base_link",
                "transform": {"translation": xyz(IN_ODOM[0]),
                              "rotation": xyz(IN_ODOM[1].as_quat())}}]}))
        sensors(sample)

    def ours():
        return [link.transform for message in tf for link in message.transforms
                if link.header.frame_id == f"{ros.name}/map"]

    def body_in_map():
        turn = Rotation.from_quat(values_of(ours()[-1].rotation))
        x, y, _ = values_of(ours()[-1].translation) + turn.apply(IN_ODOM[0])
        return x, y, yaw_of((turn * IN_ODOM[1]).as_quat())

    def play_until(condition):
        parked.play_until(ros, samples, publish, condition)

    ros.use_package("tf2_msgs")
    sensors, samples = standard(*ros.inputs()), parked.samples()
    base, tf = ros.publisher(TF, "/tf"), ros.listen(TF, "/tf")
    rviz, poses = ros.publisher(POSE, "initialpose"), latched(ros, POSE, "amcl_pose")
    settings = (f"map.load_from:={parked.write_survey(tmp_path)}",
                f"start.pose_file:={tmp_path}/pose.yaml")
    node = ros.start(*settings, files=["wheeled", "nav2"])
    states = latched(ros, "std_msgs/String", "eqf_node/state")
    assert ros.until(lambda: states)[0].data == "waiting"

    play_until(lambda: states[-1].data == "position_only" and len(poses) > 3)
    assert all(math.dist(values_of(one.pose.pose.position)[:2], parked.POSITION[:2]) < 0.5
               for one in poses)
    assert body_in_map()[:2] == pytest.approx(parked.POSITION[:2], abs=0.2)
    assert len({link.rotation.z for link in ours()}) == 1

    rviz.publish(make_message(POSE, parked.initial_pose(f"{ros.name}/map")))
    play_until(lambda: states[-1].data in ("tracking", "converged"))
    play_until((tmp_path / "pose.yaml").exists)
    assert body_in_map() == pytest.approx((*parked.POSITION[:2], parked.YAW), abs=0.2)
    assert {(link.translation.z, link.rotation.x, link.rotation.y) for link in ours()} == {(0,) * 3}
    ros.until(lambda: states[-1].data == "lost")  # as the IMU has stopped
    late = latched(ros, POSE, "amcl_pose")
    assert stamp_of(ros.until(lambda: late)[0]) == stamp_of(poses[-1])
    node.stop()
    assert load_config([tmp_path / "pose.yaml"])["start.pose"][3] == pytest.approx(
        math.degrees(parked.YAW), abs=5)

    tf.clear()
    assert "last run's pose" in ros.start(*settings, files=["wheeled", "nav2"]).log
    play_until(lambda: states[-1].data in ("tracking", "converged"))
    play_until(lambda: abs(body_in_map()[2] - parked.YAW) < 0.1)


@pytest.mark.parametrize("has_map", [False, True])
def test_the_last_pose_gives_way_to_a_new_map_and_to_the_users_pose(ros, tmp_path, has_map):
    write_parameters(file := tmp_path / "pose.yaml", {"start.pose": (1.0, 2.0, 0.0, 90.0)})
    settings = [f"map.load_from:={parked.write_survey(tmp_path)}", "start.pose:=[0, 0, 0, 0]"]
    node = ros.start(NO_SEARCH, f"start.pose_file:={file}", *settings * has_map, wait=False)
    ros.until(lambda: "started with" in node.log)
    assert "last run's pose" not in node.log


def test_a_bad_initial_pose_is_named_and_ignored(ros):
    rviz = ros.publisher(POSE, "initialpose")
    node = ros.start(NO_SEARCH, "frames.map:=map")
    good = parked.initial_pose("map")
    for words, fields in (
        ("in the frame 'odom'", parked.initial_pose("odom")),
        ("not finite", {**good, "pose": {"pose": {"position": {"x": math.nan}}}}),
        ("no unit quaternion", {**good, "pose": {"pose": {"orientation": {"w": 0.0}}}}),
    ):
        rviz.publish(make_message(POSE, fields))
        ros.diagnostic("estimator", lambda entry, words=words:
                       words in entry.get("notice.initial_pose_ignored", ""))
    assert "given the pose" not in node.log
    assert not [name for name, _ in ros.node.get_service_names_and_types()
                if name == f"/{ros.name}/eqf_node/get_state"]  # it is not managed unless asked


def test_maps_are_saved_and_loaded_while_it_runs(ros, tmp_path):
    publish, samples = standard(*ros.inputs()), parked.samples()
    node = ros.start("start.pose:=[3, -2, 0.4, 57]", files=["wheeled"])  # in the first map only

    def play_until(key, value):
        parked.play_until(ros, samples, publish, lambda: ros.latest("estimator")[key] == value)
        return ros.latest("estimator")

    play_until("anchors", "6")
    assert not ros.trigger("save_map").success
    assert ros.set_parameter("map.save_to", f"{tmp_path}/first").successful
    assert ros.trigger("save_map").success and len(read_map(tmp_path / "first")) == 6
    refusal = ros.set_parameter("map.load_from", f"{tmp_path}/absent.csv")
    assert not refusal.successful and "cannot read" in refusal.reason
    assert ros.trigger("reset").success
    jumps = int(play_until("resets", "1")["jumps"])
    play_until("anchors", "6")

    (saved := tmp_path / "first" / "landmarks.csv").unlink()
    survey = str(parked.write_survey(tmp_path))
    assert ros.set_parameter("map.load_from", survey).successful
    left = saved.read_bytes()  # saved as it was left
    entry = play_until("state", "position_only")
    assert entry["resets"] == "2" and int(entry["jumps"]) > jumps
    assert ros.set_parameter("range.sigma", 0.2).successful
    assert ros.set_parameter("map.load_from", survey).successful  # as `ros2 param load` would
    assert not ros.trigger("save_map").success and saved.read_bytes() == left
    assert ros.set_parameter("map.save_to", f"{tmp_path}/second").successful
    assert ros.set_parameter("map.load_from", f"{tmp_path}/second/landmarks.csv").successful
    node.stop()
    assert node.log.count("starting afresh with 6 known anchors") == 2
    assert node.log.count("map.save_to is cleared") == 1


def test_a_managed_node_publishes_its_pose_only_while_active(ros, tmp_path):
    from lifecycle_msgs.msg import Transition
    from lifecycle_msgs.srv import ChangeState, GetAvailableTransitions, GetState

    def change(**transition):
        """As Nav2's manager does: the answer, and then the state."""
        done = ros.call(ChangeState, "eqf_node/change_state", transition=Transition(**transition))
        state = ros.call(GetState, "eqf_node/get_state").current_state
        return done.success, state.id, state.label

    def poses_in_a_second():
        used, before = int(ros.latest("estimator")["used.imu"]), len(odometry)
        for _ in range(110):
            publish(next(samples))
        ros.diagnostic("estimator", lambda entry: int(entry["used.imu"]) == used + 50)
        return len(odometry) - before

    publish, samples = standard(*ros.inputs()), parked.samples()
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    events = ros.listen("lifecycle_msgs/TransitionEvent", "eqf_node/transition_event")
    node = ros.start("lifecycle:=true", NO_SEARCH, f"map.save_to:={tmp_path}/site")
    assert change(id=Transition.TRANSITION_ACTIVATE) == (False, 1, "unconfigured")
    assert change(id=Transition.TRANSITION_CONFIGURE) == (True, 2, "inactive")
    assert poses_in_a_second() == 0
    assert change(label="activate") == (True, 3, "active")
    assert poses_in_a_second() > 0
    ways = ros.call(GetAvailableTransitions, "eqf_node/get_available_transitions")
    assert [way.transition.id for way in ways.available_transitions] == [4, 7]
    assert change(id=Transition.TRANSITION_DEACTIVATE) == (True, 2, "inactive")
    assert change(id=Transition.TRANSITION_CLEANUP) == (True, 1, "unconfigured")
    assert len(read_map(tmp_path / "site")) == 6
    ros.diagnostic("estimator", lambda entry: entry["resets"] == "1")
    assert change(id=Transition.TRANSITION_UNCONFIGURED_SHUTDOWN) == (True, 4, "finalized")
    assert [event.goal_state.id for event in events] == [2, 3, 2, 1, 4]
    node.stop()
