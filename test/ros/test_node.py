"""What the live node publishes, and how it starts and stops."""

import json
import math
import signal
from itertools import islice

import numpy as np
import psutil
import pytest
from ros_harness import EPOCH, SECOND, is_installed, stamp_of, standard, values_of
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.estimator import Estimator
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.maps import read_map, write_map
from roslam_eqf_ros.io.messages.markers import COLOURS
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.types import ImuSample, Landmark

pytest_plugins = ["ros_harness"]

NO_SEARCH = "search.enabled:=false"


def flight(seconds=6, **changes):
    return simulate(Scenario(**{"seconds": seconds, "imu_rate": 100, "start": EPOCH, **changes}))


@pytest.mark.parametrize(("executor", "taken"), [("auto", "direct"), ("stock", "stock")])
def test_every_output_equals_the_offline_estimate(ros, executor, taken):
    ros.use_package("tf2_msgs")
    settings = [NO_SEARCH, f"executor:={executor}", "output.path_length:=10"]
    samples = [s if isinstance(s, ImuSample) else s._replace(distance=float(np.float32(s.distance)))
               for s in flight().samples()]
    expected = []
    replay(samples, Estimator(load_config([], settings), on_odometry=expected.append))
    publish = standard(*ros.inputs())
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    tf = ros.listen("tf2_msgs/TFMessage", "/tf")
    topics = [ros.listen(*pair) for pair in (
        ("nav_msgs/Path", "path"), ("visualization_msgs/MarkerArray", "landmarks"),
        ("nav_msgs/Odometry", "landmark_estimates"),
        ("std_msgs/Float64MultiArray", "joint_covariance"))]
    node = ros.start(*settings)

    ros.feed(samples, publish, odometry)
    ros.until(lambda: len(odometry) == len(expected))
    end = expected[-1].stamp
    ros.until(lambda: all(topics) and stamp_of(topics[0][-1]) == stamp_of(topics[2][-1]) == end)
    topics[3].clear()
    ros.until(lambda: topics[3] and len({one.child_frame_id for one in topics[2]}) >= 8)
    ros.until(lambda: sum(marker.ns == "label" for marker in topics[1][-1].markers) >= 8)
    path, markers, estimates, joint = topics

    assert ros.latest("inputs")["executor"] == taken
    assert [stamp_of(message) for message in odometry] == [row.stamp for row in expected]
    last = odometry[-1]
    assert last.header.frame_id == f"{ros.name}/map"
    assert last.child_frame_id == f"{ros.name}/base_link"
    if taken == "direct":  # which keeps the order between two topics, but for a message or two
        assert values_of(last.pose.pose.position) == pytest.approx(expected[-1].position, abs=0.02)
        assert values_of(last.twist.twist.linear) == pytest.approx(expected[-1].velocity, abs=0.02)
        assert last.pose.covariance == pytest.approx(expected[-1].pose_covariance.ravel(), abs=0.02)
    ros.diagnostic("estimator", lambda entry: int(entry["used.range"]) > 0.9 * 6 * 80)
    link = ros.until(lambda: [one for message in tf for one in message.transforms
                              if one.header == last.header])[0]
    assert link.child_frame_id == last.child_frame_id
    assert values_of(link.transform.translation) == values_of(last.pose.pose.position)
    assert link.transform.rotation == last.pose.pose.orientation
    assert len(path[-1].poses) == 10
    assert sorted(m.text for m in markers[-1].markers if m.ns == "label") == list("12345678")
    anchors = json.loads(joint[-1].layout.dim[0].label)
    covariance = np.reshape(joint[-1].data, [dimension.size for dimension in joint[-1].layout.dim])
    assert covariance.shape == (33, 33) and np.linalg.eigvalsh(covariance)[0] > -1e-6
    assert {estimate.child_frame_id for estimate in estimates} == set(anchors) == set("12345678")
    node.stop()


def test_a_cold_start_converges_and_the_map_is_saved(ros, tmp_path):
    simulation = flight(600, imu_rate=50, size=25)
    publish = standard(*ros.inputs())
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    markers = ros.listen("visualization_msgs/MarkerArray", "landmarks")
    node = ros.start("range.sigma:=0.25", "output.rate:=25", f"map.save_to:={tmp_path}/site",
                     "map.save_period:=1", files=["aerial"])
    samples = simulation.samples()
    while ros.latest("estimator")["state"] != "converged":
        chunk = list(islice(samples, 1000))
        assert chunk, ros.latest("estimator")
        ros.feed(chunk, publish, odometry, node)
    assert ros.latest("estimator")["level"] == ros.latest("anchor 1")["level"] == 0

    saved = tmp_path / "site" / "landmarks.csv"
    ros.until(lambda: saved.exists() and all(m.state == "settled" for m in read_map(saved)))
    markers.clear()
    dots = [m for m in ros.until(lambda: markers)[0].markers if m.ns == "position"]
    assert [dot.color.g for dot in dots] == pytest.approx([COLOURS["settled"][1]] * 8)
    saved.unlink()
    assert ros.trigger("save_map").success
    ours = {mark.anchor: mark.position for mark in read_map(saved)}
    for a, b in zip("1234567", "2345678", strict=True):
        assert math.dist(ours[a], ours[b]) == pytest.approx(
            math.dist(simulation.anchors[a], simulation.anchors[b]), abs=1.0)

    assert ros.trigger("reset").success
    ros.feed(islice(samples, 200), publish, odometry)
    ros.until(lambda: "has settled anchors" in node.log)  # said by the periodic save
    response = ros.trigger("save_map")
    assert not response.success and "has settled anchors" in response.message
    node.stop()
    assert all(mark.state == "settled" for mark in read_map(saved))


