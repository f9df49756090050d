"""Recordings as other programs export them give the samples of a clean one."""

import math
import random
from datetime import datetime, timedelta, timezone

import pytest
from io_helpers import EPOCH, read, write_folder

from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.parameters import ConfigError
from roslam_eqf_ros.types import Reading

ANCHORS = ("1A2B", "0C91", "D10F")
UNIX = EPOCH // 10**6
# Times are in milliseconds.
IMU = [(10 + 25 * k, k / 100, -0.2, 0.3, 0.4, 0.5, 9.8) for k in range(120)]
RANGES = [(98 + 200 * k, anchor, (500 + 7 * k + 100 * place) / 100)
          for k in range(15) for place, anchor in enumerate(ANCHORS)]
EPOCHS = [RANGES[k:k + 3] for k in range(0, len(RANGES), 3)]


def seconds(ms):
    return f"{ms // 1000}.{ms % 1000:03d}"


def iso(hours):
    zone = timezone(timedelta(hours=hours))
    return lambda ms: (datetime.fromtimestamp(0, zone) + timedelta(milliseconds=ms)).isoformat()


def table(header, rows, time=seconds, start=0):
    return header + "\n" + "".join(
        ",".join(map(str, (time(t + start), *rest))) + "\n" for t, *rest in rows)


def imu(header="t,wx,wy,wz,ax,ay,az", rows=IMU, **options):
    return table(header, rows, **options)


def ranges(header="t,anchor,range", rows=RANGES, **options):
    return table(header, rows, **options)


@pytest.fixture
def same(tmp_path):
    """Asserts that two files read as the clean ones do, and returns what was said."""
    def check(imu_text, ranges_text, *overrides, start=0):
        clean, faults = read(write_folder(tmp_path / "clean", imu(start=start),
                                          ranges(start=start)))
        assert len(clean) == len(IMU) + len(RANGES) and not faults.notices
        samples, faults = read(write_folder(tmp_path / "odd", imu_text, ranges_text), *overrides)
        assert samples == clean and not faults.dropped
        return " ".join(faults.notices.values())

    return check


@pytest.mark.parametrize("start", [0, 1_700_000, UNIX])  # 1.7e9 µs and 1.7e12 ns look like dates
@pytest.mark.parametrize(("unit", "factor"), [("milli", 1), ("micro", 10**3), ("nano", 10**6)])
def test_the_unit_of_time_is_found_in_either_file(same, start, unit, factor):
    def time(ms):
        return ms * factor

    for ours, theirs in ((time, time), (time, seconds), (seconds, time)):
        assert f"{unit}seconds" in same(imu(time=ours, start=start),
                                        ranges(time=theirs, start=start), start=start)


def test_the_unit_is_found_across_two_clocks_and_for_a_slow_stream(tmp_path):
    write_folder(tmp_path, imu(start=UNIX), ranges(time=str))
    (tmp_path / "height.csv").write_text(
        "t,height\n" + "".join(f"{UNIX // 1000 + k},1\n" for k in range(4)))
    samples, _ = read(tmp_path)
    assert [s.stamp for s in samples if hasattr(s, "anchor")] == [t * 10**6 for t, *_ in RANGES]
    assert [s.stamp - EPOCH for s in samples if isinstance(s, Reading)] == [
        k * 10**9 for k in range(4)]


@pytest.mark.parametrize("time", [iso(0), iso(-5.5), lambda ms: iso(0)(ms)[:-6] + "Z",
                                  lambda ms: iso(0)(ms)[:-6].replace("T", " ")])
def test_iso_8601(same, time):
    same(imu(time=time, start=UNIX), ranges(start=UNIX), start=UNIX)
    same(imu(start=UNIX), ranges(time=time, start=UNIX), start=UNIX)


@pytest.mark.parametrize("heading", ["t [ms]", "time_ms", "Time (msec)", "timeMs", "millis"])
def test_a_heading_states_the_unit_of_time(same, heading):
    assert "t is in ms" in same(imu(f"{heading},wx,wy,wz,ax,ay,az", time=str),
                                ranges(f"{heading},anchor,range", time=str))


def vectors(template, gyro, accel):
    return ",".join(template.format(name, axis) for name in (gyro, accel) for axis in "xyz")


@pytest.mark.parametrize(("header", "time"), [
    ("time,gx,gy,gz,ax,ay,az", seconds),
    ("Timestamp," + vectors("{} {}", "Gyroscope", "Accelerometer"), seconds),
    ("__time," + vectors("/imu/{}/{}", "angular_velocity", "linear_acceleration"), seconds),
    ("#timestamp [ns]," + ",".join(f"{name}_RS_S_{axis} [{unit}]" for name, unit in (
        ("w", "rad s^-1"), ("a", "m s^-2")) for axis in "xyz"), lambda ms: ms * 10**6),
])
def test_other_names_for_the_columns(same, header, time):
    said = same(imu(header, time=time, start=UNIX),
                ranges("stamp,id,distance_mm", [(t, a, round(r * 1000)) for t, a, r in RANGES],
                       start=UNIX), start=UNIX)
    assert "anchor is id" in said and "range is in mm" in said


def test_rostopic_echo_takes_the_header_stamp_and_not_the_arrival(same):
    def late(rows):
        return [(t + 7, (t + UNIX) * 10**6, *rest) for t, *rest in rows]

    options = {"time": lambda ms: ms * 10**6, "start": UNIX}
    same(imu("%time,field.header.stamp,"
             + vectors("field.{}.{}", "angular_velocity", "linear_acceleration"), late(IMU),
             **options),
         ranges("%time,field.header.stamp,field.header.frame_id,field.range,field.max_range",
                [(*row, 99) for row in late(RANGES)], **options), start=UNIX)


