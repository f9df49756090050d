"""The inputs beside the IMU and the ranges, from bags."""

import pytest
from io_helpers import EPOCH, IMU, RANGE, header, read, standard_messages, write_bag

from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.replay import input_of
from roslam_eqf_ros.types import Reading

ODOMETRY, FIX = "nav_msgs/msg/Odometry", "sensor_msgs/msg/NavSatFix"
PRESSURE = "sensor_msgs/msg/FluidPressure"
UNCERTAIN_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
STAMP, ARRIVAL = EPOCH + 5000, EPOCH + 7000
HEAD = {"header": header(STAMP)}
POSE = {**HEAD, "pose": {"pose": {"position": {"x": 1.0, "y": 2.0}, "orientation": {"w": 1.0}}}}


def bag(tmp_path, *extra, imu=True):
    rows = [row for row in standard_messages(range_topic="/uwb") if imu or row[2] != IMU]
    rows += [(topic, ARRIVAL, msgtype, fields) for topic, msgtype, fields in extra]
    return write_bag(tmp_path / "bag", sorted(rows, key=lambda row: row[1]))


def readings(path, *overrides):
    samples, faults = read(path, *overrides)
    return [sample for sample in samples if isinstance(sample, Reading)], faults


@pytest.mark.parametrize(("stream", "msgtype", "fields", "stamp", "values"), [
    ("odometry", ODOMETRY, POSE, STAMP, (1, 2, 0, 0, 0, 0, 1)),
    ("height", PRESSURE, {**HEAD, "fluid_pressure": 89874.6}, STAMP, (1000,)),
    ("height", PRESSURE, {**HEAD, "fluid_pressure": 898.746}, STAMP, (1000,)),
    ("height", PRESSURE, {**HEAD, "fluid_pressure": 8987460.0}, STAMP, (1000,)),
    ("height", "std_msgs/msg/Float32", {"data": 2.5}, ARRIVAL, (2.5,)),
    ("rangefinder", RANGE, {**HEAD, "range": 1.5, "max_range": 4.0}, STAMP, (1.5,)),
    ("gnss", FIX, {**HEAD, "latitude": 47.0, "longitude": 8.0, "altitude": 450.0,
                   "position_covariance": [4, 0, 0, 0, 1, 0, 0, 0, 9],
                   "position_covariance_type": 2}, STAMP, (47, 8, 450, 2, 3)),
    ("magnetometer", "sensor_msgs/msg/MagneticField",
     {**HEAD, "magnetic_field": {"x": 1.0, "z": -2.0}}, STAMP, (1, 0, -2)),
    ("pose", UNCERTAIN_POSE, {**HEAD, "pose": POSE["pose"] | {"covariance": [4] * 35 + [9]}},
     STAMP, (1, 2, 0, 0, 0, 0, 1, 2, 3)),
    ("pose", "geometry_msgs/msg/PoseStamped", HEAD | POSE["pose"], STAMP,
     (1, 2, 0, 0, 0, 0, 1, 0, 0)),
    ("pose", ODOMETRY, POSE, STAMP, (1, 2, 0, 0, 0, 0, 1, 0, 0)),
])
def test_a_stream_is_read_once_its_topic_is_set(tmp_path, stream, msgtype, fields, stamp, values):
    path = bag(tmp_path, ("/uav/extra", msgtype, fields))
    assert not readings(path, "range.topics:=uwb")[0]
    found, faults = readings(path, f"{stream}.topic:=extra")
    assert found == [(stream, stamp, pytest.approx(values, abs=0.05), ())]
    assert not faults.notices
    assert readings(path, f"{stream}.topic:=extra", f"{stream}.stamp:=arrival")[0][0][1] == ARRIVAL


def test_no_fix_is_counted_and_no_stamp_is_named(tmp_path):
    path = bag(tmp_path, ("/fix", FIX, {**HEAD, "status": {"status": -1}}), ("/fix", FIX, {}))
    found, faults = readings(path, "gnss.topic:=fix")
    assert [reading.stamp for reading in found] == [ARRIVAL]
    assert (faults.dropped, faults.events) == ({"gnss_unusable": 1}, {"gnss_unstamped": 1})
    assert "no fix" in faults.notices["gnss_unusable"]


def test_a_pressure_that_no_air_has_is_counted(tmp_path):
    path = bag(tmp_path, ("/baro", PRESSURE, {**HEAD, "fluid_pressure": 5000.0}))
    found, faults = readings(path, "height.topic:=baro")
    assert not found and "no air pressure" in faults.notices["height_unusable"]


