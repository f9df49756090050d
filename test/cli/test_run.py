"""`roslam-eqf run`, from the command line to the result folder."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from io_helpers import EPOCH, SECOND, read, standard_messages, write_bag, write_folder

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.cli.outcome import QuietFaultLog, describe
from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.bags.reader import Bag
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.csv.tables import format_stamp, parse_stamp
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.types import Landmark, Status

ROOT = Path(__file__).parents[2]


def run(recording, out, *arguments):
    assert main(["run", str(recording), "--out", str(out), *map(str, arguments)]) == 0
    return json.loads((out / "summary.json").read_text())


def restamped(flight, folder, *shifts):
    """A copy of the flight, once for each shift of its stamps."""
    texts = []
    for name in ("imu.csv", "ranges.csv"):
        heading, *rows = (flight / name).read_text().splitlines(keepends=True)
        texts.append(heading + "".join(
            f"{format_stamp(parse_stamp(t) + shift)},{rest}"
            for shift in shifts for t, rest in (row.split(",", 1) for row in rows)))
    return write_folder(folder, *texts)


def rows(path):
    return [line.split(" ", 1) for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    simulate(Scenario(seconds=6, rest=1, imu_rate=100, anchors=5)).write(folder)
    (folder / "truth.csv").write_text("reading this would fail")
    return folder


@pytest.fixture(scope="module")
def result(flight, tmp_path_factory):
    out = tmp_path_factory.mktemp("result")
    run(flight, out, "--config", "aerial", "-p", "range.sigma:=0.25", "--smooth", "--bag",
        "-p", f"map.save_to:={out / 'saved'}")
    return out


def test_every_output(flight, result):
    summary = json.loads((result / "summary.json").read_text())
    assert summary["converged"] is False and summary["converged_at"] is None and summary["reason"]
    counted = sum(summary["used"].values()) + sum(summary["dropped"].values())
    assert counted == len(read(flight)[0])
    assert sorted(summary["anchors"]) == sorted(mark.anchor for mark in read_map(result))
    path = np.loadtxt(result / "trajectory.tum")
    assert np.isfinite(path).all() and (np.diff(path[:, 0]) > 0).all()
    assert len(path) == pytest.approx(300, abs=30)
    assert Bag(result / "bag", FaultLog(None)).counts["/odometry"] == len(path)
    assert np.loadtxt(result / "smoothed/trajectory.tum").shape[1] == 8
    assert len(read_map(result / "smoothed")) == 5
    assert (result / "saved/landmarks.csv").read_text() == (result / "landmarks.csv").read_text()
    assert "<html" in (result / "report.html").read_text(encoding="utf-8")
    assert not list(result.rglob(".*"))


def test_params_yaml_repeats_the_run_at_any_epoch(flight, result, tmp_path):
    run(restamped(flight, tmp_path / "unix", EPOCH), tmp_path, "--no-report",
        "--config", result / "params.yaml", "-p", "map.save_to:=")
    assert [[format_stamp(parse_stamp(t) - EPOCH), pose] for t, pose in
            rows(tmp_path / "trajectory.tum")] == rows(result / "trajectory.tum")
    assert (tmp_path / "landmarks.csv").read_text() == (result / "landmarks.csv").read_text()
    assert not (tmp_path / "report.html").exists()


def test_a_looping_recording_gives_one_reset_and_two_paths(flight, tmp_path, capsys):
    summary = run(restamped(flight, tmp_path / "loop", 0, 0), tmp_path, "--no-report")
    assert summary["resets"] == 1
    for name in ("trajectory_before_reset_1.tum", "trajectory.tum"):
        stamps = np.loadtxt(tmp_path / name)[:, 0]
        assert (np.diff(stamps) > 0).all() and stamps[-1] - stamps[0] > 5
    said = capsys.readouterr().out
    assert "The clock stepped back once." in said and "trajectory_before_reset" in said


def test_a_surveyed_map_is_loaded(flight, tmp_path):
    run(flight, tmp_path, "--no-report", "-p", f"map.load_from:={flight / 'anchors.csv'}")
    found = {mark.anchor: mark.position for mark in read_map(tmp_path)}
    for mark in read_map(flight / "anchors.csv"):
        np.testing.assert_allclose(found[mark.anchor], mark.position, atol=0.2)


def test_an_unsettled_map_does_not_replace_a_settled_one(flight, tmp_path, capsys):
    survey = Path(shutil.copy(flight / "anchors.csv", tmp_path))
    run(flight, tmp_path, "--no-report", "-p", f"map.save_to:={survey}")
    assert survey.read_text() == (flight / "anchors.csv").read_text()
    assert "map not saved" in capsys.readouterr().err


def test_different_clocks_are_said_and_arrival_time_cures_them(tmp_path, capsys):
    messages = standard_messages(8, "/gyro", "/uwb")
    for topic, _, _, fields in messages:
        fields["header"]["stamp"]["sec"] -= (EPOCH // SECOND - 50) * (topic == "/gyro")
    bag = write_bag(tmp_path / "boot", messages)
    assert main(["run", str(bag), "--out", str(tmp_path), "--no-report"]) == 1
    said = capsys.readouterr().err
    assert "picked imu.topic:=/gyro" in said and "arrival" in said
    assert "too few usable ranges" in said
    assert run(bag, tmp_path, "--no-report", "-p", "imu.stamp:=arrival")["used"]["range"] > 250
    assert 'imu.topic: "/gyro"' in (tmp_path / "params.yaml").read_text()


@pytest.mark.parametrize(("arguments", "message"), [
    (["nowhere"], "nowhere does not exist"),
    (["empty"], "too few usable IMU samples; empty/imu.csv, line 2"),
    (["empty", "-p", "range.sigam:=1"], "nearest valid one is range.sigma"),
    (["empty", "--config", "nothing.yaml"], "neither a file nor a preset"),
    (["empty", "-p", "map.load_from:=lost.csv"], "cannot read lost.csv"),
    (["empty", "--out", "empty/imu.csv"], "cannot write results to empty/imu.csv: a file is in"),
    (["empty", "--out", "empty/imu.csv/out"], "cannot write results to empty/imu.csv/out"),
    (["empty", "--config", "aerial,nothing"], "nothing is neither a file nor a preset"),
    (["out/bag", "--bag"], "would replace the recording"),
])
def test_a_mistake_gets_one_line_and_no_result(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    write_folder(tmp_path / "empty", "t,wx,wy,wz,ax,ay,az\nnoon\n", "t,anchor,range\n")
    assert main(["run", "--out", "out", *arguments]) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("roslam-eqf: error: ") and message in last
    assert not list(tmp_path.glob("out/*"))


def test_configs_may_be_separated_by_commas(flight, tmp_path):
    (tmp_path / "a.yaml").write_text("range.sigma: 0.4\nrange.max: 300")
    (tmp_path / "b.yaml").write_text("range.sigma: 0.5")
    (tmp_path / "c,d.yaml").write_text("output.rate: 10")
    summary = run(flight, tmp_path, "--no-report", "--config", tmp_path / "c,d.yaml",
                  "--config", f"{tmp_path / 'a.yaml'}, {tmp_path / 'b.yaml'}")
    config = load_config([tmp_path / "params.yaml"])
    assert [config[name] for name in ("range.sigma", "range.max", "output.rate")] == [0.5, 300, 10]
    assert summary["recording"] == flight.name


def test_a_result_is_not_taken_for_a_recording(result, tmp_path, capsys):
    assert main(["run", str(result), "--out", str(tmp_path)]) == 1
    assert "is a result folder" in capsys.readouterr().err


def test_the_version_is_that_of_the_manifest(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert f"<version>{capsys.readouterr().out.split()[1]}<" in (ROOT / "package.xml").read_text()


def test_ctrl_c_during_the_imports_gets_one_line(monkeypatch, capsys):
    monkeypatch.setattr("importlib.import_module", lambda _: signal.default_int_handler(2, None))
    assert main(["run", "--help"]) == 130
    assert capsys.readouterr().err == "roslam-eqf: interrupted\n"


def test_routine_drops_do_not_read_like_faults_and_cures_are_printed():
    healthy = Status("converged", "", 9.0, 1, 0, {"imu": 900, "range": 1000},
                     {"range_repeated": 5000, "range_outlier": 7}, {}, {}, (0, 0, 0), (0, 0, 0))
    assert describe(healthy, [])[2:] == [
        "Left out, as is usual: repeated ranges (5000) and outliers among the ranges (7)."]
    aided = replace(healthy, used={"range": 1000, "height": 900, "gnss": 50},
                    dropped={"height_outlier": 9, "gnss_outlier": 40})
    assert describe(aided, [])[2:4] == [
        "Left out, as is usual: outliers among the height readings (9).",
        "Dropped: outliers among the GNSS fixes (40)."]
    late = replace(healthy, dropped={"odometry_invalid": 1, "range_without_imu": 2, "new_kind": 3})
    assert describe(late, [])[2] == ("Dropped: odometry readings that cannot be right (1), ranges "
                                     "with no motion data around them (2) and new kind (3).")
    blocked = Landmark("a", np.zeros(3), state="unsettled", unconfirmed=True)
    assert describe(healthy, [blocked])[1].startswith("1 of 1 anchors mapped")
    troubled = replace(healthy, dropped={"range_outlier": 300}, unheard=("1a",), unmapped=("2B",),
                       cures={"imu.gyro_scale": 0.0175, "range.lever_arm": (0.0, 0.0, 1.0)},
                       notices={"gyro_units": "it is in deg/s: set imu.gyro_scale"})
    assert describe(troubled, [])[2:7] == [
        "The set-up is wrong: it is in deg/s: set imu.gyro_scale",
        "Run it again with -p imu.gyro_scale:=0.0175 -p range.lever_arm:=[0.0,0.0,1.0]",
        "In the map, but never heard: 1a", "Heard, but not in the loaded map: 2B",
        "Dropped: outliers among the ranges (300)."]
    said = []
    faults = QuietFaultLog(said.append)
    faults.drop("range_repeated", "again")
    faults.drop("range_late", "late")
    assert said == ["late"] and faults.dropped == {"range_repeated": 1, "range_late": 1}


def test_what_is_routine_is_information_and_no_warning():
    warnings, information = [], []
    faults = FaultLog(warnings.append)
    faults.on_information = information.append
    faults.drop("range_outlier", "one outlier")
    faults.drop("range_late", "late")
    assert (warnings, information) == (["late"], ["one outlier"])


def test_a_plain_run_loads_nothing_heavy_and_one_blas_thread(flight, tmp_path):
    code = ("import os, sys; from roslam_eqf_ros.cli import main;"
            "assert 'numpy' not in sys.modules;"
            "main(sys.argv[1:]); print(os.environ['OPENBLAS_NUM_THREADS'],"
            "{'rclpy', 'rosbags', 'plotly'} & set(sys.modules))")
    environment = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    printed = subprocess.check_output(
        [sys.executable, "-c", code, "run", flight, "--out", tmp_path, "--no-report"],
        cwd=ROOT, env=environment, text=True)
    assert printed.splitlines()[-1] == "1 set()"
