"""Bags of every format and state of repair, the choice of topics, and the driver presets."""

import csv
import random
import shutil
import sqlite3
from contextlib import closing, suppress

import pytest
from io_helpers import (
    EPOCH,
    IMU,
    LAYOUTS,
    NLINK,
    RANGE,
    SECOND,
    definition,
    header,
    imu_fields,
    read,
    standard_messages,
    write_bag,
)
from rosbags.typesys import Stores

from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.files import InputError
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.types import ImuSample, RangeSample

ROWS = standard_messages(seconds=10)
EXPECTED = [ImuSample(time, (0, 0, 0.25), (0, 0, 9.75)) if msgtype == IMU else
            RangeSample(time - time % 10, fields["header"]["frame_id"], fields["range"])
            for _, time, msgtype, fields in ROWS]
FORMATS = [("ros1", None), ("ros1", "BZ2"), ("ros1", "LZ4"), ("sqlite3", None),
           ("sqlite3", "MESSAGE"), ("sqlite3", "FILE"), ("mcap", None), ("mcap", "STORAGE"),
           ("mcap", "FILE")]


def storage_file(bag):
    return bag if bag.is_file() else next(f for f in bag.iterdir() if f.name != "metadata.yaml")


@pytest.mark.parametrize(("storage", "compression"), FORMATS)
def test_whole_and_then_cut_short(tmp_path, storage, compression):
    bag = write_bag(tmp_path / "bag", ROWS, storage, compression)
    samples, faults = read(bag)
    assert samples == EXPECTED == read(storage_file(bag))[0]
    assert not faults.notices

    file = storage_file(bag)
    file.write_bytes(file.read_bytes()[:file.stat().st_size * 3 // 4])
    if bag.is_dir():
        (bag / "metadata.yaml").unlink()
    samples, faults = read(bag)
    assert len(EXPECTED) / 4 < len(samples) <= len(EXPECTED)
    assert samples == EXPECTED[:len(samples)]
    assert f"{file} is cut short or damaged after {len(samples)} " in faults.notices["bag_damaged"]


def test_a_ros1_bag_that_is_still_active(tmp_path):
    data = bytearray(write_bag(tmp_path / "bag", ROWS, "ros1").read_bytes())
    at = data.index(b"index_pos=") + len(b"index_pos=")
    index, data[at:at + 8] = int.from_bytes(data[at:at + 8], "little"), bytes(8)
    (tmp_path / "flight.bag.active").write_bytes(data[:index])
    samples, faults = read(tmp_path / "flight.bag.active")
    assert samples == EXPECTED
    assert "did not close it" in faults.notices["bag_damaged"]


def test_messages_that_are_only_in_the_write_ahead_log(tmp_path):
    file = storage_file(write_bag(tmp_path / "bag", ROWS, "sqlite3"))
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.executescript("CREATE TEMP TABLE late AS SELECT * FROM messages WHERE id > 900;"
                               "DELETE FROM messages WHERE id > 900; PRAGMA journal_mode = WAL;"
                               "INSERT INTO messages SELECT * FROM late;")
        crashed = shutil.copytree(file.parent, tmp_path / "crashed")
    before = {path: path.read_bytes() for path in crashed.iterdir()}
    assert read(crashed)[0] == EXPECTED
    assert before == {path: path.read_bytes() for path in crashed.iterdir()}


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap"])
def test_split_in_more_than_ten(tmp_path, storage):
    (tmp_path / "bag").mkdir()
    for k in range(11):
        part = storage_file(write_bag(tmp_path / f"flight_{k}", ROWS[20 * k:20 * k + 20], storage))
        part.rename(tmp_path / "bag" / part.name)
    assert read(tmp_path / "bag")[0] == EXPECTED[:220]


def test_a_missing_part_is_named(tmp_path):
    bag = write_bag(tmp_path / "bag", ROWS[:20])
    metadata = bag / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("- bag.mcap", "- bag.mcap\n  - bag_1.mcap"))
    samples, faults = read(bag)
    assert samples == EXPECTED[:20]
    assert "bag_1.mcap is missing" in faults.notices["bag_damaged"]


def test_unrelated_bags_are_not_joined(tmp_path):
    for name in ("walk1", "walk2"):
        write_bag(tmp_path / name, ROWS[:5], "ros1")
    with pytest.raises(InputError, match="several bags.*walk1.bag"):
        read(tmp_path)


@pytest.mark.parametrize("storage", ["ros1", "sqlite3", "mcap"])
def test_a_bag_written_topic_by_topic_is_read_in_order_of_time(tmp_path, storage):
    rows = sorted(ROWS[:420], key=lambda row: row[0])
    assert read(write_bag(tmp_path / "bag", rows, storage))[0] == EXPECTED[:420]


@pytest.mark.parametrize("name", ["a.bag", "a.mcap", "a.db3", "a.mcap.zstd"])
@pytest.mark.parametrize("content", [b"", b"not a bag" * 200])
def test_a_file_that_is_no_bag(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match="no readable messages"):
        read(tmp_path / name)


def test_a_corrupt_message_costs_only_itself(tmp_path):
    rows = [*ROWS[:10], ("/imu", ROWS[9][1] + 1, IMU, b"\0\1\0\0junk"), *ROWS[10:20]]
    samples, faults = read(write_bag(tmp_path / "bag", rows))
    assert (samples, faults.dropped) == (EXPECTED[:20], {"corrupt_message": 1})


@pytest.mark.parametrize(("storage", "compression"), FORMATS)
def test_random_damage_is_never_a_crash_nor_a_silent_loss(tmp_path, storage, compression):
    bag = write_bag(tmp_path / "bag", ROWS[:140], storage, compression)
    whole, rng = storage_file(bag).read_bytes(), random.Random(0)
    for _ in range(6):
        data = bytearray(whole)
        at = rng.randrange(len(data) // 3, len(data) - 64)
        data[at:at + 64] = rng.randbytes(64)
        storage_file(bag).write_bytes(data)
        with suppress(InputError):
            samples, faults = read(bag)
            assert len(samples) == 140 or faults.notices


def without_definitions(bag):
    with closing(sqlite3.connect(storage_file(bag))) as database:
        database.executescript("DELETE FROM message_definitions;")
    return bag


@pytest.mark.parametrize("store", [Stores.ROS2_HUMBLE, Stores.ROS2_JAZZY])
def test_no_definitions_and_either_layout_of_range(tmp_path, store):
    bag = write_bag(tmp_path / "bag", ROWS[:20], "sqlite3", store=store)
    assert read(without_definitions(bag))[0] == EXPECTED[:20]


def driver_rows(topic, msgtype, fields):
    stamps = [EPOCH + k * SECOND // 10 for k in range(3)]
    return [row for stamp in stamps for row in (
        ("/imu", stamp, IMU, imu_fields(stamp)),
        (topic, stamp + 7, msgtype, {"header": header(stamp, "tag"), **fields}))]


NODES = {"id": 9, "nodes": [{"id": 0, "dis": 1.5}, {"id": 1, "dis": 2.5}]}
DRIVERS = {
    "dwm1001_ctu": ("/uwb/ID_5772/distances", "dwm1001_ros_interfaces/msg/UWBMeas",
                    {"measurements": [{"id": "0", "dist": 1.5}, {"id": "1", "dist": 2.5}]}),
    "dwm1001_elontu": ("/dwm1001/dwm1001/uwb_ranges", "dwm1001_msg/msg/NamedValueArray",
                       {"data": [{"name": "0", "value": 1.5}, {"name": "1", "value": 2.5}]}),
    "linktrack_nodeframe2": ("/nlink_linktrack_nodeframe2", NLINK + "Nodeframe2", NODES),
    "linktrack_nodeframe3": ("/uav/nlink_linktrack_nodeframe3", NLINK + "Nodeframe3", NODES),
    "linktrack_tagframe0": ("/nlink_linktrack_tagframe0", NLINK + "Tagframe0",
                            {"dis_arr": [1.5, 2.5, 0, 0, 0, 0, 0, 0]}),
}


def ranges_of(samples):
    return [s for s in samples if isinstance(s, RangeSample) and s.distance]


@pytest.mark.parametrize("preset", DRIVERS)
def test_range_driver_with_its_preset_and_without(tmp_path, preset):
    bag = write_bag(tmp_path / "bag", driver_rows(*DRIVERS[preset]))
    samples, faults = read(bag, presets=[preset])
    stamp = EPOCH + (7 if preset == "dwm1001_ctu" else 0)
    assert ranges_of(samples)[:2] == [(stamp, "0", 1.5, ""), (stamp, "1", 2.5, "")]
    assert len(ranges_of(samples)) == 6
    assert not faults.notices
    assert read(bag)[0] == samples


def test_a_custom_type_without_definition_is_taken_from_a_workspace(tmp_path, monkeypatch):
    bag = without_definitions(
        write_bag(tmp_path / "bag", driver_rows(*DRIVERS["dwm1001_ctu"]), "sqlite3"))
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    with pytest.raises(InputError, match="no definition of dwm1001_ros_interfaces/msg/UWBMeas"):
        read(bag, presets=["dwm1001_ctu"])
    for name in LAYOUTS:
        (tmp_path / "share" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "share" / f"{name}.msg").write_text(definition(name))
    assert len(ranges_of(read(bag, presets=["dwm1001_ctu"])[0])) == 6


def test_imu_presets_pick_their_topic_from_several(tmp_path):
    px4 = {"timestamp": EPOCH // 1000, "accelerometer_m_s2": [0, 0, -3]}
    bag = write_bag(tmp_path / "bag", [
        ("/uav/mavros/imu/data", EPOCH, IMU, imu_fields(EPOCH, accel=(0, 0, 1))),
        ("/uav/mavros/imu/data_raw", EPOCH, IMU, imu_fields(EPOCH, accel=(0, 0, 2))),
        ("/fmu/out/sensor_combined", EPOCH, "px4_msgs/msg/SensorCombined", px4), ROWS[1]])
    assert read(bag, presets=["mavros_imu", "icm20689"])[0][0].accel == (0, 0, 2)
    assert read(bag, presets=["px4", "bmi088"])[0][0].accel == (0, 0, 3)
    with pytest.raises(InputError, match="several IMU topics.*sensor_combined, /uav/mavros/imu/"):
        read(bag)
    with pytest.raises(InputError, match="no IMU topic /imu2 .*set imu.topic"):
        read(bag, "imu.topic:=/imu2")


def test_several_range_topics_are_listed_and_can_all_be_used(tmp_path):
    bag = write_bag(tmp_path / "bag", [ROWS[0], *(
        (f"/uwb/{n}", EPOCH + n, RANGE, {"header": header(EPOCH), "range": n}) for n in (1, 2))])
    with pytest.raises(InputError, match="several range topics.*/uwb/1, /uwb/2"):
        read(bag)
    samples, faults = read(bag, "range.topics:=[/uwb/1, /uwb/2, /uwb/3]",
                           "range.anchor_field:=topic", "range.anchor_ids:=[A, B, C]")
    assert samples[1:] == [(EPOCH, "A", 1, ""), (EPOCH, "B", 2, "")]
    assert "/uwb/3" in faults.notices["range_topic_missing"]


def test_a_bag_without_ranges_lists_what_it_has(tmp_path):
    with pytest.raises(InputError, match=r"no range topic found.*/imu \(sensor_msgs/msg/Imu\)"):
        read(write_bag(tmp_path / "bag", ROWS[:1]))


@pytest.mark.parametrize(("name", "preset", "count"),
                         [("isas_walk1", "isas", 4266), ("ntu_example", "ntu", 1444)])
def test_real_bags_hold_what_their_folders_hold(shared, name, preset, count):
    samples, _ = read(shared / "data/bags" / f"{name}.bag", presets=[preset])
    assert read(shared / "data/bags" / f"{name}.bag")[0] == samples
    assert len(ranges_of(samples)) == count
    imu = [sample for sample in samples if isinstance(sample, ImuSample)]
    found = {(s.anchor, round(s.distance, 3)) for s in ranges_of(samples)}
    with (shared / "data" / name / "ranges.csv").open() as file:
        assert {(r["anchor"], round(float(r["range"]), 3)) for r in csv.DictReader(file)} <= found
    theirs = [s for s in read(shared / "data" / name)[0] if isinstance(s, ImuSample)]
    assert len(imu) == len(theirs)
    assert imu[-1].accel == pytest.approx(theirs[-1].accel, abs=1e-6)
    assert imu[-1].stamp - imu[0].stamp == pytest.approx(theirs[-1].stamp, abs=2000)


def test_a_db3_file_cut_anywhere_gets_plain_words(tmp_path):
    file = storage_file(write_bag(tmp_path / "bag", ROWS[:280], "sqlite3"))
    whole, outcomes = file.read_bytes(), set()
    for length in (50, *range(4096, len(whole), 8192), *range(1000, len(whole) - 4096, 7001)):
        file.write_bytes(whole[:length])
        said = []
        try:
            samples = list(open_recording(file, Config(), FaultLog(said.append)).samples())
        except InputError as error:
            outcomes.add("refused")
            assert bool(said) != ("no readable messages" in str(error))
            said.append(str(error))
        else:
            outcomes.add("read")
            assert samples[:-1] == EXPECTED[:len(samples) - 1]
        assert "is cut short or damaged" in said[0]
        assert not any(word in said[0] for word in ("None", "database", "table"))
    assert outcomes == {"read", "refused"}


def test_a_list_of_ids_beside_the_list_of_ranges_is_found(tmp_path):
    rows = [row for row in standard_messages() if row[0] == "/imu"]
    rows += [("/uwb", EPOCH + 10**9 + k, "radio_msgs/msg/Distances",
              {"network_id": [1] * len(ids), "destination_id": ids, "distance": [4.5] * len(ids)})
             for k, ids in enumerate([[30001, 30002, 30003], [30001, 30003]])]
    samples, _ = read(write_bag(tmp_path / "bag", rows))
    assert [sample.anchor for sample in samples if hasattr(sample, "anchor")] == [
        "30001", "30002", "30003", "30001", "30003"]
