"""Recordings as other programs export them give the samples of a clean one."""

import math
import random
from datetime import datetime, timedelta, timezone

import pytest
from io_helpers import EPOCH, read, write_folder

from roslam_eqf_ros.io.csv.truth import read_truth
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
    (imu(), "t,id1,d1,id2,d2\n", "no column anchor, range.*csv.columns"),
    (imu(), 't,anchor,range [mm]\n1,A,"250,125"\n', "'250,125', where ',' may be a decimal mark"),
    (imu(), 't [ms],anchor,range [mm]\n"1,100",A,6609\n', "t is '1,100', where"),
], ids=range(8))
def test_what_is_ambiguous_is_refused(tmp_path, imu_text, ranges_text, cause):
    with pytest.raises(InputError, match=cause):
        read(write_folder(tmp_path, imu_text, ranges_text))


def test_an_optional_file_of_another_layout_is_named_and_left_out(tmp_path):
    (write_folder(tmp_path, imu(), ranges()) / "gnss.csv").write_text("week,tow\n")
    samples, faults = read(tmp_path)
    assert len(samples) == len(IMU) + len(RANGES)
    assert "not used" in faults.notices["gnss_unreadable"]


@pytest.mark.parametrize("start", [0, UNIX])
@pytest.mark.parametrize("grouped_time", [False, True])
@pytest.mark.parametrize(("group", "delimiter"), [(",", ","), (".", ";"), (".", ","), (",", "\t"),
                                                  ("\u202f", ";"), ("'", ";")])
def test_grouped_digits(same, group, delimiter, grouped_time, start):
    def grouped(number):
        return f'"{number:,}"'.replace(",", group)

    rows = [("t [ms]", "anchor", "range [mm]"),
            *((grouped(t + start) if grouped_time else str(t + start), anchor,
               grouped(round(1000 * r))) for t, anchor, r in RANGES)]
    same(imu(start=start), "".join(delimiter.join(row) + "\n" for row in rows), start=start)


@pytest.mark.parametrize(("text", "overrides", "distance"), [
    ("t;anchor;range\n1;A;6,609", [], 6.609), ("t,anchor,range\n1,A,6.609", [], 6.609),
    ("t;anchor;range [cm]\n1;A;660,900", [], 6.609), ("t;anchor;range [cm]\n1;A;1.209", [], 12.09),
    ("t;anchor;range [mm]\n0,1;A;250.125", [], 250.125),
    ("t;anchor;range\n1;A;6,609", ["range.scale:=0.001"], 6609),
])
def test_three_digits_after_a_mark_are_read_by_unit_and_neighbours(tmp_path, text, overrides,
                                                                   distance):
    samples, _ = read(write_folder(tmp_path, imu(), text), *overrides)
    assert [s.distance for s in samples if hasattr(s, "anchor")] == [pytest.approx(distance)]


@pytest.mark.parametrize("spell", [tuple, list, lambda items: f"[{' '.join(map(str, items))}]"])
def test_a_list_of_ids_beside_a_list_of_ranges(same, spell):
    def date(ms):
        return iso(0)(ms)[:-6].replace("-", "/").replace("T", "/")

    rows = [(epoch[0][0], f'"{spell(ANCHORS)}"', f'"{spell([round(r * 100) for *_, r in epoch])}"')
            for epoch in EPOCHS]
    same(imu(start=UNIX), ranges("time,.destination_id,.distance_cm",
                                 [*rows, (2990, "[]", "[]")], time=date, start=UNIX), start=UNIX)


@pytest.mark.parametrize(("row", "cause"), [('"(1, 2)","(4.5,)"', "2 ids is beside a list of 1"),
                                            ('A,"(4.5, 5.5)"', "range holds a list")])
def test_lists_that_do_not_pair_up_are_named(tmp_path, row, cause):
    _, faults = read(write_folder(tmp_path, imu(), ranges() + f"3,{row}\n"))
    assert cause in faults.notices["range_unreadable"]


@pytest.mark.parametrize("template", ["field.nodes{0}.id,field.nodes{0}.dis", "anchor{0},range{0}",
                                      "/uwb/ranges[{0}]/anchor_id,/uwb/ranges[{0}]/range"])
def test_numbered_pairs_of_id_and_range(same, template):
    rows = [(epoch[0][0], *(cell for _, *pair in epoch for cell in pair)) for epoch in EPOCHS]
    same(imu(), ranges("t," + ",".join(map(template.format, range(4))), rows))


def test_a_short_row_of_exported_arrays_is_not_misread(tmp_path):
    header = ",".join(f"field.{name}{k}" for name in ("ids", "distance", "rssi") for k in range(3))
    samples, faults = read(write_folder(
        tmp_path, imu(), f"%time,{header}\n1.5,7.000,8,9,1.5,2.5,3.5,80,80,80\n"
                         "1.6,7,9,1.5,3.5,80,80\n"))
    assert [s[1:3] for s in samples if hasattr(s, "anchor")] == [("7", 1.5), ("8", 2.5), ("9", 3.5)]
    assert faults.dropped == {"range_unreadable": 1}


FIX = {"latitude": 47, "longitude": 8, "altitude": 450}
VARIANCES = {f"position_covariance[{k}]": {0: 0.0001, 4: 0.0004, 8: 0.0016}.get(k, 0)
             for k in range(9)}
