"""Recordings through the live node: `play`, the demo and the launch files."""

import importlib.util
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from dwm1001_emulator import EmulatedTag
from ros_harness import EPOCH, PATIENCE, SECOND, command, stamp_of, standard, values_of

from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io import playback
from roslam_eqf_ros.io.config import load_config, write_parameters
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.ros.process import isolate
from roslam_eqf_ros.types import ImuSample, RangeSample

pytest_plugins = ["ros_harness"]

ROVER = {"vehicle": "wheeled", "seconds": 2, "imu_rate": 50, "streams": ("odometry",),
         "start": EPOCH}


def play(ros, recording, *arguments):
    return ros.spawn(command("roslam-eqf", "play", recording, *arguments,
                             "--ros-args", "-r", f"__ns:=/{ros.name}"))


def run_offline(bag, out, *arguments):
    assert main(["run", str(bag), "--out", str(out), "--config", "isas", "--no-report",
                 *arguments]) == 0
    write_parameters(out / "played.yaml", playback.played_inputs(Config()))
    return np.loadtxt(out / "trajectory.tum")[:, :4], ["isas", out / "played.yaml"]


def links(tf):
    return {(link.header.frame_id, link.child_frame_id) for one in tf for link in one.transforms}


def rows(odometry):
    return np.array([[stamp_of(m) / SECOND, *values_of(m.pose.pose.position)] for m in odometry])


def test_playing_the_isas_bag_gives_the_filter_what_run_gives_it(ros, shared, tmp_path):
    bag = shared / "data/bags/isas_walk1.bag"
    offline, files = run_offline(bag, tmp_path, "-p", "search.enabled:=false")
    used = json.loads((tmp_path / "summary.json").read_text())["used"]
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    ros.start("search.enabled:=false", files=files)
    player = play(ros, bag, "--rate", "8")
    ros.until(lambda: player.poll() == 0 and len(odometry) >= len(offline))

    entry = ros.diagnostic("estimator", lambda entry: int(entry["used.imu"]) == used["imu"])
    assert int(entry["used.range"]) == pytest.approx(used["range"], rel=0.02)
    live = rows(odometry)
    np.testing.assert_allclose(live[:, 0], offline[:, 0], rtol=0, atol=1e-6)
    # DDS may swap messages of two topics, and a filter with no map yet magnifies that in time.
    np.testing.assert_allclose(live[:500], offline[:500], rtol=0, atol=0.05)


def test_the_isas_bag_ends_in_the_same_map_and_path_live_as_offline(ros, shared, tmp_path):
    bag = shared / "data/bags/isas_walk1.bag"
    offline, files = run_offline(bag, tmp_path)
    publish, odometry = standard(*ros.inputs()), ros.listen("nav_msgs/Odometry", "odometry")
    node = ros.start(f"map.save_to:={tmp_path}/live", files=files)
    ros.feed(open_recording(bag, load_config(["isas"])).samples(), publish, odometry, node)
    ros.until(lambda: len(odometry) == len(offline))
    summary = json.loads((tmp_path / "summary.json").read_text())
    entry = ros.diagnostic("estimator", lambda e: int(e["used.imu"]) == summary["used"]["imu"])
    # This walk settles only at its last search, so the verdict can hang on the order of arrival.
    assert int(entry["used.range"]) == pytest.approx(summary["used"]["range"], rel=0.02)
    node.stop()

    # Live searches end at other moments, which leaves the map in a slightly different frame.
    maps = [{mark.anchor: mark.position for mark in read_map(folder)}
            for folder in (tmp_path / "live", tmp_path)]
    difference = score(rows(odometry)[-400:], offline[-400:], *maps)
    assert len(difference.anchor_errors) == 5 and difference.map < 0.2 and difference.whole < 0.2


def test_several_tags_are_played_on_topics_of_their_own(ros, tmp_path):
    scenario = Scenario(seconds=2, imu_rate=100, start=EPOCH, lever_arms=((0.2, 0, 0), (0, 0.2, 0)))
    (simulation := simulate(scenario)).write(tmp_path / "flight")
    write_parameters(tags := tmp_path / "tags.yaml", scenario.parameters())
    inputs = playback.played_inputs(load_config([tags]))
    write_parameters(played := tmp_path / "played.yaml", inputs)
    ros.start("search.enabled:=false", files=[tags, played])
    player = play(ros, tmp_path / "flight", "--config", tags)
    entry = ros.diagnostic("estimator", lambda entry: entry["used.imu"] == "200")
    assert int(entry["used.range"]) > 0.9 * len(simulation.range_stamps)
    assert player.wait(PATIENCE) == 0 and "ranges/tag_1" in player.log


