"""CSV recordings and truth, as people and spreadsheets save them."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from io_helpers import EPOCH, SECOND, header, read, write_bag, write_folder

from roslam_eqf_ros.factors import STREAMS
from roslam_eqf_ros.io.csv.tables import format_stamp, parse_stamp
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.parameters import Config

IMU = ("t,wx,wy,wz,ax,ay,az\n1700000000.000000001,0.1,-0.2,0.3,0.4,0.5,9.8\n"
       "1700000000.02,0,0,0,0,0,9.75\n")
RANGES = "t,anchor,range\n1700000000.01,0123,4.5\n1700000000.01,5E10,1234.25\n"
SAMPLES = [(EPOCH + 1, (0.1, -0.2, 0.3), (0.4, 0.5, 9.8)), (EPOCH + 10**7, "0123", 4.5, ""),
           (EPOCH + 10**7, "5E10", 1234.25, ""), (EPOCH + 2 * 10**7, (0, 0, 0), (0, 0, 9.75))]


def by_row(change):
    return lambda text: "".join(change(line.split(",")) + "\n" for line in text.splitlines())


VARIANTS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    **{f"{name} with a mark": lambda text, name=name: ("\ufeff" + text).encode(name)
       for name in ("utf-16-be", "utf-32-le", "utf-32-be")},
    **{f"{name} with no mark": lambda text, name=name: text.encode(name)
       for name in ("utf-16-le", "utf-16-be")},
    "code page in a title": lambda text: ("Höhe, 2. Flug\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": by_row(lambda row: ",".join(f'"{c}"' for c in row).replace(".", ",")),
    "thousands": lambda text: text.replace("1234.25", '"1,234.25"'),
    "aligned with spaces": by_row(lambda row: " ".join(f"{cell:>22}" for cell in row)),
    "padded": by_row(" , ".join),
    "columns reversed": by_row(lambda row: ",".join(row[::-1])),
    "other columns": by_row(lambda row: ",".join(["note", *row, ""])),
    "upper case": str.upper,
    "units": lambda text: text.replace("t,", "t (s),").replace("range", "Range [m]"),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n,,\n"),
    "comments": lambda text: "# " + text.replace("\n", "\n# a, remark\n"),
    "header again": lambda text: text + text.splitlines()[0],
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "exponents": lambda text: text.replace("1700000000.02", "1.70000000002E+09"),
    "zeros after a power loss": lambda text: text + "\0" * 99,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_saved_another_way_gives_the_same_samples(tmp_path, variant):
    for name, text in (("imu.csv", IMU), ("Ranges.CSV", RANGES)):
        saved = VARIANTS[variant](text)
        (tmp_path / name).write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    samples, faults = read(tmp_path)
    assert samples == SAMPLES
    assert not faults.notices


@pytest.mark.parametrize(("row", "cause"), [
    ("1700000000.03,A,far", "range is 'far'"), ("1700000000.03,A", "range is missing"),
    ("1700000000.03,A,4,5", "decimal commas"), ('1700000000.03,A,"1,234"', "decimal mark"),
    ("1700000000.03,,4", "id is empty"), ("1700000000030000000,A,4", "not a time in seconds"),
    ("nan,A,4", "not a time"), (",A,4", "t is missing"), ("1700000000.03,5.00E+10,4", "as text"),
])
def test_a_bad_row_is_counted_and_named_and_the_rest_is_kept(tmp_path, row, cause):
    samples, faults = read(write_folder(tmp_path, IMU, RANGES.replace("\n", f"\n{row}\n", 1)))
    assert samples == SAMPLES
    assert faults.dropped == {"range_unreadable": 1}
    assert "ranges.csv, line 2: " in faults.notices["range_unreadable"]
    assert cause in faults.notices["range_unreadable"]


@pytest.mark.parametrize(("text", "message"), [
    ("", "ranges.csv is empty"), ("title\nt,who,range\n", "ranges.csv, line 2: no column anchor"),
    ("t,anchor,range (yd)\n", "unit of range is .yd"), ("t,anchor,range,t\n", "two columns t"),
])
def test_a_bad_header_stops_the_run(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(write_folder(tmp_path, IMU, text))


def test_paths_that_are_no_recording(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "nothing")
    with pytest.raises(InputError, match="is not a recording"):
        read(tmp_path)
    (tmp_path / "imu.csv").write_text(IMU)
    with pytest.raises(InputError, match="cannot read .*ranges.csv"):
        read(tmp_path)
    with pytest.raises(InputError, match="Give the folder"):
        read(tmp_path / "imu.csv")


def test_tags_and_nan_reach_the_estimator(tmp_path):
    samples, _ = read(write_folder(tmp_path, IMU, "t,anchor,range,tag\n1700000001,A,NaN,007\n"))
    assert math.isnan(samples[-1].distance)
    assert samples[-1].tag == "007"


@settings(derandomize=True, deadline=None)
@given(st.integers(-4 * 10**18, 4 * 10**18))
def test_stamps_survive_as_text_exactly(stamp):
    assert parse_stamp(format_stamp(stamp)) == stamp
    assert parse_stamp(f" {stamp}e-9\n") == parse_stamp(format_stamp(stamp) + "04") == stamp


def test_memory_does_not_grow_with_length_and_progress_does(tmp_path):
    peaks = []
    for rows in (1000, 10_000):
        recording = open_recording(write_folder(
            tmp_path, IMU[:20] + "".join(f"{k / 100},0,0,0,0,0,9.8\n" for k in range(rows)),
            RANGES[:15] + "".join(f"{k / 100},A,2\n" for k in range(rows))), Config())
        tracemalloc.start()
        seen = [recording.progress() for k, _ in enumerate(recording.samples()) if k % 1000 == 0]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
    assert seen == sorted(seen) and seen[0] < 0.1 and recording.progress() == 1


def test_truth_from_a_folder_with_holes(tmp_path):
    (tmp_path / "truth.csv").write_text("t,x,y,z\n2,4,5,6\n1.5,,,\n1,1,2,3\n3,nan,0,0\n")
    (tmp_path / "anchors.csv").write_text("anchor,x,y,z\n0123,7,8,9\n")
    truth = read_truth(tmp_path)
    assert truth.stamps.tolist() == [SECOND, 2 * SECOND]
    assert truth.positions.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert truth.orientations is None
    assert truth.anchors["0123"].tolist() == [7, 8, 9]


@pytest.mark.parametrize(("heading", "step", "nanoseconds"), [
    ("t", 20, 20 * 10**6), ("t", 5.5, 55 * 10**8), ("time [us]", 20, 20_000)])
def test_truth_in_other_units_of_time(tmp_path, heading, step, nanoseconds):
    (tmp_path / "truth.csv").write_text(
        f"{heading},pos_x,pos_y,pos_z\n" + "".join(f"{k * step},1,2,3\n" for k in range(20)))
    assert read_truth(tmp_path).stamps[1] == nanoseconds


def test_truth_from_a_tum_file(tmp_path):
    file = tmp_path / "truth.tum"
    file.write_text("# t x y z\n1700000000.000000001 1 2 3 0 0 0 1\n\n1700000001\t4 5 6 0 0 1 0\n")
    truth = read_truth(file)
    assert truth.stamps.tolist() == [EPOCH + 1, EPOCH + SECOND]
    assert truth.orientations.tolist() == [[0, 0, 0, 1], [0, 0, 1, 0]]
    file.write_text("1 1 2 3 0 0 0 1\n2 1 2\n")
    with pytest.raises(InputError, match="truth.tum, line 2"):
        read_truth(file)


def test_truth_from_each_kind_of_topic(tmp_path):
    point = {"x": 1.0, "y": 2.0, "z": 3.0}
    kinds = {
        "/odom": ("nav_msgs/msg/Odometry", {"pose": {"pose": {"position": point}}}),
        "/pose": ("geometry_msgs/msg/PoseStamped", {"pose": {"position": point}}),
        "/tf1": ("geometry_msgs/msg/TransformStamped", {"transform": {"translation": point}}),
        "/point": ("geometry_msgs/msg/PointStamped", {"point": point}),
    }
    bag = write_bag(tmp_path / "bag", [
        (topic, EPOCH + 9 + k, msgtype, {"header": header(EPOCH + k), **fields})
        for k in range(2) for topic, (msgtype, fields) in kinds.items()])
    for topic in kinds:
        truth = read_truth(bag, topic)
        assert truth.stamps.tolist() == [EPOCH, EPOCH + 1]
        np.testing.assert_array_equal(truth.positions, [[1, 2, 3]] * 2)
    with pytest.raises(InputError, match="one of: /odom, /point, /pose, /tf1"):
        read_truth(bag)


@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_each_stream_is_read_from_its_file(tmp_path, stream):
    ids = ("A", "0B")[:len(stream.ids)]
    values = tuple(place / 4096 for place in range(len(stream.columns)))  # small, to pass for tesla
    (write_folder(tmp_path, IMU, RANGES) / f"{stream.name}.csv").write_text(
        ",".join(["t", *stream.ids, *stream.columns]) + "\n"
        + ",".join(["1700000000.015", *ids, *map(str, values)]) + "\n")
    samples, _ = read(tmp_path)
    assert samples == [*SAMPLES[:3], (stream.name, EPOCH + 15 * 10**6, values, ids), SAMPLES[3]]
    assert open_recording(tmp_path, Config()).config["motion.source"] == "imu"


def test_without_an_imu_the_odometry_is_the_motion_source(tmp_path):
    (tmp_path / "ranges.csv").write_text(RANGES)
    (tmp_path / "odometry.csv").write_text("t,x,y,z,qx,qy,qz,qw\n1700000000,1,2,3,0,0,0,1\n")
    recording = open_recording(tmp_path, Config())
    assert recording.config["motion.source"] == "odometry"
    assert list(recording.samples()) == [
        ("odometry", EPOCH, (1, 2, 3, 0, 0, 0, 1), ()), *SAMPLES[1:3]]
