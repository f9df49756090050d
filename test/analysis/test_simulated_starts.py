"""The starts from rest give the estimator what an operator would, and the truth bears it out."""

import shlex

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.catalogue import STARTS, named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.maps import read_known_map
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.replay import input_of


def start(name, seed=1):
    return simulate(named(name, seed, seconds=30, imu_rate=20))


@pytest.mark.parametrize("name", STARTS)
def test_a_start_rests_for_23_s_in_a_survey_and_then_moves(name):
    data = start(name)
    speed = np.linalg.norm(data.velocities, axis=1)
    assert speed[:20 * 23].max() < 1e-6 and speed.max() > 0.2
    off = [np.linalg.norm(place - data.anchors[anchor]) for anchor, place in data.survey.items()]
    assert len(off) == (0 if name == "start_floor_plan" else len(data.anchors))
    assert sum(error > 0.1 for error in off) == (name == "start_moved") and all(off)


@pytest.mark.parametrize("name, way, turn", [
    ("start_told", 0, 0), ("start_told_wrong", 3, 120), ("start_told_turned", 0, 120)])
def test_a_given_pose_is_rough_or_wrong(name, way, turn):
    data = start(name)
    *position, yaw = data.scenario.config()["start.pose"]
    true = Rotation.from_quat(data.orientations[0]).as_euler("ZYX", degrees=True)[0]
    assert np.linalg.norm(position - data.positions[0]) == pytest.approx(way, abs=0.9)
    assert yaw - true == pytest.approx(turn, abs=12)


def test_a_given_pose_needs_all_four_errors():
    with pytest.raises(ValueError, match="given_pose_error must hold x, y, z"):
        named("start_told", given_pose_error=(3,))


@pytest.mark.parametrize("name, error", [("start_compass", 0), ("start_compass_wrong", 90)])
def test_the_compass_goes_with_the_north_that_is_told(name, error):
    data = start(name)
    x, y, _ = Rotation.from_quat(data.orientations[0]).apply(data.series["magnetometer"].values[0])
    turn = np.degrees(np.arctan2(y, x)) - data.scenario.config()["map.north"]
    assert abs((turn + 180) % 360 - 180) == pytest.approx(error, abs=6)
    assert named(name, 2).north != data.scenario.north


def test_the_sites_leave_a_side_open_or_start_far_from_the_edge():
    wall = np.array(list(start("start_one_wall").anchors.values()))
    assert np.ptp(wall, axis=0) == pytest.approx([10, 0, 0], abs=0.05)
    places = np.array([start("start_aisle", seed).positions[0, :2] for seed in range(4)])
    assert (np.abs(places - [52, 30]) < [36, 18]).all() and np.ptp(places, axis=0).min() > 5


@pytest.mark.parametrize("bag", [False, True])
@pytest.mark.parametrize("name, stream, anchors", [
    ("start_compass", "magnetometer", 8), ("start_floor_plan", "pose", 0),
    ("start_told", "odometry", 4)])
def test_simulate_prints_all_that_a_start_needs(tmp_path, capsys, name, stream, anchors, bag):
    out = tmp_path / "out"
    assert main(["simulate", name, "--out", str(out), "--seconds", "1", *["--bag"] * bag]) == 0
    preset, *words = shlex.split(capsys.readouterr().out.partition("--config")[2])
    config = load_config([preset], words[1::2])
    assert stream in set(map(input_of, open_recording(out, config).samples()))
    assert len(read_known_map(config)) == anchors
    told = simulate(named(name, seconds=1)).scenario.config()
    assert (config["start.pose"], config["map.north"]) == (told["start.pose"], told["map.north"])
