"""Map files and result folders."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.maps import read_known_map, read_map, write_map
from roslam_eqf_ros.io.results import ResultWriter
from roslam_eqf_ros.parameters import Config, ConfigError
from roslam_eqf_ros.types import MAX_ANCHORS, Landmark, Odometry, Smoothed, Status

VERSION_1 = Path(__file__).parents[1] / "data" / "map_version_1.csv"
STATUS = Status("converged", "", 12.5, 1, 0, {"imu": 9}, {"late": 2}, {}, {}, (0, 0, 0), (0, 0, 0))


def test_version_1_stays_readable(tmp_path):
    first, second, third = read_map(VERSION_1)
    assert [landmark.anchor for landmark in (first, second, third)] == ["0123", "5E10", "=A1"]
    assert first.position.tolist() == [1.5, -2.25, 2]
    assert first.covariance.tolist() == [[0.01, 0.002, 0], [0.002, 0.04, -0.001], [0, -0.001, 0.09]]
    assert (first.state, first.offset, first.offset_sigma) == ("settled", -0.12, 0.03)
    assert second.state == "unsettled"
    assert third.covariance is None and third.offset_sigma is None
    write_map(tmp_path / "new", [first, second, third])
    old, new = (list(csv.DictReader(file.read_text().splitlines()))
                for file in (VERSION_1, tmp_path / "new" / "landmarks.csv"))
    assert [{name: row[name] for name in old[0]} for row in new] == [
        row | {"version": "2"} for row in old]


def test_a_large_map_keeps_its_joint_uncertainty_and_origin(tmp_path):
    random, origin = np.random.default_rng(0), (47.123456789012, -8.5, 450.25)
    joints = random.normal(0, 0.02, (2000, 4, 16))
    write_map(tmp_path, [Landmark(f"{k:04X}", np.full(3, k), (joint @ joint.T)[:3, :3],
                                  joint=joint, origin=origin) for k, joint in enumerate(joints)])
    with (tmp_path / "landmarks.csv").open("a") as file:
        file.write("added by hand,1,2,3\n")
    *saved, added = read_map(tmp_path)
    np.testing.assert_allclose([mark.joint for mark in saved], joints, rtol=1e-5)
    assert {mark.origin for mark in (*saved, added)} == {origin} and added.joint is None


def edited(folder, change, without=()):
    """A saved map of two anchors, read again after `change` has had the first one's row."""
    joint = np.hstack([0.03 * np.eye(4), np.full((4, 1), 0.01)])
    write_map(folder, [Landmark(name, np.ones(3), np.eye(3) * 0.00456789, joint=joint,
                                offset_sigma=0.0312345) for name in "AB"])
    rows = list(csv.DictReader((folder / "landmarks.csv").read_text().splitlines()))
    rows[0] |= change
    with (folder / "landmarks.csv").open("w") as file:
        writer = csv.DictWriter(file, [name for name in rows[0] if name not in without],
                                extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    return read_map(folder)


@pytest.mark.parametrize(("change", "overrules"), [
    ({"x": "1.5", "cov_xx": "0.25"}, True), ({"cov_zz": "0.001"}, True),
    ({"offset_sigma": "0.1"}, True),
    ({f"cov_{axes}": "" for axes in ("xx", "xy", "xz", "yy", "yz", "zz")}, True),
    ({"x": "1.5"}, False), ({"cov_xx": "4.57E-03", "offset_sigma": "0.0312"}, False)])
def test_an_accuracy_that_was_edited_overrules_the_joint_column(tmp_path, change, overrules):
    changed, untouched = edited(tmp_path, change)
    assert (changed.joint is None) == overrules and untouched.joint is not None


def test_a_widened_covariance_counts_in_a_map_of_the_previous_release(tmp_path):
    changed, untouched = edited(tmp_path, {"cov_xx": "0.25"}, without=["saved_sigmas"])
    assert changed.joint is None and untouched.joint is not None
    far_out, _ = edited(tmp_path, {"cov_xx": "0.332929417"}, without=["saved_sigmas"])
    assert far_out.joint is not None


def test_a_map_is_refused_at_the_first_row_beyond_the_estimators_limit(tmp_path):
    rows = "anchor,x,y,z\n" + "".join(f"{k},{k},0,0\n" for k in range(MAX_ANCHORS))
    config = Config({"map.load_from": str(tmp_path)})
    (tmp_path / "landmarks.csv").write_text(rows)
    assert len(largest := read_known_map(config)) == MAX_ANCHORS
    with pytest.raises(ConfigError, match=f"the limit is {MAX_ANCHORS}"):
        Estimator(Config(), [*largest, Landmark("more", np.ones(3))])
    (tmp_path / "landmarks.csv").write_text(rows + "more,0,0,0\nnever read\n")
    with pytest.raises(InputError, match=f"line {MAX_ANCHORS + 2}: .*more than {MAX_ANCHORS}"):
        read_known_map(config)


def test_a_survey_in_degrees_is_laid_out_about_its_first_anchor(tmp_path):
    (tmp_path / "landmarks.csv").write_text(
        "ID,Latitude (°),Longitude (°),Height (m)\nA,45,8,400\nB,45.001,8,402\nC,45,8.001,400\n")
    marks = read_map(tmp_path)
    assert {mark.origin for mark in marks} == {(45, 8, 400)}
    # At 45°, a degree is 111.132 km northward and 78.847 km eastward, and 0.006 % more at 400 m.
    np.testing.assert_allclose([mark.position for mark in marks],
                               [[0, 0, 0], [0, 111.139, 2], [78.852, 0, 0]], atol=0.003)


SURVEY = np.array([[0, 0, 2], [18, 0, 2.5], [0, 24, 1], [9, 7, 3], [18, 24, 2]])


def load(folder, header, points, last="5"):
    (folder / "map.csv").write_text(header + "\n" + "".join(
        f"{name},{x},{y},{z}\n" for name, (x, y, z) in zip([*"1234", last], points, strict=False)))
    return read_known_map(Config({"map.load_from": str(folder / "map.csv")}))


@pytest.mark.parametrize(("header", "scale"), [
    ("anchor,x,y,z", 1), ("id,x,y,z", 1), ("Name,x [mm],y [mm],z [mm]", 1000),
    ("anchor_id,x_cm,y_cm,z_cm", 100)])
def test_a_survey_with_other_headings_is_loaded(tmp_path, header, scale):
    assert [m.position.tolist() for m in load(tmp_path, header, SURVEY * scale)] == SURVEY.tolist()


@pytest.mark.parametrize(("points", "cause"), [
    ([], "holds no anchors"), (SURVEY * 1000, "probably in mm"),
    (SURVEY * [1e-5, 1e-5, 1] + [47.4, 8.5, 400], "probably degrees"),
    ([*SURVEY[:4], SURVEY[:4].sum(axis=0)], "'Yhteensa', is the sum"),
])
def test_a_map_that_cannot_be_right_is_not_loaded(tmp_path, points, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, "anchor,x,y,z", points, last="Yhteensa")


def test_a_survey_from_a_spreadsheet(tmp_path):
    text = 'Hall 2;;;\r\nAnchor;X;Y;Z\r\n="0123";1,5;2;-0,25\r\n;;;\r\nTür;0;0;1\r\n'
    (tmp_path / "landmarks.csv").write_bytes(text.encode("utf-8-sig"))
    first, second = read_map(tmp_path)
    assert (first.anchor, first.position.tolist()) == ("0123", [1.5, 2, -0.25])
    assert (second.anchor, second.state, second.covariance) == ("Tür", "settled", None)


@pytest.mark.parametrize(("text", "message"), [
    ("anchor,x,y,z,version\nA,0,0,0,3", "line 2: this is a version 3 map"),
    (f"anchor,x,y,z\n{'x' * 65},0,0,0", "line 2: .*longer than 64"),
    ("anchor,x,y,z\nA,1,2,3\nTotal,1,2,3", "line 3: 'Total' is a row of totals"),
    ("anchor,x,y,z\nA,1,2,3\n,1,2,3", "line 3: .*row of totals"),
    ("anchor,lat,lon,alt\nA,473769892,85419410,3", "line 2: .*no latitude and longitude"),
    ("anchor,x,y,z,joint\nA,0,0,0,1 2 3", "line 2: joint is not"),
    (f"anchor,x,y,z,joint\nA,0,0,0,{'1 ' * 16}\nB,0,0,0,{'1 ' * 20}", "line 3: .*two maps"),
    ("anchor,x,y,z,origin_lat,origin_lon,origin_alt\nA,0,0,0,1,2,3\nB,0,0,0,1,2,4",
     "line 3: .*two maps"),
    ("anchor,x,y,z\nA,0,0,0\nA,1,1,1", "line 3: anchor 'A' is listed twice"),
    ("anchor,x,y,z\nA,0,0", "line 2: z is missing"),
    ("anchor,x,y,z\nA,0,inf,0", "line 2: y is inf"),
    ("anchor,x,y,z\nA,1,5,2,0,3,1", "line 2: 7 cells under 4 headings"),
    ("anchor;x;y;z\nA;1,5;2,5;0\nB;1.234;0;0", "line 3: x is '1.234'"),
    ("anchor,x,y,z\nTür,0,0,0", "line 2: .*UTF-8"),
    ("anchor,x,y,z,state\nA,0,0,0,good", "line 2: state is 'good'"),
    ("anchor,x,y,z,cov_xx\nA,0,0,0,1", "line 2: cov_xy is missing"),
    (VERSION_1.read_text().replace("0.002", "5"), "line 2: .*not positive semidefinite"),
    ("anchor,x,y\nA,0,0", "line 1: no column z"),
])
def test_errors_name_file_line_and_cause(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text, encoding="cp1252")
    with pytest.raises(InputError, match=f"map.csv, {message}"):
        read_map(tmp_path / "map.csv")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.text(min_size=1, max_size=8) | st.text("=+-@'\"#,;\\u0 \t\r\nE.", min_size=1, max_size=8))
