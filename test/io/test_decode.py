"""The four shapes of range message, both kinds of IMU, and where stamps come from."""

import pytest
from io_helpers import EPOCH, IMU, RANGE, header, imu_fields, make

from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.messages.decode import ImuDecoder
from roslam_eqf_ros.io.messages.ranges import RangeDecoder
from roslam_eqf_ros.parameters import ConfigError
from roslam_eqf_ros.types import IMU_FLAGS, Reading

STAMP, ARRIVAL = EPOCH + 123_456_789, EPOCH + 999
PAIR = ("range.distance_field:=range", "range.anchor_field:=to_id")
SLOTS = ("range.distance_field:=ranges[]", "range.anchor_field:=index", "range.stamp:=arrival")


def decode(decoder, msgtype, fields, *overrides, topic="/ranges"):
    faults = FaultLog(None)
    decoder = decoder(load_config([], overrides), faults)
    return decoder.decode(make(msgtype, fields), topic, ARRIVAL), faults


def test_one_range_per_message():
    samples, faults = decode(RangeDecoder, RANGE, {"header": header(STAMP, "0123"), "range": 4.5})
    assert samples == [(STAMP, "0123", 4.5, "")]
    assert not faults.notices


def test_array_of_id_and_range():
    data = [{"name": "5E10", "value": 1.5}, {"name": "022E", "value": 2.5}]
    samples, _ = decode(RangeDecoder, "dwm1001_msg/msg/NamedValueArray",
                        {"header": header(STAMP, "nose"), "data": data},
                        "range.distance_field:=data[].value", "range.anchor_field:=data[].name",
                        "range.tag_field:=header.frame_id")
    assert samples == [(STAMP, "5E10", 1.5, "nose"), (STAMP, "022E", 2.5, "nose")]


def test_array_indexed_by_anchor_with_validity():
    fields = {"ranges": [1, 2, 3], "valid": [True, False, True]}
    samples, faults = decode(RangeDecoder, "radio_msgs/msg/Slots", fields, *SLOTS,
                             "range.valid_field:=valid[]", "range.anchor_ids:=[0123]")
    assert samples == [(ARRIVAL, "0123", 1.0, ""), (ARRIVAL, "2", 3.0, "")]
    assert (faults.dropped, faults.events) == ({"range_marked_invalid": 1}, {})


def test_arrays_of_different_lengths_are_not_paired_up():
    samples, faults = decode(RangeDecoder, "radio_msgs/msg/Slots", {"ranges": [1], "valid": []},
                             *SLOTS, "range.valid_field:=valid[]")
    assert not samples
    assert "differ in length" in faults.notices["range_undecodable"]


def test_a_fixed_element():
    samples, _ = decode(RangeDecoder, "radio_msgs/msg/Slots", {"ranges": [7, 2]},
                        "range.distance_field:=ranges[1]", "range.anchor_field:=ranges[0]")
    assert samples == [(ARRIVAL, "7", 2.0, "")]


@pytest.mark.parametrize(("names", "anchor"), [("[]", "far/a"), ("[1151, 0123]", "0123")])
def test_one_topic_per_anchor_in_any_namespace(names, anchor):
    samples, _ = decode(RangeDecoder, "std_msgs/msg/Float64", {"data": 6.0},
                        "range.topics:=[a, far/a]", "range.distance_field:=data",
                        "range.anchor_field:=topic", f"range.anchor_ids:={names}",
                        topic="/uav1/far/a")
    assert samples == [(ARRIVAL, anchor, 6.0, "")]


def test_one_topic_per_tag():
    samples, _ = decode(RangeDecoder, RANGE, {"header": header(STAMP, "A"), "range": 1.0},
                        "range.topics:=[left, right]", "range.tag_field:=topic",
                        "range.tag_ids:=[L, R]", "range.tag_lever_arms:=[0, 1, 0, 0, -1, 0]",
                        topic="/right")
    assert samples == [(STAMP, "A", 1.0, "R")]


@pytest.mark.parametrize(("status", "kept"), [(0, 1), (3, 0)])
def test_stamp_field_tag_and_status_code(status, kept):
    fields = {"micros": 1_700_000_000_123_457, "from_id": 1, "to_id": 12, "range": 4500,
              "status": status}
    samples, _ = decode(RangeDecoder, "radio_msgs/msg/Pair", fields, *PAIR,
                        "range.tag_field:=from_id", "range.stamp:=micros",
                        "range.stamp_scale:=1e-6", "range.valid_field:=status",
                        "range.valid_value:=0")
    assert samples == [(EPOCH + 123_457_000, "12", 4500.0, "1")] * kept


