"""The tool replaces only what it wrote itself."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.map_saving import MapRefused, save_map
from roslam_eqf_ros.io.maps import read_map, write_map
from roslam_eqf_ros.types import Landmark

MAP = [Landmark(name, np.array([k, 0.0, 2]), np.eye(3) * 0.01, joint=np.eye(4) * 0.1,
                offset_sigma=0.1, origin=(47.0, 8.0, 450.0))
       for k, name in enumerate(["1A", "2B", "3C"])]


@pytest.fixture(scope="module")
def hop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hop")
    simulate(Scenario(seconds=3, rest=1, imu_rate=50, anchors=4)).write(folder)
    return folder


def run(recording, out, *arguments):
    return main(["run", str(recording), "--out", str(out), "--no-report", *arguments])


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes()
            for path in folder.rglob("*") if path.is_file()}


def put(path, text="mine"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)


@pytest.mark.parametrize("name", ["summary.json", "trajectory.tum", "landmarks.csv", "params.yaml",
                                  "smoothed/landmarks.csv", "bag/metadata.yaml"])
def test_a_users_file_in_the_way_stops_the_run(hop, tmp_path, capsys, name):
    put(tmp_path / name, "{}")
    assert run(hop, tmp_path, "--bag", "--smooth") == 1
    assert "not part of an earlier result" in capsys.readouterr().err
    assert contents(tmp_path) == {name: b"{}"}


def test_a_run_replaces_its_own_bag_and_no_other(hop, tmp_path):
    assert [run(hop, tmp_path, *flags) for flags in (["--bag"], [], ["--bag"])] == [0, 0, 0]
    assert not list(tmp_path.glob("*.old*"))
    shutil.rmtree(tmp_path / "bag")
    put(tmp_path / "bag/metadata.yaml")
    before = contents(tmp_path)
    assert run(hop, tmp_path, "--bag") == 1
    assert contents(tmp_path) == before


def test_what_was_added_to_a_result_or_changed_in_it_survives(hop, tmp_path, capsys):
    assert run(hop, tmp_path) == 0
    added = ("report.html", "smoothed/landmarks.csv", "trajectory_before_reset_1.tum")
    for name in (*added, "params.yaml"):
        put(tmp_path / name)
    assert run(hop, tmp_path) == 0
    assert {name for name, data in contents(tmp_path).items() if data == b"mine"} == {
        *added, "params.old1.yaml"}
    assert "params.old1.yaml" in capsys.readouterr().err


def test_a_result_of_the_first_release_is_replaced_but_for_its_map_and_bag(hop, tmp_path):
    assert run(hop, tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    put(tmp_path / "summary.json", json.dumps({k: v for k, v in summary.items() if k != "files"}))
    put(tmp_path / "bag/metadata.yaml")
    assert run(hop, tmp_path, "--bag") == 0
    assert {path.name for path in tmp_path.glob("*.old*")} == {"bag.old1", "landmarks.old1.csv"}


@pytest.mark.parametrize("was_a_result", [False, True])
def test_an_unconverged_run_leaves_the_settled_map_in_its_folder(hop, tmp_path, was_a_result):
    if was_a_result:
        assert run(hop, tmp_path) == 0
    write_map(tmp_path, MAP)
    before = contents(tmp_path)
    assert run(hop, tmp_path, "-p", f"map.save_to:={tmp_path}") == 1
    assert contents(tmp_path) == before


def test_tune_does_not_replace_a_recording(hop, capsys):
    assert main(["tune", str(hop), "--out", str(hop / "imu.csv")]) == 1
    assert "not replaced" in capsys.readouterr().err


@pytest.mark.parametrize(("new", "why"), [
    (MAP[:2], "lacks (3C)"),
    *(([*MAP[:2], replace(MAP[2], **change)], "positions for some anchors (3C)") for change in (
        {"covariance": np.eye(3) * 0.02}, {"position": np.array([9.0, 0, 2])},
        {"joint": None}, {"covariance": np.diag([0.02, 0.002, 0.002])}, {"offset_sigma": 0.4})),
    ([replace(mark, origin=None) for mark in MAP], "another origin"),
])
def test_a_map_that_loses_anything_keeps_the_old_file(tmp_path, new, why):
    write_map(tmp_path, MAP)
    before = contents(tmp_path)["landmarks.csv"]
    assert why in save_map(tmp_path, new, converged=True)
    assert not save_map(tmp_path, new, converged=True)
    assert contents(tmp_path)["landmarks.old1.csv"] == before
    assert len(read_map(tmp_path)) == len(new) and len(contents(tmp_path)) == 2


def test_saving_again_and_again_keeps_the_first_file_and_no_mere_revision(tmp_path):
    write_map(tmp_path, MAP)
    first = contents(tmp_path)["landmarks.csv"]
    for count in range(5):
        vaguer = [replace(mark, covariance=mark.covariance * 2**count) for mark in MAP]
        save_map(tmp_path, vaguer, converged=True, ours=count > 0)
    assert contents(tmp_path)["landmarks.old1.csv"] == first and len(contents(tmp_path)) == 2
    shifted = [replace(mark, position=mark.position + 5) for mark in MAP]
    assert "other or surer positions" in save_map(tmp_path, shifted, converged=True, ours=True)


def test_a_better_map_replaces_a_saved_one_whatever_the_case_of_its_ids(tmp_path):
    write_map(tmp_path, MAP[:2])
    better = [replace(mark, anchor=mark.anchor.lower(), covariance=mark.covariance / 2)
              for mark in MAP]
    assert not save_map(tmp_path, better, converged=False)
    assert list(contents(tmp_path)) == ["landmarks.csv"]
    with pytest.raises(MapRefused, match="3c"):
        save_map(tmp_path, better[:2], converged=False)


@pytest.mark.parametrize("text", ["anchor,x,y,z,note\n1A,0,0,2,by the door\n", "\0\0\0"])
def test_a_file_made_by_other_means_is_kept(tmp_path, text):
    put(tmp_path / "landmarks.csv", text)
    put(tmp_path / "landmarks.old1.csv")
    assert "landmarks.old2.csv" in save_map(tmp_path, [Landmark("1A", MAP[0].position)], True)
    assert (tmp_path / "landmarks.old2.csv").read_text() == text
    assert (tmp_path / "landmarks.old1.csv").read_text() == "mine"


def test_a_file_that_is_no_map_is_not_replaced(tmp_path):
    put(tmp_path / "imu.csv")
    with pytest.raises(InputError, match="is not a map"):
        save_map(tmp_path / "imu.csv", MAP, converged=True)
    assert contents(tmp_path) == {"imu.csv": b"mine"}
