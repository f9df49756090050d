"""`roslam-eqf inspect`: its findings, and that the config it prints does the job."""

import pytest
from io_helpers import (
    EPOCH,
    IMU,
    RANGE,
    SECOND,
    header,
    read,
    standard_messages,
    write_bag,
    write_folder,
)

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.config import read_parameters


@pytest.fixture
def inspect(tmp_path, capsys):
    def run(recording, *arguments):
        assert main(["inspect", str(recording), *map(str, arguments)]) == 0
        text = capsys.readouterr().out
        (tmp_path / "start.yaml").write_text(text, encoding="utf-8")
        return text, read_parameters(tmp_path / "start.yaml")

    return run


def test_a_healthy_bag(tmp_path, inspect):
    rows = standard_messages(2, "/body/gyro", "/uwb")
    text, values = inspect(write_bag(tmp_path / "bag", rows))
    assert "IMU: 200 samples at 100.0 Hz" in text
    assert "+z is nearest to up" in text
    assert [line.split()[1:4] for line in text.splitlines() if "5E10" in line] == [
        ["5E10", "20", "10.0"]]
    assert "Nothing looks wrong" in text
    assert (values["imu.topic"], values["range.topics"]) == ("/body/gyro", ("/uwb",))


def test_how_a_file_was_read_is_told_and_is_no_warning(tmp_path, inspect):
    simulate(Scenario(seconds=2, rest=2, imu_rate=50)).write(tmp_path / "in")
    ranges = tmp_path / "in" / "ranges.csv"
    headings, *rows = ranges.read_text().splitlines()
    ranges.write_text("\n".join([headings, *reversed(rows)]))
    text, _ = inspect(tmp_path / "in")
    assert "assumed that" in text and "Nothing looks wrong" in text


def test_wrong_units_are_named_and_the_config_cures_them(tmp_path, inspect):
    rows = standard_messages(gyro=(0.0, 0.0, 45.0), accel=(0.0, 0.1, -1.0))
    rows = [(topic, time, msgtype, {**fields, "range": fields.get("range", 0) * 1000})
            for topic, time, msgtype, fields in rows]
    bag = write_bag(tmp_path / "bag", rows)
    text, values = inspect(bag)
    assert all(words in text for words in ("be in g", "deg/s", "may be mm", "-z is nearest"))
    assert [values[name] for name in ("imu.accel_scale", "imu.gyro_scale", "range.scale")
            ] == pytest.approx([9.80665, 0.0174533, 0.001], rel=1e-5)
    assert "Nothing looks wrong" in inspect(bag, "--config", tmp_path / "start.yaml")[0]


def test_gravity_removed_and_a_gap(tmp_path, inspect):
    rows = [row for row in standard_messages(9, accel=(0.1, 0.0, 0.2))
            if not SECOND < row[1] - EPOCH < 2 * SECOND]
    text, values = inspect(write_bag(tmp_path / "bag", rows))
    assert "gravity seems to be removed" in text.partition("The estimator")[2]
    assert "accel_units" not in text
    assert "IMU: a gap of 1.00 s, 1.0 s after the start" in text
    assert "imu.accel_scale" not in values


def test_imu_on_boot_time(tmp_path, inspect):
    rows = [(topic, time, msgtype, {**fields, "header": header(time - EPOCH + 50 * SECOND)}
             if msgtype == IMU else fields) for topic, time, msgtype, fields in standard_messages()]
    bag = write_bag(tmp_path / "bag", rows)
    text, values = inspect(bag)
    assert "clocks differ by +1699999949.99" in text
    assert values["imu.stamp"] == values["range.stamp"] == "arrival"
    assert "Nothing looks wrong" in inspect(bag, "--config", tmp_path / "start.yaml")[0]


def test_files_on_different_clocks_with_thousands_of_ids(tmp_path, inspect):
    imu = "t,wx,wy,wz,ax,ay,az\n" + "".join(f"{k / 100},0,0,0,0,0,9.8\n" for k in range(200))
    ranges = "t,anchor,range\n" + "".join(
        f"{500 + k / 1000},{'real' if k % 2 else k},3\n" for k in range(2000))
    text, values = inspect(write_folder(tmp_path / "csv", imu, ranges))
    assert values["range.time_offset"] == -500
    assert "rarer anchor ids are not listed" in text
    assert "times: 1000. Check range.anchor_field" in text
    assert any(line.split()[1:3] == ["real", "1000"] for line in text.splitlines())
    assert text.count("\n") < 100


def test_too_few_anchors(tmp_path, inspect):
    simulate(Scenario(seconds=2, rest=2, imu_rate=50, anchors=3)).write(tmp_path / "in")
    assert "Too few anchor ids are heard to make a map: 3." in inspect(tmp_path / "in")[0]


def test_fields_of_an_unknown_driver_are_guessed(tmp_path, inspect):
    rows = [row if row[2] != RANGE else ("/radio", row[1], "radio_msgs/msg/Pair", {
        "from_id": 1, "to_id": row[1] % 10, "range": 4000}) for row in standard_messages()]
    bag = write_bag(tmp_path / "bag", rows)
    _, values = inspect(bag)
    assert (values["range.anchor_field"], values["range.scale"]) == ("to_id", 0.001)
    assert read(bag, presets=[tmp_path / "start.yaml"])[0][1] == (EPOCH + 1, "1", 4000, "")