@example('=HYPERLINK("x")')
@example("5.00E+10")
@example("anchor")
def test_any_id_round_trips_and_is_never_a_formula(tmp_path_factory, anchor):
    path = tmp_path_factory.getbasetemp() / "ids.csv"
    write_map(path, [Landmark(anchor, np.ones(3))])
    assert [landmark.anchor for landmark in read_map(path)] == [anchor]
    with path.open(newline="", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert not row["anchor"].lstrip().startswith(("=", "+", "-", "@"))
    assert row["anchor"] == anchor or not anchor.isalnum()


def test_a_failed_save_keeps_the_old_map(tmp_path):
    write_map(tmp_path, [Landmark("A", np.ones(3))])
    with pytest.raises(TypeError):
        write_map(tmp_path, [Landmark("B", np.ones(3)), Landmark("C", None)])
    assert [landmark.anchor for landmark in read_map(tmp_path)] == ["A"]
    assert len(list(tmp_path.iterdir())) == 1


def odometry(stamp):
    return Odometry(stamp, (1, 2, 3), (0, 0, 0, 1), (0, 0, 0), (0, 0, 0), np.eye(6), np.eye(6))


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text()
            for path in folder.rglob("*") if path.is_file()}


def write_result(folder, resets=(0,), smoothed=None):
    with ResultWriter(folder, Config()) as results:
        for k, count in enumerate(resets):
            results.add(odometry(1_700_000_000_000_000_001 + k), count)
        results.finish(replace(STATUS, resets=resets[-1]), read_map(VERSION_1), smoothed)
    return contents(folder)


