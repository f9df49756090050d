"""Scoring, the evaluate command, and the recordings that the simulate command writes."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.analysis.time_shift import find_time_shift
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.maps import write_map
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.results import tum_row
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.types import ImuSample, Landmark

FLIGHT = simulate(Scenario(seconds=30, imu_rate=50, rest=0, start=1_700_000_000 * 10**9))
TURN, SHIFT = Rotation.from_rotvec([0.2, -0.1, 2.0]), np.array([5.0, -3.0, 1.0])


def moved(points):
    return TURN.apply(points) + SHIFT


def write_tum(path, positions):
    rows = map(tum_row, FLIGHT.imu_stamps.tolist(), positions, FLIGHT.orientations)
    path.write_text("".join(rows))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    FLIGHT.write(folder)
    return folder


@pytest.fixture
def result(tmp_path):
    """A result in another frame, with noise, a poor start and a poor map."""
    rng, folder = np.random.default_rng(0), tmp_path / "result"
    start = 3 * np.exp(-np.arange(len(FLIGHT.positions)) / 200)[:, None]
    write_map(folder, [Landmark(name, moved(rng.normal(point, 0.3)))
                       for name, point in FLIGHT.anchors.items()])
    write_tum(folder / "trajectory.tum", moved(rng.normal(FLIGHT.positions + start, 0.1)))
    (folder / "summary.json").write_text('{"converged": true, "converged_at": 12.5}')
    return folder


def evaluate(capsys, *arguments):
    capsys.readouterr()
    assert main(["evaluate", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_rigid_motion_is_recovered_and_costs_nothing():
    path = np.column_stack([FLIGHT.true_path[:, 0], moved(FLIGHT.positions)])
    landmarks = {name: moved(point) for name, point in FLIGHT.anchors.items()}
    result = score(path, FLIGHT.true_path, landmarks, FLIGHT.anchors)
    assert max(result.whole, result.last40, result.map, result.map_std) < 1e-9
    assert result.alignment.inverse().apply(FLIGHT.positions) == pytest.approx(path[:, 1:])


@pytest.mark.parametrize("distortion", [[1, 1, -1], [1.1, 1.1, 1.1]])
def test_neither_a_mirror_image_nor_a_scale_is_aligned_away(distortion):
    landmarks = {name: point * distortion for name, point in FLIGHT.anchors.items()}
    result = score(FLIGHT.true_path * [1, *distortion], FLIGHT.true_path, landmarks, FLIGHT.anchors)
    assert result.map > 1


@pytest.mark.parametrize("path, cause", [
    (FLIGHT.true_path[:1200], "covers 50%"),
    (np.delete(FLIGHT.true_path, slice(1000, 1060), axis=0), "covers 90%"),
    (FLIGHT.true_path - [1.7e9, 0, 0, 0], "spans 0.0 to 30.0 s"),
    (FLIGHT.true_path * [1, np.nan, 1, 1], "not finite"),
    (FLIGHT.true_path[::-1], "step back"),
    (FLIGHT.true_path[:0], "fewer than two"),
])
def test_a_path_that_cannot_be_scored_is_refused(path, cause):
    with pytest.raises(ValueError, match=cause):
        score(path, FLIGHT.true_path)


def test_evaluate_agrees_with_the_reference_scorer(shared, recording, result, capsys):
    theirs = json.loads(subprocess.check_output(
        [sys.executable, shared / "tools" / "score.py", recording, result]))
    ours = evaluate(capsys, result, "--truth", recording)
    assert theirs["whole"] > 1 > theirs["last40"] > 0.1
    assert {key: ours[key] for key in theirs} == pytest.approx(theirs, abs=0.001)
    assert (ours["converged"], ours["converged_at"], ours["unmapped"]) == (True, 12.5, [])
    assert 0 < ours["map_std"] < ours["map"]


def test_evo_reads_the_trajectory_and_agrees(result, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there
    files = pytest.importorskip("evo.tools.file_interface")
    from evo.core import metrics, sync

    write_tum(tmp_path / "truth.tum", FLIGHT.positions)
    ours = evaluate(capsys, result, "--truth", tmp_path / "truth.tum")

    def read(start):
        pair = [files.read_tum_trajectory_file(path)
                for path in (tmp_path / "truth.tum", result / "trajectory.tum")]
        pair[0].reduce_to_time_range(start)
        return sync.associate_trajectories(*pair)

    def rmse(pair):
        error = metrics.APE(metrics.PoseRelation.translation_part)
        error.process_data(pair)
        return error.get_statistic(metrics.StatisticsType.rmse)

    first, last = FLIGHT.true_path[[0, -1], 0]
    late, whole = read(first + 0.6 * (last - first)), read(first)
    motion = np.eye(4)
    motion[:3, :3], motion[:3, 3], _ = late[1].align(late[0])
    whole[1].transform(motion)
    assert (ours["whole"], ours["last40"]) == pytest.approx((rmse(whole), rmse(late)), abs=0.001)
    assert ours["map"] is None


def test_every_source_of_truth_gives_the_same_figures(recording, result, tmp_path, capsys):
    FLIGHT.write(tmp_path / "bag", bag=True)
    write_tum(tmp_path / "truth.tum", FLIGHT.positions)
    expected = evaluate(capsys, result, "--truth", recording)
    assert evaluate(capsys, result, "--truth", tmp_path / "bag", "--topic", "/truth") == expected
    assert evaluate(capsys, result, "--truth", tmp_path / "truth.tum",
                    "--anchors", recording / "anchors.csv") == expected


def test_several_results_are_compared_and_missing_anchors_are_named(recording, result, capsys):
    other = shutil.copytree(result, result.with_name("other"))
    write_map(other, [Landmark(name, moved(FLIGHT.anchors[name])) for name in "123456"])
    (other / "summary.json").write_text('{"converged": false, "converged_at": null}')
    first, second = evaluate(capsys, result, other, "--truth", recording)
    assert second["map"] < first["map"]
    assert second["unmapped"] == ["7", "8"]

    assert main(["evaluate", str(result), str(other), "--truth", str(recording)]) == 0
    out, err = capsys.readouterr()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines()[2:]]
    assert [(row[0], row[-1]) for row in rows] == [(str(result), "at 12.5 s"), (str(other), "no")]
    assert "no anchor 7, 8" in err


@pytest.mark.parametrize(("late", "options", "said"), [
    (1.5, ["--time-shift", "-1.5"], ""), (1.5, ["--time-shift", "auto"], "found a time shift"),
    (-1.7e9, [], "found a time shift")])
def test_a_time_shift_is_taken_or_found(result, tmp_path, capsys, late, options, said):
    write_tum(result / "trajectory.tum", moved(FLIGHT.positions))
    truth = tmp_path / "truth.tum"
    np.savetxt(truth, np.column_stack([FLIGHT.imu_stamps / 1e9 + late, FLIGHT.positions]))
    assert main(["evaluate", str(result), "--truth", str(truth), "--json", *options]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["time_shift"] == pytest.approx(-late, abs=0.005) and said in err
    assert json.loads(out)["whole"] < 0.03


def test_a_likely_time_shift_is_suggested_and_not_applied(result, tmp_path, capsys):
    write_tum(result / "trajectory.tum", moved(FLIGHT.positions))
    truth = tmp_path / "truth.tum"
    np.savetxt(truth, np.column_stack([FLIGHT.imu_stamps / 1e9 - 1.5, FLIGHT.positions]))
    assert main(["evaluate", str(result), "--truth", str(truth), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["time_shift"] == 0 and "--time-shift 1." in err


def test_no_time_shift_is_found_on_a_circle():
    t = np.arange(0, 60, 0.1)
    circle = np.column_stack([t, 5 * np.cos(t / 3), 5 * np.sin(t / 3), 0 * t])
    with pytest.raises(ValueError, match="fit alike"):
        find_time_shift(circle, circle)


def test_hexadecimal_ids_match_and_others_are_warned_of(recording, result, capsys):
    def rename(prefix):
        write_map(result, [Landmark(prefix + name, moved(p)) for name, p in FLIGHT.anchors.items()])

    rename("0x")
    assert evaluate(capsys, result, "--truth", recording)["map"] < 0.05
    rename("anchor ")
    assert main(["evaluate", str(result), "--truth", str(recording)]) == 0
    assert "no anchor ids match" in capsys.readouterr().err


def test_evaluate_names_a_folder_that_is_no_result(recording, capsys):
    assert main(["evaluate", str(recording), "--truth", str(recording)]) == 1
    assert "holds no trajectory.tum" in capsys.readouterr().err


@pytest.mark.parametrize("bag", [False, True])
def test_a_written_recording_reads_back_the_same(tmp_path, bag):
    simulation = simulate(Scenario(seconds=2, staggered=True, start=FLIGHT.scenario.start))
    simulation.write(tmp_path / "out", bag)

    def by_stream(samples):
        return sorted(samples, key=lambda sample: isinstance(sample, ImuSample))

    read = by_stream(open_recording(tmp_path / "out", Config()).samples())
    for ours, theirs in zip(by_stream(simulation.samples()), read, strict=True):
        assert ours.stamp == theirs.stamp
        assert all(a == pytest.approx(b, abs=1e-5) for a, b in zip(ours, theirs, strict=True))
    truth = read_truth(tmp_path / "out")
    assert np.array_equal(truth.stamps, simulation.imu_stamps[::8])
    assert truth.positions == pytest.approx(simulation.positions[::8], abs=1e-6)


def test_the_bag_is_in_the_one_format_that_every_distribution_plays(tmp_path):
    assert main(["simulate", "ground", "--out", str(tmp_path), "--bag", "--seconds", "1"]) == 0
    bag = yaml.safe_load((tmp_path / "metadata.yaml").read_text())["rosbag2_bagfile_information"]
    assert (bag["version"], bag["storage_identifier"]) == (8, "sqlite3")
    assert (tmp_path / bag["relative_file_paths"][0]).is_file()
    topics = [topic["topic_metadata"] for topic in bag["topics_with_message_count"]]
    assert {topic["name"]: topic["offered_qos_profiles"] for topic in topics} == {
        "/imu": "", "/ranges": "", "/truth": ""}


@pytest.mark.parametrize("flags, cause", [
    (["--seconds", "1"], "exists already"), (["--seconds", "-1"], "--seconds"),
    (["--seconds", "1e9"], "lower --seconds")])
def test_simulate_refuses_and_loses_nothing(tmp_path, capsys, flags, cause):
    (tmp_path / "imu.csv").write_text("precious")
    assert main(["simulate", "--out", str(tmp_path), *flags]) == 1
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
