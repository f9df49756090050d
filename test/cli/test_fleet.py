"""`roslam-eqf fleet`."""

import json

import numpy as np
import parked
import pytest

from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.csv.truth import Truth
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.io.recording_writer import write_recording


@pytest.fixture
def folder(tmp_path):
    truth = Truth(np.array([parked.EPOCH]), np.array([parked.POSITION]), np.eye(4)[3:], {})
    for name in ("a", "b"):
        write_recording(tmp_path / name, parked.samples(5), truth)
    (tmp_path / "own.yaml").write_text("range.sigma: 0.07\n")
    (tmp_path / "fleet.yaml").write_text(
        f"a:\n  config: wheeled\n  parameters: {{map.load_from: {parked.write_survey(tmp_path)}}}\n"
        "b:\n  config: [wheeled, own.yaml]\n  parameters: {}\n")
    return tmp_path


def test_each_vehicle_gets_a_result_and_all_a_map_the_same_every_time(folder):
    def run(*flags):
        assert main(["fleet", str(folder), "--out", str(out), *flags]) == 0
        return [(out / name).read_bytes() for name in ("landmarks.csv", "b/trajectory.tum")]

    out = folder / "out"
    assert run("--no-report") == run("--bag")
    assert len(read_map(out / "landmarks.csv")) == len(parked.ANCHORS)
    assert json.loads((out / "b/summary.json").read_text())["state"] == "position_only"
    assert "range.sigma: 0.07" in (out / "b/params.yaml").read_text()
    assert (out / "b/bag/metadata.yaml").exists() and (out / "b/report.html").exists()


@pytest.mark.parametrize("text, cause", [
    (None, "fleet.yaml does not exist"),
    ("", "names no vehicle"),
    ("c: {}", "no recording named c"),
    ("../a: {config: wheeled}", "no recording named"),
    ("a: {config: wheled}", "wheled is neither a file nor a preset"),
    ("a: {configs: wheeled}", "a.configs is neither"),
    ("a:\n  parameters:\n    range.sigam: 1", "line 3: unknown parameter range.sigam"),
    ("a: {config: wheeled}\nb: {parameters: {range.max: 1}}", "b holds too few usable ranges"),
])
def test_a_fleet_that_cannot_run_is_refused_with_the_cause(folder, capsys, text, cause):
    (folder / "fleet.yaml").unlink()
    if text is not None:
        (folder / "fleet.yaml").write_text(text)
    assert main(["fleet", str(folder), "--out", str(folder / "out"), "--no-report"]) == 1
    assert cause in capsys.readouterr().err
    assert not list(folder.glob("out/**/summary.json"))