def test_result_folder(tmp_path):
    files = write_result(tmp_path)
    assert set(files) == {"trajectory.tum", "landmarks.csv", "summary.json", "params.yaml"}
    assert files["trajectory.tum"].split()[0] == "1700000000.000000001"
    assert np.loadtxt(tmp_path / "trajectory.tum")[1:].tolist() == [1, 2, 3, 0, 0, 0, 1]
    summary = json.loads(files["summary.json"])
    assert (summary["converged"], summary["converged_at"]) == (True, 12.5)
    assert summary["dropped"] == {"late": 2}
    assert summary["anchors"]["5E10"]["state"] == "unsettled"


def test_a_reset_starts_a_new_trajectory_and_a_new_run_leaves_nothing_stale(tmp_path):
    smoothed = Smoothed([5], np.zeros((1, 3)), np.eye(4)[3:], [])
    files = write_result(tmp_path, (0, 0, 1), smoothed)
    assert files["trajectory_before_reset_1.tum"].count("\n") == 2
    assert files["trajectory.tum"].startswith("1700000000.000000003 ")
    assert files["smoothed/trajectory.tum"].startswith("0.000000005 ")
    assert len(write_result(tmp_path)) == 4


def test_the_summary_is_strict_json_with_every_field_of_the_status(tmp_path):
    status = replace(STATUS, bounds=(np.float32(0.5), np.inf), unheard=("A",),
                     cures={"imu.gyro_scale": -1.0}, calibration={"delay": np.array([0.25])})
    with ResultWriter(tmp_path, Config(), recording="flight 3") as results:
        results.finish(status, [])
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary.keys() >= vars(status).keys() and summary["recording"] == "flight 3"
    assert (summary["bounds"], summary["calibration"]) == ([0.5, None], {"delay": [0.25]})


def test_an_interrupted_run_keeps_the_earlier_result(tmp_path):
    before = write_result(tmp_path)
    with pytest.raises(KeyboardInterrupt), ResultWriter(tmp_path, Config()) as results:
        results.add(odometry(7))
        raise KeyboardInterrupt
    assert contents(tmp_path) == before


def test_north_is_saved_in_degrees_and_only_where_it_is_known(tmp_path):
    marks = [Landmark(name, np.ones(3)) for name in "AB"]
    file = tmp_path / "landmarks.csv"
    write_map(file, marks)
    assert "north" not in file.read_text() and read_map(file)[0].north is None
    write_map(file, [replace(mark, north=-np.pi / 2) for mark in marks])
    saved = file.read_text()
    assert [row["magnetic_north"] for row in csv.DictReader(saved.splitlines())] == ["-90.0000"] * 2
    file.write_text(saved + "added by hand,1,2,3\n")
    assert [mark.north for mark in read_map(file)] == [-np.pi / 2] * 3
    file.write_text(saved.replace("-90.0000", "0", 1))
    with pytest.raises(InputError, match="line 3: its magnetic_north does not go with"):
        read_map(file)