@pytest.mark.parametrize(("msgtype", "fields", "overrides"), [
    (RANGE, {"header": header(0, "12"), "range": 2.0}, ()),
    ("radio_msgs/msg/Pair", {"to_id": 12, "range": 2}, PAIR),
])
def test_a_range_without_a_stamp_takes_its_arrival_and_says_so(msgtype, fields, overrides):
    samples, faults = decode(RangeDecoder, msgtype, fields, *overrides)
    assert samples == [(ARRIVAL, "12", 2.0, "")]
    assert "range.stamp" in faults.notices["range_unstamped"]


@pytest.mark.parametrize("anchor", ["", "a\x00b", "x" * 65])
def test_an_empty_or_garbled_id_is_counted(anchor):
    samples, faults = decode(RangeDecoder, RANGE, {"header": header(STAMP, anchor), "range": 1.0})
    assert (samples, faults.dropped) == ([], {"range_without_id": 1})


@pytest.mark.parametrize("override", ["range.distance_field:=dist", "range.stamp:=time",
                                      "range.anchor_field:=header", "range.tag_field:=range[]"])
def test_a_wrong_path_is_named_beside_the_right_ones(override):
    samples, faults = decode(RangeDecoder, RANGE, {"header": header(STAMP, "A")}, override)
    assert not samples
    assert override.replace(":=", " = ") in faults.notices["range_undecodable"]
    assert "header.frame_id, radiation_type" in faults.notices["range_undecodable"]


@pytest.mark.parametrize("overrides", [
    ["range.distance_field:=a[].b[]"], ["range.distance_field:="], ["range.anchor_field:=index"],
    ["range.anchor_field:=topic", "range.anchor_ids:=[a, b]"], ["range.tag_field:=__class__"],
])
def test_impossible_settings_are_refused_at_once(overrides):
    with pytest.raises(ConfigError, match=overrides[-1].partition(":=")[0]):
        RangeDecoder(load_config([], overrides), FaultLog(None))


@pytest.mark.parametrize(("stamp", "source", "expected", "said"), [
    (STAMP, "header", STAMP, False), (STAMP, "arrival", ARRIVAL, False),
    (0, "header", ARRIVAL, True),
])
def test_imu_stamps(stamp, source, expected, said):
    samples, faults = decode(ImuDecoder, IMU, imu_fields(stamp, (1, 2, 3), (4, 5, 6)),
                             f"imu.stamp:={source}")
    assert samples == [(expected, (1, 2, 3), (4, 5, 6))]
    assert ("imu_unstamped" in faults.events) == said


def test_px4_is_turned_to_forward_left_up():
    fields = {"timestamp": 12_345_678, "gyro_rad": [1, 2, 3], "accelerometer_m_s2": [4, 5, -9.75]}
    samples, _ = decode(ImuDecoder, "px4_msgs/msg/SensorCombined", fields)
    assert samples == [(12_345_678_000, (1, -2, -3), (4, -5, 9.75))]


@pytest.mark.parametrize(("msgtype", "reason"), [
    ("px4_msgs/msg/SensorCombined", "imu_marked_invalid"), (RANGE, "imu_undecodable")])
def test_unusable_imu_messages_are_counted(msgtype, reason):
    samples, faults = decode(ImuDecoder, msgtype, {"accelerometer_timestamp_relative": 2**31 - 1})
    assert (samples, faults.dropped) == ([], {reason: 1})


def test_px4_flags_come_before_their_sample_and_only_when_set():
    decoder = ImuDecoder(load_config([]), FaultLog(None))
    fields = {"gyro_calibration_count": 255, "accel_calibration_count": 7}
    for tick, (change, flags) in enumerate([
        ({}, None), ({"gyro_calibration_count": 0}, (1, 0, 0, 0)), ({}, None),
        ({"accel_calibration_count": 8, "gyro_clipping": 4}, (0, 1, 1, 0)),
        ({"gyro_clipping": 0, "accelerometer_clipping": 3}, (0, 0, 0, 1)),
    ], 1):
        fields |= {"timestamp": tick, **change}
        *before, sample = decoder.decode(make("px4_msgs/msg/SensorCombined", fields), "imu", 0)
        assert sample.stamp == tick * 1000
        assert before == ([Reading(IMU_FLAGS, sample.stamp, flags)] if flags else [])


@pytest.mark.parametrize(("frame", "mount", "is_named"), [
    ("base_link_ned", "[0, 0, 0]", True), ("imu_frd", "[0, 0, 0]", True),
    ("base_link_ned", "[180, 0, 0]", False), ("unturned", "[0, 0, 0]", False)])
def test_an_imu_with_its_z_down_is_named_unless_it_is_mounted(frame, mount, is_named):
    fields = imu_fields(STAMP) | {"header": header(STAMP, frame)}
    samples, faults = decode(ImuDecoder, IMU, fields, f"imu.mount_rpy:={mount}")
    assert len(samples) == 1
    assert ("imu.mount_rpy" in faults.notices.get("imu_upside_down", "")) == is_named