POSE = {**{f"pose.pose.position.{axis}": k for k, axis in enumerate("xyz")},
        **{f"pose.pose.orientation.{axis}": int(axis == "w") for axis in "xyzw"},
        "twist.twist.linear.x": 9}


def export(tool, fields):
    """One message stamped at 1.25 s, which arrived 0.1 s later."""
    if tool == "rostopic":
        names = [f"field.{name}".replace("[", "").replace("]", "") for name in fields]
        row = {"%time": EPOCH + 135 * 10**7, "field.header.stamp": EPOCH + 125 * 10**7}
    else:
        names = ["/topic/" + name.replace(".", "/") for name in fields]
        row = {"__time": seconds(UNIX + 1350), "/topic/header/stamp/sec": seconds(UNIX + 1000),
               "/topic/header/stamp/nanosec": "250000000.000"}
    return f"{','.join([*row, *names])}\n{','.join(map(str, [*row.values(), *fields.values()]))}\n"


@pytest.mark.parametrize("tool", ["rostopic", "plotjuggler"])
@pytest.mark.parametrize(("stream", "fields", "values"), [
    ("gnss", FIX | VARIANCES | {"position_covariance_type": 2}, (47, 8, 450, 0.02, 0.04)),
    ("gnss", FIX | VARIANCES | {"position_covariance_type": 0}, (47, 8, 450, 2.5, 5)),
    ("gnss", FIX | VARIANCES | {"status.status": -1}, None),
    ("gnss", FIX, (47, 8, 450, 2.5, 5)),
    ("gnss", FIX | {"var_h": 0.25, "var_v": 4}, (47, 8, 450, 0.5, 2)),
    ("height", {"fluid_pressure": 89874.6, "variance": 0}, (1000,)),
    ("height", {"point.x": 0, "point.z": 1.5}, (1.5,)),
    ("height", {"data": 1.5}, (1.5,)),
    ("rangefinder", {"min_range": 0.1, "max_range": 4, "range": 1.5}, (1.5,)),
    ("rangefinder", {"min_range": 0.1, "max_range": 4, "range": 4}, None),
    ("odometry", POSE, (0, 1, 2, 0, 0, 0, 1)),
    ("pose", POSE, (0, 1, 2, 0, 0, 0, 1, 0, 0)),
    ("pose", POSE | {f"{part}.covariance[{k}]": k for part in ("pose", "twist") for k in range(36)},
     (0, 1, 2, 0, 0, 0, 1, 7**0.5, 35**0.5)),
    ("magnetometer", {"magnetic_field.x": 2e-5, "magnetic_field.y": 0, "magnetic_field.z": -4e-5,
                      "magnetic_field_covariance[0]": 0}, (2e-5, 0, -4e-5)),
    ("anchor_ranges", {"header.frame_id": "A", "child_frame_id": "B",
                       "transform.translation.x": 7, "transform.translation.y": 0}, (7,)),
])
def test_an_exported_message_gives_what_it_would_live(tmp_path, tool, stream, fields, values):
    write_folder(tmp_path, imu(start=UNIX), ranges(start=UNIX))
    (tmp_path / f"{stream}.csv").write_text(export(tool, fields))
    samples, faults = read(tmp_path)
    assert [(s.stamp - EPOCH, s.values) for s in samples if isinstance(s, Reading)] == (
        [(125 * 10**7, pytest.approx(values, rel=1e-4))] if values else [])
    assert faults.dropped.total() == (values is None)
    assert ("default accuracy" in faults.notices[f"assumed_{stream}"]) == (fields == FIX)


def test_a_time_in_two_units_is_not_taken_for_its_two_parts(tmp_path):
    text = "t_s,t_ns,anchor,range\n2,2000000000,A,4\n"
    samples, faults = read(write_folder(tmp_path, imu(), text))
    assert len(samples) == len(IMU) and "whole seconds" in faults.notices["range_unreadable"]


@pytest.mark.parametrize("given", ["", "tag.log"])
def test_ranges_alone_lack_the_motion(tmp_path, given):
    (tmp_path / "tag.log").write_text(f"{UNIX},1A2B[0.00,1.00,2.00]=5.00\n")
    with pytest.raises(InputError, match="ranges in .*tag.log can be read.*imu.csv or odometry"):
        read(tmp_path / given)


@pytest.mark.parametrize("start", [0, UNIX // 1000])
def test_slow_odometry_in_whole_seconds_is_not_taken_for_milliseconds(tmp_path, start):
    def write(metres):
        for name in ("odometry.csv", "truth.csv"):
            (tmp_path / name).write_text("t,x,y,z,qx,qy,qz,qw\n" + "".join(
                f"{start + 9 * k},{metres * k},0,0,0,0,0,1\n" for k in range(20)))

    def period(*overrides):
        first, second, *_ = (s for s in read(tmp_path, *overrides)[0] if isinstance(s, Reading))
        return (second.stamp - first.stamp) / 1e9

    (tmp_path / "ranges.csv").write_text(f"t,anchor,range\n{start + 9},A,40\n")
    write(metres=4.5)
    with pytest.raises(InputError, match=r"at 500 m/s; set csv.units:=\[t=s\]"):
        read(tmp_path)
    with pytest.raises(InputError, match="at 500 m/s; head the column"):
        read_truth(tmp_path)
    assert period("csv.units:=[t=s]") == 9
    write(metres=0.045)
    assert period() == 0.009