def test_degrees_and_g_are_converted_once(tmp_path):
    write_folder(tmp_path, "t,wx (°/s),wy_dps,wz [deg/s],ax [g],ay [mg],az\n0,180,90,0,1,500,9\n",
                 ranges())
    sample = read(tmp_path)[0][0]
    assert sample.gyro + sample.accel == pytest.approx(
        (math.pi, math.pi / 2, 0, 9.80665, 4.903325, 9))
    assert read(tmp_path, "imu.gyro_scale:=0.0174533")[0][0].gyro == (180, 90, 0)


def test_options_name_columns_and_units(same):
    same(imu("Zeit,wx,wy,wz,ax,ay,az", time=str),
         ranges("Takt,Anker,Abstand", [(t, a, round(r * 100)) for t, a, r in RANGES]),
         "csv.columns:=[ranges.t=Takt, t=Zeit, anchor=Anker, range=Abstand]",
         "csv.units:=[imu.t=ms, range=cm]")


@pytest.mark.parametrize("option", ["columns:=[Zeit]", "columns:=[rnage=d]", "units:=[t=weeks]"])
def test_a_wrong_option_is_refused(tmp_path, option):
    with pytest.raises(ConfigError, match="csv."):
        read(write_folder(tmp_path, imu(), ranges()), f"csv.{option}")


@pytest.mark.parametrize(("header", "options"), [
    ("t,1A2B,0C91,D10F", ()), ("t,range_1A2B,range_0C91,range_D10F", ()),
    ("t,d0,d1,d2", ("range.anchor_ids:=[1A2B,0C91,D10F]",))])
def test_a_column_for_each_anchor(same, header, options):
    rows = [(epoch[0][0], *(row[2] for row in epoch), -80) for epoch in EPOCHS]
    assert "a column each" in same(imu(), ranges(header + ",rssi", [*rows, (2990, "", "", "", 0)]),
                                   *options)


def test_one_combined_file(tmp_path):
    rows = sorted([(*row, "", "") for row in IMU] + [(t, *[""] * 6, a, r) for t, a, r in RANGES],
                  key=lambda row: row[0])
    (tmp_path / "log.csv").write_text(table("t,wx,wy,wz,ax,ay,az,anchor,range", rows, time=str))
    samples, faults = read(tmp_path / "log.csv")
    assert samples == read(write_folder(tmp_path, imu(), ranges()))[0] and not faults.dropped


def test_a_stamped_serial_log(tmp_path):
    clean, _ = read(write_folder(tmp_path, imu(start=UNIX), ranges(start=UNIX)))
    (tmp_path / "ranges.csv").unlink()
    lines = [f"{UNIX + rows[0][0]}," + " ".join(f"{a}[0.00,1.00,2.00]={r:.2f}" for _, a, r in rows)
             for rows in EPOCHS]
    (tmp_path / "tag.log").write_text("\n".join(
        [f"{UNIX}, DWM1001 TWR Real Time Location System", f"{UNIX},dwm> les", *lines,
         lines[-1][:30]]))
    samples, faults = read(tmp_path)
    assert samples == clean and faults.dropped == {"range_unreadable": 1}
    (tmp_path / "tag.log").write_text("\n".join(line.partition(",")[2] for line in lines))
    with pytest.raises(InputError, match="have no times"):
        read(tmp_path)


def test_rows_that_are_reversed_grouped_or_mixed(same):
    assert "newest first" in same(imu(rows=IMU[::-1]), ranges(rows=RANGES[::-1]))
    grouped = sorted(RANGES, key=lambda row: ANCHORS.index(row[1]))
    assert "grouped" in same(imu(), ranges(rows=grouped))
    assert "mixed" in same(imu(rows=random.Random(0).sample(IMU, len(IMU))), ranges())


def test_late_rows_and_loops_stay_in_their_order_of_arrival(tmp_path):
    late = [(t - 300 * (anchor == "0C91"), anchor, r) for t, anchor, r in RANGES] * 2
    samples, _ = read(write_folder(tmp_path, imu(rows=IMU * 2), ranges(rows=late, start=1000)))
    assert [s.stamp // 10**6 - 1000 for s in samples if hasattr(s, "anchor")] == [
        t for t, *_ in late]


@pytest.mark.parametrize(("imu_text", "ranges_text", "cause"), [
    (imu(time=lambda _: "1.71817E+9"), ranges(), "imu.csv: every t is the same .1.71817E"),
    (imu(), ranges(time=lambda _: "1.71817E+9"), "ranges.csv: every t is the same"),
    (imu(time=lambda ms: ms // 1000, start=UNIX), ranges(), "only in steps of 1 s"),
    (imu(time=lambda ms: ms / 50), ranges(), "set csv.units"),
    (imu(), "t,anchor,/a/range,/b/range\n", "two columns range"),
    (imu(), "t,anchor1,range1,anchor2,range2\n", "no column anchor, range.*csv.columns"),
], ids=range(6))
def test_what_is_ambiguous_is_refused(tmp_path, imu_text, ranges_text, cause):
    with pytest.raises(InputError, match=cause):
        read(write_folder(tmp_path, imu_text, ranges_text))


def test_an_optional_file_of_another_layout_is_named_and_left_out(tmp_path):
    (write_folder(tmp_path, imu(), ranges()) / "gnss.csv").write_text("week,tow\n")
    samples, faults = read(tmp_path)
    assert len(samples) == len(IMU) + len(RANGES)
    assert "not used" in faults.notices["gnss_unreadable"]