def test_the_player_stands_in_for_the_base_that_map_to_odom_needs(ros, tmp_path):
    ros.use_package("tf2_msgs")
    from_zero = {**ROVER, "start": -SECOND // ROVER["imu_rate"]}
    simulate(Scenario(**from_zero)).write(tmp_path / "drive")
    tf = ros.listen("tf2_msgs/TFMessage", "/tf")
    ros.start("search.enabled:=false", "odometry.topic:=input/odometry", files=["nav2"])
    play(ros, tmp_path / "drive", "--config", "nav2")
    ros.until(lambda: {(f"{ros.name}/map", f"{ros.name}/odom"),
                       (f"{ros.name}/odom", f"{ros.name}/base_link")} <= links(tf))
    assert ros.diagnostic("estimator", lambda entry: entry["used.imu"] == "100")["resets"] == "0"


def test_pacing_follows_the_imu_but_not_its_clock_faults(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    monkeypatch.setattr(playback, "time", clock := Clock())
    samples = [ImuSample(round(t * SECOND), (), ()) for t in (0, 1, 1.2, 1.1, 1.3, 9e8, 2, 3, 0, 1)]
    samples.insert(1, RangeSample(EPOCH, "A", 1.0))
    times = [clock.now for sample in playback.paced(samples, rate=2) if sample]
    assert times == pytest.approx([0, 0, 0.5, 0.6, 0.6, 0.65, 0.65, 0.65, 1.15, 1.15, 1.65])


def test_the_demo_prints_its_errors_and_writes_a_report(ros, tmp_path):
    demo = ros.spawn(command("roslam-eqf", "demo", "--out", tmp_path / "demo", "--seconds", 6,
                             "--rate", 2))
    assert demo.wait(PATIENCE) == 0
    assert re.search(r"Map error \(mean\): +\d+\.\d\d m", demo.log)
    assert str(tmp_path / "demo" / "report.html") in demo.log
    assert "no publisher" not in demo.log
    assert json.loads((tmp_path / "demo" / "summary.json").read_text())["used"]["imu"] > 2000


def test_the_rover_demo_hears_its_odometry_on_a_topic(ros, tmp_path):
    demo = ros.spawn(command("roslam-eqf", "demo", "rover", "--out", tmp_path, "--seconds", 6,
                             "--rate", 2))
    assert demo.wait(PATIENCE) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["used"]["odometry"] > 0


@pytest.mark.parametrize("arguments", [["roslam-eqf", "demo"], ["roslam-eqf", "play", "x"],
                                       ["eqf_node"], ["dwm1001_node"]], ids=" ".join)
def test_without_ros_the_error_says_how_to_get_it(arguments):
    python, flag, code, *rest = command(*arguments)
    hidden = "import sys; sys.modules['rclpy'] = None; "
    result = subprocess.run([python, flag, hidden + code, *rest], capture_output=True, text=True)
    assert result.returncode and 'pip install ".[ros]"' in result.stderr
    assert "Traceback" not in result.stderr


def test_isolation_avoids_the_domain_in_use_and_every_way_off_the_machine(ros, monkeypatch):
    in_use = int(os.environ["ROS_DOMAIN_ID"])
    for _ in range(300):
        monkeypatch.setattr(os, "environ", {"ROS_STATIC_PEERS": "vehicle", "ROS_DISTRO": "humble"})
        assert isolate() != in_use
    assert set(os.environ) == {"ROS_DISTRO", "ROS_DOMAIN_ID", "ROS_LOCALHOST_ONLY",
                               "ROS_AUTOMATIC_DISCOVERY_RANGE"}


@pytest.fixture
def launch(ros):
    if not (importlib.util.find_spec("launch_ros") and shutil.which("ros2")):
        pytest.skip("needs launch_ros and the ros2 command of a distribution")
    if subprocess.run(["ros2", "pkg", "prefix", "roslam_eqf_ros"], capture_output=True).returncode:
        pytest.skip("needs this package built by colcon, and sourced")
    return lambda name, *arguments: ros.spawn(
        ["ros2", "launch", "roslam_eqf_ros", f"{name}.launch.py", f"namespace:={ros.name}",
         "rviz:=false", *arguments])


def test_the_vehicle_launch_file_starts_the_driver_and_saves_the_map(ros, launch, tmp_path):
    from roslam_eqf_ros.ros.interfaces import imu_message

    device, imu = EmulatedTag(tmp_path / "tty"), ros.publisher("sensor_msgs/Imu", "fcu/imu")
    process = launch("vehicle", f"port:={device.path}", "config:=mavros_imu,aerial",
                     "imu_topic:=fcu/imu", "range_topics:=uwb", f"save_to:={tmp_path}/my site")

    def has_mapped():
        imu.publish(imu_message(ros.node.get_clock().now().nanoseconds, (0, 0, 0), (0, 0, 9.81)))
        return ros.latest("estimator").get("anchors") == "3"

    ros.until(has_mapped)
    process.stop()
    device.unplug()
    assert process.log.count("process has finished cleanly") == 2
    assert {mark.anchor for mark in read_map(tmp_path / "my site")} == {"1151", "022E", "5E10"}


def test_the_replay_launch_file_plays_a_bag_and_ends(ros, launch, tmp_path):
    simulate(Scenario(seconds=3, start=EPOCH)).write(tmp_path / "bag", bag=True)
    odometry = ros.listen("nav_msgs/Odometry", "odometry")
    process = launch("replay", f"bag:={tmp_path}/bag", "config:=aerial")
    ros.until(lambda: process.poll() is not None)
    assert process.log.count("process has finished cleanly") == 2 and len(odometry) == 150


def test_a_launch_argument_moves_tf_into_the_namespace(ros, launch, tmp_path):
    ros.use_package("tf2_msgs")
    simulate(Scenario(**ROVER)).write(tmp_path / "drive")
    tf = ros.listen("tf2_msgs/TFMessage", "tf")
    process = launch("replay", f"bag:={tmp_path}/drive", "config:=nav2", "tf_in_namespace:=true",
                     f"map:={tmp_path}/drive/anchors.csv")
    ros.until(lambda: process.poll() is not None)
    assert links(tf) == {("map", "odom"), ("odom", "base_link")}
    assert "started with 8 known anchors" in process.log


def test_the_demo_launch_file_converges(ros, launch):
    process = launch("demo", "rate:=3")
    ros.until(lambda: "]: converged" in process.log)
    process.stop()
    assert process.log.count("process has finished cleanly") == 2
