"""The output messages, the bag that holds them, and their pre-serialised forms."""

import shutil
import struct

import numpy as np
import pytest
import yaml
from ros_harness import EPOCH, values_of
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.estimator import Estimator
from roslam_eqf_ros.io.bags.output import OutputBag
from roslam_eqf_ros.io.config import preset_folder
from roslam_eqf_ros.io.messages import cdr, markers, wire
from roslam_eqf_ros.io.messages.diagnostics import ERROR, diagnostic
from roslam_eqf_ros.io.messages.outputs import DIAGNOSTICS, MAP_TOPICS, ODOMETRY, TF, Messages
from roslam_eqf_ros.io.messages.parts import header, pose, xyz
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.ros.interfaces import imu_message, make_message, message_class
from roslam_eqf_ros.types import Landmark, Odometry

pytest_plugins = ["ros_harness"]


def shapes(landmark):
    return {marker["ns"]: marker for marker in markers.landmark_markers({}, [landmark])[1:]}


def test_an_unknown_bearing_is_drawn_as_a_shell():
    drawn = shapes(Landmark("A", np.array([0, 0, 5.0]), np.eye(3) * 900, "unknown_bearing",
                            shell=(np.array([1.0, 2, 3]), 5.0)))
    assert set(drawn) == {"position", "label", "shell"}
    assert [*drawn["shell"]["pose"]["position"].values()] == [1, 2, 3]
    assert [*drawn["shell"]["scale"].values()] == [10, 10, 10]


@pytest.mark.parametrize("seed", range(4))
def test_an_ellipsoid_holds_95_per_cent_of_samples(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(3, 3))
    marker = shapes(Landmark("A", np.zeros(3), root @ root.T))["uncertainty"]
    turn = Rotation.from_quat([*marker["pose"]["orientation"].values()])
    inside = turn.inv().apply(rng.normal(size=(5000, 3)) @ root.T) / [*marker["scale"].values()]
    assert np.mean(np.linalg.norm(inside, axis=1) < 0.5) == pytest.approx(0.95, abs=0.015)


def test_each_state_has_its_own_colour():
    colours = {str(shapes(Landmark("A", np.zeros(3), state=state))["position"]["color"])
               for state in ("unknown_bearing", "unsettled", "settled")}
    assert len(colours) == 3


def test_every_rviz_display_shows_a_published_topic_of_its_type():
    manager = yaml.safe_load((preset_folder() / "roslam_eqf.rviz").read_text())[
        "Visualization Manager"]
    shown = {display["Topic"]["Value"]: display["Class"].rpartition("/")[2]
             for display in manager["Displays"] if "Topic" in display}
    published = {Config()["output.odometry_topic"]: ODOMETRY, **MAP_TOPICS}
    assert shown == {topic: published[topic].rpartition("/")[2]
                     for topic in ("odometry", "path", "landmarks")}
    assert manager["Global Options"]["Fixed Frame"] == Messages(Config(), make_message).map_frame


def write_bag(path, seconds=3, settings=None):
    config, rows = Config({"search.enabled": False, **(settings or {})}), []
    with OutputBag(path, config) as bag:
        estimator = Estimator(
            config, on_odometry=lambda row: (rows.append(row), bag.add(row, estimator)))
        replay(simulate(Scenario(seconds=seconds, imu_rate=100, start=EPOCH)).samples(), estimator)
    return rows, estimator


def test_the_bag_holds_every_output_and_ends_with_the_final_map(tmp_path):
    write_bag(tmp_path / "bag", seconds=1)
    rows, estimator = write_bag(tmp_path / "bag")
    with AnyReader([tmp_path / "bag"]) as reader:
        assert {name[1:]: topic.msgtype for name, topic in reader.topics.items()} == {
            "odometry": ODOMETRY, "tf": TF, "diagnostics": DIAGNOSTICS, **MAP_TOPICS}
        assert reader.topics["/odometry"].msgcount == reader.topics["/tf"].msgcount == len(rows)
        last = {connection.topic: reader.deserialize(data, connection.msgtype)
                for connection, _, data in reader.messages()}
    assert values_of(last["/odometry"].pose.pose.position) == list(rows[-1].position)
    assert values_of(last["/landmark_estimates"].pose.pose.position) == list(
        estimator.landmarks()[-1].position)
    assert last["/diagnostics"].status[0].message.startswith("searching")
    assert [path.name for path in tmp_path.iterdir()] == ["bag"]


def test_a_failed_run_keeps_the_old_bag_and_other_folders_are_refused(tmp_path):
    write_bag(tmp_path / "bag", seconds=1)
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    with pytest.raises(KeyboardInterrupt), OutputBag(tmp_path / "bag", Config()):
        raise KeyboardInterrupt
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before
    with pytest.raises(FileExistsError, match="not a bag"):
        OutputBag(tmp_path, Config())


