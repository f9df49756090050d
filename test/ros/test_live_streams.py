"""The inputs beside the IMU and the ranges, on live topics."""

import pytest
from ros_harness import EPOCH, PATIENCE, SECOND, command

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.factors import STREAMS
from roslam_eqf_ros.io.config import write_parameters
from roslam_eqf_ros.io.messages import cdr
from roslam_eqf_ros.io.messages.decode import configured_inputs
from roslam_eqf_ros.io.messages.fields import leaves
from roslam_eqf_ros.io.playback import played_inputs, with_recorded_streams
from roslam_eqf_ros.io.recording_writer import SURVEY_FILE
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.ros.interfaces import imu_message, range_message
from roslam_eqf_ros.types import Reading

pytest_plugins = ["ros_harness"]

NO_SEARCH = "search.enabled:=false"


@pytest.mark.parametrize("name", STREAMS)
def test_a_played_reading_decodes_to_itself(ros_session, name):
    from roslam_eqf_ros.ros.play import standard_message

    stream = STREAMS[name]
    values = tuple(0.5 + place for place in range(len(stream.columns)))
    reading = Reading(name, EPOCH + 1, values, stream.ids)
    source = configured_inputs(Config({f"{name}.topic": "extra"}), FaultLog())[-1]
    assert source.decode(standard_message(reading), "extra", 0) == [
        reading._replace(values=pytest.approx(values))]


def test_a_folder_without_an_imu_is_played_to_a_node_that_needs_none(ros, tmp_path):
    (folder := tmp_path / "drive").mkdir()
    for name, columns, row in (("odometry", "x,y,z,qx,qy,qz,qw", "{},0,0,0,0,0,1"),
                               ("ranges", "anchor,range", "A,{}"), ("height", "height", "{}"),
                               ("anchor_ranges", "anchor,other,range", "A,B,{}"),
                               ("pose", "x,y,z,qx,qy,qz,qw", "{},0,0,0,0,0,1"),
                               ("magnetometer", "mx [uT],my [uT],mz [uT]", "{},20,-40")):
        (folder / f"{name}.csv").write_text(f"t,{columns}\n" + "".join(
            f"{100 + tick / 20},{row.format(3 + tick / 100)}\n" for tick in range(30)))
    write_parameters(tmp_path / "played.yaml",
                     played_inputs(with_recorded_streams(folder, Config())))
    ros.start(NO_SEARCH, files=[tmp_path / "played.yaml"])
    assert ros.node.count_subscribers("imu") == 0
    player = ros.spawn(command("roslam-eqf", "play", folder,
                               "--ros-args", "-r", f"__ns:=/{ros.name}"))
    topics = ["ranges", "input/odometry", "input/height", "input/anchor_ranges", "input/pose",
              "input/magnetometer"]
    ros.diagnostic("inputs", lambda e: all(
        int(e[f"received./{ros.name}/{topic}"]) for topic in topics))
    ros.diagnostic("estimator", lambda e: any(
        key.startswith(("used.odometry", "dropped.odometry_unused")) for key in e))
    assert player.wait(PATIENCE) == 0
    assert "Played 180 samples" in player.log and "input/odometry" in player.log


def test_a_listener_is_played_to_a_node_that_misses_no_ranges(ros, tmp_path):
    simulate(named("start_listener", seconds=5, imu_rate=50)).write(folder := tmp_path / "flight")
    write_parameters(tmp_path / "played.yaml",
                     played_inputs(with_recorded_streams(folder, Config())))
    ros.start(f"map.load_from:={folder / SURVEY_FILE}", files=[tmp_path / "played.yaml"])
    player = ros.spawn(command("roslam-eqf", "play", folder,
                               "--ros-args", "-r", f"__ns:=/{ros.name}"))
    ros.diagnostic("estimator", lambda entry: entry["state"] == "position_only")
    ros.diagnostic("inputs", lambda entry: entry["message"] == "listening" and int(
        entry[f"received./{ros.name}/input/tdoa"]) > 200)
    assert player.wait(PATIENCE) == 0
    ros.diagnostic("inputs", lambda entry: "input/tdoa" in entry["message"])


def test_a_silent_aid_is_a_warning_that_names_its_parameter(ros):
    imu, ranges = ros.inputs()
    ros.publisher("nav_msgs/Odometry", "odom")
    ros.publisher("std_msgs/Float64", "baro")
    ros.start(NO_SEARCH, "odometry.topic:=wheels", "height.topic:=baro")

    def is_explained():
        imu.publish(imu_message(now := ros.node.get_clock().now().nanoseconds,
                                (0, 0, 0), (0, 0, 9.81)))
        ranges.publish(range_message(now, "A", 3.0))
        ros.spin(0.02)
        entry = ros.latest("inputs")
        return entry["level"] == 1 and all(text in entry["message"] for text in (
            "wheels has no publisher; set odometry.topic", f"/{ros.name}/odom", "set height.type"))

    ros.until(is_explained)
    assert f"/{ros.name}/odometry" not in ros.latest("inputs")["message"]


@pytest.mark.parametrize(("override", "cause"), [
    ("motion.source:=odometry", "so odometry.topic must be set"),
    ("odometry.topic:=odometry", "/odometry, which is this node's own output")])
def test_odometry_from_nowhere_or_from_the_node_itself_is_refused(ros, override, cause):
    node = ros.start(NO_SEARCH, override, wait=False)
    assert node.wait(PATIENCE) == 2 and cause in node.log


def _as_humble_sends(message):
    from rclpy.serialization import serialize_message

    return serialize_message(message)[:-4 if hasattr(message, "variance") else None]


@pytest.mark.parametrize("anchor", ["", "A", "AB", "022E", "mât", "7 chars"])
def test_a_range_is_read_from_the_wire_as_rclpy_reads_it(ros_session, anchor):
    from rclpy.serialization import deserialize_message, serialize_message

    message = range_message(EPOCH + 5, anchor, 4.25)
    message.radiation_type = 1
    expected = dict(leaves(deserialize_message(serialize_message(message), type(message))))
    for data in (serialize_message(message), _as_humble_sends(message)):
        assert dict(leaves(cdr.read_range(data))) == {"variance": 0, **expected}


def test_the_ranges_of_a_humble_bag_arrive_and_cut_ones_are_counted(ros):
    imu, ranges = ros.inputs()
    ros.start(NO_SEARCH)
    for tick in range(60):
        stamp = EPOCH + tick * SECOND // 50
        imu.publish(imu_message(stamp, (0, 0, 0), (0, 0, 9.81)))
        ranges.publish(data := _as_humble_sends(range_message(stamp, "A", 3 + tick / 1000)))
    ranges.publish(data[:-8])
    ros.diagnostic("estimator", lambda entry: int(entry["used.range"]) > 0
                   and entry.get("dropped.corrupt_message") == "1")