def test_a_real_bag_without_imu(shared, tmp_path, inspect, capsys):
    bag = shared / "data/bags/tiers_no_imu"
    text, values = inspect(bag)
    assert "no IMU topic" in text
    assert any(line.split()[1:3] == ["uwb/tof/n_1/n_5/distance", "634"]
               for line in text.splitlines())
    assert values["range.anchor_field"] == "topic"
    assert main(["run", str(bag), "--out", str(tmp_path / "out")]) == 1
    assert "no IMU topic" in capsys.readouterr().err


def test_the_config_follows_the_advice_on_stamps_axes_and_tags(tmp_path, inspect):
    rows = []
    for topic, time, msgtype, fields in standard_messages(accel=(0.0, 0.0, -9.81)):
        if msgtype == IMU:
            rows.append((topic, time, IMU, {**fields, "header": header(0, "base_link_ned")}))
        else:
            rows += [(f"/{tag}", time, RANGE, fields) for tag in ("tail", "nose")]
    bag = write_bag(tmp_path / "bag", rows)
    text, values = inspect(bag, "-p", "range.topics:=[tail, nose]", "-p", "range.tag_field:=topic")
    assert all(words in text for words in ("no stamps", "base_link_ned", "Several tags"))
    assert (values["imu.stamp"], values["imu.mount_rpy"]) == ("arrival", (180, 0, 0))
    assert values["range.tag_ids"] == ("tail", "nose")
    text, again = inspect(bag, "--config", tmp_path / "start.yaml")
    assert "Nothing looks wrong" in text and again == values


def test_a_bag_with_odometry_for_an_imu_and_a_receiver_on_its_own_clock(tmp_path, inspect):
    rows = []
    for topic, time, msgtype, fields in standard_messages(2):
        if msgtype != IMU:
            rows.append((topic, time, msgtype, fields))
        elif time % (SECOND // 10) == 0:
            pose = {"header": header(time), "pose": {"pose": {"orientation": {"w": 1.0}}}}
            rows += [("/wheels", time, "nav_msgs/msg/Odometry", pose),
                     ("/fix", time, "sensor_msgs/msg/NavSatFix",
                      {"header": header(time + 18 * SECOND)})]
    bag = write_bag(tmp_path / "bag", rows)
    text, values = inspect(bag)
    assert "odometry: 20 samples at 10.0 Hz" in text and "gnss is off; set gnss.topic" in text
    assert "Nothing looks wrong" in text
    assert (values["motion.source"], values["odometry.topic"]) == ("odometry", "/wheels")
    text, values = inspect(bag, "-p", "gnss.topic:=fix")
    assert "gnss and odometry: the clocks differ by +17.9" in text
    assert values["gnss.stamp"] == values["odometry.stamp"] == values["range.stamp"] == "arrival"


@pytest.mark.parametrize("topic, msgtype, offered", [
    ("/amcl_pose", "geometry_msgs/msg/PoseWithCovarianceStamped", ["pose"]),
    ("/initialpose", "geometry_msgs/msg/PoseWithCovarianceStamped", []),
    ("/wheels", "nav_msgs/msg/Odometry", ["odometry"]),
    ("/odometry", "nav_msgs/msg/Odometry", []),
    ("/imu/mag", "sensor_msgs/msg/MagneticField", ["magnetometer"])])
def test_only_a_sensors_topic_is_offered(tmp_path, inspect, topic, msgtype, offered):
    rows = [("/joint_covariance", EPOCH, "std_msgs/msg/Float64MultiArray", {"data": []}),
            (topic, EPOCH, msgtype, {"header": header(EPOCH)}), *standard_messages()]
    text, _ = inspect(write_bag(tmp_path / "bag", rows))
    assert [line.split()[1] for line in text.splitlines() if " is off; " in line] == offered


def test_the_estimator_says_why_a_recording_does_not_converge(tmp_path, inspect):
    simulate(Scenario(seconds=6, rest=6, imu_rate=50)).write(tmp_path / "still")
    text, _ = inspect(tmp_path / "still")
    assert "motion" in text.partition("The estimator, after the first 6 s")[2]


def test_it_stops_at_the_estimators_cure_and_follows_it(tmp_path, inspect):
    text, values = inspect(write_bag(tmp_path / "bag", standard_messages(3, accel=(0, 0, -9.81))))
    assert "after the first 1 s" in text and "wrong: set imu.mount_rpy" in text
    assert values["imu.mount_rpy"] == (180, 0, 0)


def test_late_ranges_get_the_offset_that_the_estimator_found(tmp_path, inspect):
    simulate(Scenario(pattern="carried", seconds=30, rest=1, size=6, anchor_heights=(0.3, 2.5),
                      imu_rate=50, range_sigma=0.05, time_offset=-0.3)).write(tmp_path / "in")
    text, values = inspect(tmp_path / "in")
    assert "s late" in text and "range_scale was" in text
    assert values["range.time_offset"] == pytest.approx(-0.3, abs=0.05)