@pytest.mark.parametrize("what", ["inputs", "recorded outputs", "a note", "no metadata", "link"])
def test_only_an_untouched_bag_of_an_earlier_run_is_replaced(tmp_path, what):
    bag = tmp_path / "bag"
    write_bag(bag, seconds=1)
    metadata = bag / "metadata.yaml"
    if what == "inputs":
        metadata.write_text(metadata.read_text().replace(TF, "sensor_msgs/msg/Imu"))
    elif what == "recorded outputs":
        metadata.write_text(metadata.read_text().replace("distro: rosbags", "distro: jazzy"))
    elif what == "a note":
        (bag / "notes.txt").write_text("windy")
    elif what == "no metadata":
        metadata.write_text("")
    else:
        bag.symlink_to(shutil.move(bag, tmp_path / "elsewhere"))
    with pytest.raises(FileExistsError, match="not a bag of an earlier result"):
        OutputBag(bag, Config())


def test_ros_reads_every_message_of_the_bag(ros, tmp_path):
    from rclpy.serialization import deserialize_message

    ros.use_package("tf2_msgs")
    ros.use_package("px4_msgs")
    rows, estimator = write_bag(tmp_path / "bag", 1, {"output.px4_topic": "px4"})
    with AnyReader([tmp_path / "bag"]) as reader:
        last = {source.topic: deserialize_message(bytes(data), message_class(source.msgtype))
                for source, _, data in reader.messages()}
    assert last["/px4"].position == pytest.approx(np.multiply(rows[-1].position, [1, -1, -1]))
    assert last["/diagnostics"].status[0].level == b"\x01"
    assert [m.text for m in last["/landmarks"].markers if m.ns == "label"] == [
        mark.anchor for mark in estimator.landmarks()]


@pytest.mark.parametrize("length", range(8))
def test_the_wire_forms_equal_rclpy_s_at_every_alignment(ros, length):
    from rclpy.serialization import deserialize_message, serialize_message

    ros.use_package("tf2_msgs")
    rng = np.random.default_rng(length)
    row = Odometry(EPOCH + 123456789, *(tuple(rng.normal(size=n)) for n in (3, 4, 3, 3)),
                   rng.normal(size=(6, 6)), rng.normal(size=(6, 6)).T)
    for body in ("b", "base", "base_é", "base_link"):
        frame = "m" * length
        head, placed = header(row.stamp, frame), pose(row.position, row.orientation)
        path = wire.PathWriter(frame, 2)
        for count in range(4):
            assert deserialize_message(path(row.stamp), message_class("nav_msgs/Path")) == (
                make_message("nav_msgs/Path", {
                    "header": head, "poses": [{"header": head, "pose": placed}] * min(count, 2)}))
            path.add(row)
        assert deserialize_message(
            wire.OdometryWriter(frame, body)(row), message_class(ODOMETRY)
        ) == make_message(ODOMETRY, {
            "header": head, "child_frame_id": body,
            "pose": {"pose": placed, "covariance": row.pose_covariance.ravel().tolist()},
            "twist": {"twist": {"linear": xyz(row.velocity), "angular": xyz(row.angular_velocity)},
                      "covariance": row.twist_covariance.ravel().tolist()}})
        assert deserialize_message(
            wire.TransformWriter(frame, body)(*row[:3]), message_class(TF)
        ) == make_message(TF, {"transforms": [{
            "header": head, "child_frame_id": body,
            "transform": {"translation": xyz(row.position), "rotation": xyz(row.orientation)}}]})

    message = imu_message(row.stamp, row.velocity, row.position)
    message.header.frame_id = "i" * length
    assert cdr.read_imu(serialize_message(message)) == (
        row.stamp, "i" * length, row.velocity, row.position)


@pytest.mark.parametrize("length", range(5))
def test_diagnostics_in_wire_form_are_read_by_rclpy(ros, length):
    from rclpy.serialization import deserialize_message

    entries = [diagnostic("n" * length, "å", ERROR, "m" * length, values) for values in (
        {"key": "v" * length, "": "0.1°"}, {}, {"last": "v" * length}, {})]
    data = wire.diagnostic_array(EPOCH, entries)
    assert deserialize_message(data, message_class(DIAGNOSTICS)) == make_message(
        DIAGNOSTICS, {"header": header(EPOCH, ""), "status": entries})


def test_a_big_endian_imu_message_is_read():
    data = struct.pack(">4xiII4s37d", 7, 9, 4, b"imu", *range(37))
    assert cdr.read_imu(data) == (7_000_000_009, "imu", (13, 14, 15), (25, 26, 27))