@pytest.mark.parametrize("delay", [0, 10**17], ids=["live", "recorded years later"])
def test_only_a_fix_on_another_clock_than_the_imu_goes_by_its_arrival(tmp_path, delay):
    imu = next(row for row in standard_messages() if row[2] == IMU)
    stamps = EPOCH - 10**16, EPOCH + 10, EPOCH + 20  # the first is wild
    rows = [*((imu[0], EPOCH + delay + 10 * index, IMU, {**imu[3], "header": header(stamp)})
              for index, stamp in enumerate(stamps)),
            *(row for row in standard_messages(range_topic="/uwb") if row[2] != IMU),
            ("/fix", EPOCH + delay + 5, FIX, {"header": header(EPOCH + 1)}),
            ("/fix", ARRIVAL + delay, FIX, HEAD),
            ("/fix", ARRIVAL + delay + 1, FIX, {"header": header(EPOCH - 10**16)})]
    path = write_bag(tmp_path / "bag", sorted(rows, key=lambda row: row[1]))
    found, faults = readings(path, "gnss.topic:=fix")
    assert [reading.stamp for reading in found] == [EPOCH + 1, STAMP, ARRIVAL + 1]
    assert faults.events["gnss_clock_offset"] == 1


def test_a_missing_topic_is_named_and_one_of_another_type_refused(tmp_path):
    path = bag(tmp_path)
    assert "gnss.topic" in read(path, "gnss.topic:=fix")[1].notices["gnss_topic_missing"]
    with pytest.raises(InputError, match="gnss.topic is imu, which holds sensor_msgs/msg/Imu"):
        read(path, "gnss.topic:=imu")


def test_one_topic_may_hold_the_tags_ranges_and_those_between_anchors(tmp_path):
    pairs = [("/pairs", "radio_msgs/msg/Pair",
              {"from_id": one, "to_id": other, "range": 7, "status": status})
             for one, other, status in ((9, 1, 0), (1, 2, 0), (2, 3, 1))]
    samples, faults = read(
        bag(tmp_path, *pairs), "range.topics:=pairs", "range.tag_field:=from_id",
        "range.tag_ids:=[9]", "range.tag_lever_arms:=[0, 0, 0]", "anchor_ranges.topic:=pairs",
        "anchor_ranges.distance_field:=range", "anchor_ranges.anchor_field:=from_id",
        "anchor_ranges.other_field:=to_id", "anchor_ranges.valid_field:=status",
        "anchor_ranges.valid_value:=0", "range.distance_field:=range", "range.anchor_field:=to_id")
    assert (ARRIVAL, "1", 7, "9") in samples
    assert [sample for sample in samples if isinstance(sample, Reading)] == [
        ("anchor_ranges", ARRIVAL, (7,), ("1", "2"))]
    assert faults.dropped == {"anchor_ranges_marked_invalid": 1}


@pytest.mark.parametrize(("imu", "overrides"), [(False, []), (True, ["motion.source:=odometry"])])
def test_the_only_odometry_drives_a_bag_in_place_of_the_imu(tmp_path, imu, overrides):
    path = bag(tmp_path, ("/wheels", ODOMETRY, POSE), imu=imu)
    recording = open_recording(path, load_config([], overrides))
    assert recording.config["motion.source"] == "odometry"
    assert recording.config["odometry.topic"] == "/wheels"
    assert set(map(input_of, recording.samples())) == {"odometry", "range"}


@pytest.mark.parametrize(("overrides", "cause"), [
    ([], "several odometry topics .* set odometry.topic to one of: /truth, /wheels"),
    (["odometry.topic:=lidar"], "no odometry topic lidar"), (["imu.topic:=raw"], "no IMU topic")])
def test_the_motion_source_is_not_guessed_where_there_is_doubt(tmp_path, overrides, cause):
    path = bag(tmp_path, ("/wheels", ODOMETRY, POSE), ("/truth", ODOMETRY, POSE), imu=False)
    with pytest.raises(InputError, match=cause):
        read(path, *overrides)


OUR_OUTPUT = (("/uav/odometry", ODOMETRY, POSE),
              ("/uav/joint_covariance", "std_msgs/msg/Float64MultiArray", {"data": []}))


def test_neither_the_pose_input_nor_our_own_output_is_taken_for_the_odometry(tmp_path):
    config = load_config([], ["pose.topic:=lidar"])
    others = [("/lidar", ODOMETRY, POSE), *OUR_OUTPUT]
    path = bag(tmp_path, ("/wheels", ODOMETRY, POSE), *others, imu=False)
    assert open_recording(path, config).config["odometry.topic"] == "/wheels"
    (tmp_path / "other").mkdir()
    with pytest.raises(InputError, match="no odometry topic but another input's or our own"):
        open_recording(bag(tmp_path / "other", *others, imu=False), config)


def test_no_pose_input_is_taken_unasked_and_our_own_output_is_named(tmp_path):
    path = bag(tmp_path, ("/amcl_pose", UNCERTAIN_POSE, POSE), *OUR_OUTPUT)
    assert not readings(path)[0]
    assert "own output" in readings(path, "pose.topic:=odometry")[1].notices["pose_own_output"]
