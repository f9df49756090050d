"""Small recordings as people have them, which live beside the checkout, give the right outcome."""

import json

import pytest

from roslam_eqf_ros.cli import main

BOTH = "240 IMU samples and"
LISTS = ("--config", "wheeled", "-p", "csv.units:=[range=mm]")
MAP = ("-p", "map.load_from:=map.csv")


@pytest.fixture
def run(shared, tmp_path, monkeypatch, capsys):
    def run(folder, *arguments, recording="."):
        monkeypatch.chdir(shared / "files" / folder)
        status = main(["run", recording, "--out", str(tmp_path), "--no-report", *arguments])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(("folder", "arguments", "status", "words"), [
    *((folder, (), 0, BOTH) for folder in (
        "euroc_header", "header_time", "plotjuggler", "ranges_wide", "rows_newest_first",
        "time_ms_from_boot", "time_ms_header", "time_ms_ranges_only")),
    ("rostopic_echo_p", (), 0, "120 IMU samples"),
    ("thousands_in_mm", (), 0, "6,609 is 6609"),
    ("gnss_rostopic_echo_p", (), 0, "position_covariance holds variances"),
    ("gnss_without_accuracy", (), 0, "default accuracy"),
    ("tag_alone", (), 1, "imu.csv or odometry.csv"),
    ("time_excel_rounded", (), 1, "every t is the same"),
    ("map_header_id", MAP, 0, "of 8 anchors"),
    ("map_ids_lower_case", MAP, 0, "of 8 anchors"),
    ("map_header_only", MAP, 1, "holds no anchors"),
    ("map_id_65_chars", MAP, 1, "longer than 64"),
    ("map_in_mm", MAP, 1, "probably in mm"),
    ("map_lat_lon", MAP, 1, "probably degrees"),
])
def test_what_is_said(run, folder, arguments, status, words):
    got, said = run(folder, *arguments)
    assert got == status and words in said


@pytest.mark.parametrize(("folder", "recording", "arguments"), [
    ("lists_in_cells", ".", LISTS),
    ("lists_in_cells", ".", (*LISTS, "-p", "csv.columns:=[anchor=.destination_id]")),
    ("bag_ids_beside_ranges", "drive.bag", ("--config", "wheeled", *MAP))])
def test_ids_are_taken_from_their_list(run, tmp_path, folder, recording, arguments):
    assert run(folder, *arguments, recording=recording)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert sorted(summary["anchors"]) == [f"3000{k}" for k in range(1, 7)]
    dropped = summary["dropped"]
    outliers = dropped.get("range_outlier", 0)
    assert outliers <= 1  # in a known map, one that is 1.15 m off is gated
    assert summary["used"]["range"] + dropped["range_repeated"] + outliers == 169
