"""Messages with the layouts of real drivers, and bags and CSV folders that hold them."""

from functools import cache
from pathlib import Path

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.recording import open_recording

SECOND = 1_000_000_000
EPOCH = 1_700_000_000 * SECOND
IMU, RANGE = "sensor_msgs/msg/Imu", "sensor_msgs/msg/Range"
NLINK = "nlink_parser_ros2_interfaces/msg/Linktrack"
_NLINK_HEAD = ("std_msgs/Header header; uint8 role; uint8 id; uint32 local_time; "
               "uint32 system_time; float32 voltage; ")
_NLINK_POSE = "float32[3] pos_3d; float32[3] eop_3d; float32[3] vel_3d; "
_NLINK_IMU = ("float32[3] angle_3d; float32[4] quaternion; float32[3] imu_gyro_3d; "
              "float32[3] imu_acc_3d; ")
LAYOUTS = {
    "dwm1001_ros_interfaces/msg/Anchor": "string id; geometry_msgs/Point location; float64 dist",
    "dwm1001_ros_interfaces/msg/UWBMeas": "Anchor[] measurements",
    "dwm1001_msg/msg/NamedValue": "string name; float64 value",
    "dwm1001_msg/msg/NamedValueArray": "std_msgs/Header header; NamedValue[] data",
    NLINK + "Node2": "uint8 role; uint8 id; float32 dis; float32 fp_rssi; float32 rx_rssi",
    NLINK + "Nodeframe2": _NLINK_HEAD + _NLINK_POSE + _NLINK_IMU + "LinktrackNode2[] nodes",
    NLINK + "Nodeframe3": _NLINK_HEAD + "LinktrackNode2[] nodes",
    NLINK + "Tagframe0": _NLINK_HEAD + _NLINK_POSE + "float32[8] dis_arr; " + _NLINK_IMU,
    "px4_msgs/msg/SensorCombined":
        "uint64 timestamp; float32[3] gyro_rad; uint32 gyro_integral_dt; "
        "int32 accelerometer_timestamp_relative; float32[3] accelerometer_m_s2; "
        "uint32 accelerometer_integral_dt; uint8 accelerometer_clipping; uint8 gyro_clipping; "
        "uint8 accel_calibration_count; uint8 gyro_calibration_count",
    "radio_msgs/msg/Slots": "float32[] ranges; bool[] valid",
    "radio_msgs/msg/Distances": "uint8[] network_id; int64[] destination_id; float64[] distance",
    "radio_msgs/msg/Pair": "uint64 micros; uint16 from_id; uint16 to_id; int32 range; uint8 status",
}


def definition(msgtype):
    return LAYOUTS[msgtype].replace("; ", "\n") + "\n"


@cache
def types(store=Stores.ROS2_JAZZY):
    found = get_typestore(store)
    for name in LAYOUTS:
        found.register(get_types_from_msg(definition(name), name))
    return found


def make(msgtype, fields=None, store=Stores.ROS2_JAZZY):
    """A message from nested dictionaries; what they leave out is zero."""

    def build(kind, details, value):
        if kind == Nodetype.NAME:
            return make(details, value, store)
        if kind == Nodetype.BASE:
            return ("" if details[0] == "string" else 0) if value is None else value
        (inner_kind, inner), length = details
        if inner_kind == Nodetype.BASE:
            return np.array([0] * length if value is None else value, inner[0])
        return [make(inner, item, store) for item in value or ()]

    return types(store).types[msgtype](**{
        name: build(*description, (fields or {}).get(name))
        for name, description in types(store).fielddefs[msgtype][1]})


def header(stamp, frame=""):
    return {"stamp": {"sec": stamp // SECOND, "nanosec": stamp % SECOND}, "frame_id": frame}


def imu_fields(stamp, gyro=(0.0, 0.0, 0.25), accel=(0.0, 0.0, 9.75)):
    return {"header": header(stamp), "angular_velocity": dict(zip("xyz", gyro, strict=True)),
            "linear_acceleration": dict(zip("xyz", accel, strict=True))}


def standard_messages(seconds=1, imu_topic="/imu", range_topic="/ranges", **imu):
    """Rows of topic, record time, type and fields: 100 Hz of IMU, and four anchors at 10 Hz."""
    rows = []
    for k in range(100 * seconds):
        stamp = EPOCH + k * SECOND // 100
        rows.append((imu_topic, stamp, IMU, imu_fields(stamp, **imu)))
        for n, anchor in enumerate(("0123", "5E10", "022E", "1151") if k % 10 == 0 else ()):
            fields = {"header": header(stamp, anchor), "range": 3.0 + n + k / 1024}
            rows.append((range_topic, stamp + 1 + n, RANGE, fields))
    return rows


def write_bag(path: Path, rows, storage="mcap", compression=None, store=Stores.ROS2_JAZZY):
    """`storage` is ros1, mcap or sqlite3. Returns the path to give to the product."""
    if storage == "ros1":
        path, store = path.with_suffix(".bag"), Stores.ROS1_NOETIC
        writer, serialise = rosbag1.Writer(path), types(store).serialize_ros1
        writer.chunk_threshold = 1 << 14
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=8,
                                storage_plugin=rosbag2.StoragePlugin[storage.upper()])
        serialise = types(store).serialize_cdr
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression],
                                   rosbag2.CompressionFormat.ZSTD)
    connections = {}
    with writer:
        for topic, time, msgtype, fields in rows:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, msgtype, typestore=types(store))
            data = fields if isinstance(fields, bytes) else serialise(
                make(msgtype, fields, store), msgtype)
            writer.write(connections[topic], time, data)
    return path


def write_folder(folder: Path, imu: str, ranges: str):
    folder.mkdir(exist_ok=True)
    (folder / "imu.csv").write_text(imu, encoding="utf-8")
    (folder / "ranges.csv").write_text(ranges, encoding="utf-8")
    return folder


def read(path, *overrides, presets=()):
    """All samples of a recording, and the faults met on the way."""
    faults = FaultLog(None)
    return list(open_recording(path, load_config(presets, overrides), faults).samples()), faults