@pytest.mark.parametrize(("number", "loaded"), [(signal.SIGINT, True), (signal.SIGTERM, True),
                                                (signal.SIGINT, False)])
def test_a_signal_saves_the_map_and_leaves_no_process(ros, tmp_path, number, loaded):
    survey = [Landmark(name, np.array([index, 2.0, 3.0])) for index, name in enumerate(
        ["0123", "5E10"])]
    write_map(tmp_path / "survey.csv", survey)
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    node = ros.start(f"map.load_from:={tmp_path}/survey.csv", f"map.save_to:={tmp_path}/site")
    children = psutil.Process(node.pid).children(recursive=True)
    assert children
    if loaded:
        samples = flight(12).samples()
        ros.feed(islice(samples, 1000), publish, odometry)
        for sample in samples:
            publish(sample)
    node.stop(number)
    ros.until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    if loaded:
        assert {m.anchor for m in read_map(tmp_path / "site")} == {"0123", "5E10", *"12345678"}


def test_a_reset_or_a_looping_bag_clears_the_path_and_the_markers(ros):
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    path = ros.listen("nav_msgs/Path", "path")
    markers = ros.listen("visualization_msgs/MarkerArray", "landmarks")
    ros.start(NO_SEARCH)

    def labels():
        return {marker.text for marker in markers[-1].markers if marker.ns == "label"}

    ros.feed(flight().samples(), publish, odometry)
    ros.until(lambda: path and len(path[-1].poses) == 30 and markers and len(labels()) == 8)
    ros.feed(flight(2, anchors=3).samples(), publish, odometry)
    ros.until(lambda: len(path[-1].poses) == 10 and labels() == set("123"))
    ros.diagnostic("estimator", lambda entry: entry["resets"] == "1")
    assert ros.trigger("reset").success
    ros.until(lambda: not path[-1].poses and not labels())
    assert [marker.action for marker in markers[-1].markers] == [markers[-1].markers[0].DELETEALL]


def test_three_vehicles_do_not_mix(ros):
    ros.use_package("tf2_msgs")
    vehicles = {f"uav{number}": flight(3, anchors=number + 2) for number in (1, 2, 3)}
    publishers = {name: standard(*ros.inputs(name + "/")) for name in vehicles}
    odometry = {name: ros.listen("nav_msgs/Odometry", name + "/odometry") for name in vehicles}
    tf = ros.listen("tf2_msgs/TFMessage", "/tf")
    for name in vehicles:
        ros.start(NO_SEARCH, within=name, wait=False)
    for name in vehicles:
        ros.connect(name + "/eqf_node")
    everything = [(name, sample) for name in vehicles for sample in vehicles[name].samples()]
    for name, sample in sorted(everything, key=lambda pair: pair[1].stamp):
        publishers[name](sample)
        ros.spin(0.0005)

    ros.until(lambda: all(odometry.values()) and len(
        {link.child_frame_id for message in tf for link in message.transforms
         if ros.name in link.child_frame_id}) >= 3)
    frames = {name: (f"{ros.name}/{name}/map", f"{ros.name}/{name}/base_link") for name in vehicles}
    for name, simulation in vehicles.items():
        entry = ros.diagnostic("estimator", lambda e: e["used.imu"] == "300", name + "/eqf_node")
        assert int(entry["anchors"]) == len(simulation.anchors)
        assert {(m.header.frame_id, m.child_frame_id) for m in odometry[name]} == {frames[name]}
    assert {(link.header.frame_id, link.child_frame_id) for message in tf
            for link in message.transforms if ros.name in link.child_frame_id} == {*frames.values()}


@pytest.mark.parametrize(("files", "lead"), [([], 0), (["nav2"], SECOND // 5)])
def test_map_to_odom_completes_the_chain_of_another_source(ros, files, lead):
    from rclpy.qos import DurabilityPolicy, QoSProfile

    from roslam_eqf_ros.io.messages.parts import header, xyz
    from roslam_eqf_ros.ros.interfaces import make_message

    def link(stamp, parent, child, position, rotation):
        return make_message("tf2_msgs/TFMessage", {"transforms": [{
            "header": header(stamp, f"{ros.name}/{parent}"),
            "child_frame_id": f"{ros.name}/{child}",
            "transform": {"translation": xyz(position), "rotation": xyz(rotation.as_quat())}}]})

    ros.use_package("tf2_msgs")
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    wheels, tf = ros.publisher("tf2_msgs/TFMessage", "/tf"), ros.listen("tf2_msgs/TFMessage", "/tf")
    tilt, lift = Rotation.from_euler("y", 0.2), np.array([0.1, 0, 0.3])
    ros.publisher("tf2_msgs/TFMessage", "/tf_static",
                  QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
                  ).publish(link(0, "base_footprint", "base_link", lift, tilt))
    node = ros.start(NO_SEARCH, "output.tf:=map_to_odom", "output.tf_planar:=false", files=files)

    def footprint(stamp):
        t = (stamp - EPOCH) / SECOND
        return np.array([2 * t, -t, 0]), Rotation.from_euler("z", 0.5 * t)

    def publish_with_wheels(sample):
        elapsed = sample.stamp - EPOCH
        if isinstance(sample, ImuSample) and elapsed > SECOND and elapsed % 10**8 == 0:
            ahead = sample.stamp + SECOND // 10
            wheels.publish(link(ahead, "odom", "base_footprint", *footprint(ahead)))
        publish(sample)

    ros.feed(flight(4, rest=0).samples(), publish_with_wheels, odometry)
    ros.until(lambda: len(odometry) == 200)
    last = odometry[-1]
    ours = ros.until(lambda: [one for message in tf for one in message.transforms
                              if one.header.frame_id == last.header.frame_id
                              and stamp_of(one) == stamp_of(last) + lead])[0]
    assert ours.child_frame_id == f"{ros.name}/odom"
    position, heading = footprint(stamp_of(last))
    turn = Rotation.from_quat(values_of(ours.transform.rotation))
    assert values_of(ours.transform.translation) + turn.apply(position + heading.apply(lift)) == (
        pytest.approx(values_of(last.pose.pose.position), abs=1e-4))
    body = Rotation.from_quat(values_of(last.pose.pose.orientation))
    assert (body.inv() * turn * heading * tilt).magnitude() < 1e-4
    assert "no recent transform from" in node.log  # during the first second


@pytest.mark.parametrize("planar", [False, True])
def test_its_own_odom_and_the_correction_add_up_to_the_pose_in_the_map(ros, planar):
    ros.use_package("tf2_msgs")
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    continuous = ros.listen("nav_msgs/Odometry", "odometry_continuous")
    tf = ros.listen("tf2_msgs/TFMessage", "/tf")
    ros.start(NO_SEARCH, "output.tf:=map_to_odom_to_body", f"output.tf_planar:={planar}")
    ros.feed(flight(3, rest=0).samples(), publish, odometry)
    ros.until(lambda: len(odometry) == len(continuous) == 150)
    last, own = odometry[-1], continuous[-1]

    def link(parent, child):
        (one,) = ros.until(lambda: [
            one.transform for message in tf for one in message.transforms
            if (one.header.frame_id, one.child_frame_id, stamp_of(one))
            == (f"{ros.name}/{parent}", f"{ros.name}/{child}", stamp_of(last))])
        return np.array(values_of(one.translation)), Rotation.from_quat(values_of(one.rotation))

    (shift, turn), (position, _) = link("map", "odom"), link("odom", "base_link")
    assert own.header.frame_id == f"{ros.name}/odom"
    assert position == pytest.approx(values_of(own.pose.pose.position))
    expected = np.multiply(values_of(last.pose.pose.position), [1, 1, not planar])
    assert shift + turn.apply(position) == pytest.approx(expected, abs=1e-6)


def test_the_autopilot_preset_holds_odometry_and_tf_back(ros):
    ros.use_package("tf2_msgs")
    publish = standard(*ros.inputs())
    odometry = ros.listen("nav_msgs/Odometry", "mavros/odometry/out")
    tf = ros.listen("tf2_msgs/TFMessage", "/tf")
    ros.start(NO_SEARCH, files=["mavros_odometry", "default"])  # the order does not matter
    for sample in flight(2).samples():
        publish(sample)
    ros.diagnostic("estimator", lambda entry: entry["used.imu"] == "200")
    assert ros.node.count_publishers("mavros/odometry/out") == 1
    assert not odometry
    assert not [link for message in tf for link in message.transforms
                if link.child_frame_id == "base_link"]


def test_without_tf2_msgs_it_warns_once_and_runs_on_one_blas_thread(ros):
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    pytest.importorskip("threadpoolctl")
    report = ("import atexit, threadpoolctl; atexit.register(lambda: print('threads', "
              "{pool['num_threads'] for pool in threadpoolctl.threadpool_info()})); ")
    node = ros.start(prelude=report)
    ros.feed(flight(2).samples(), publish, odometry)
    node.stop()
    assert "threads {1}" in node.log
    assert node.log.count("tf2_msgs is not installed") == (not is_installed("tf2_msgs"))
