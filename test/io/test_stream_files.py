"""Files of poses and of magnetic fields as people have them, and `ros2 topic echo --csv`."""

import numpy as np
import pytest
from io_helpers import IMU, header, imu_fields, make, read, write_folder

from roslam_eqf_ros.types import ImuSample, Reading

STAMP = 1_050_000_000
FIELD = (2e-5, 1e-6, -4.3e-5)
POSE = {"position": {"x": 1.5, "y": -2.0}, "orientation": {"z": 0.6, "w": 0.8}}
PLACE = (1.5, -2, 0, 0, 0, 0.6, 0.8)
UNCERTAIN = {"pose": {"pose": POSE, "covariance": np.diag([1, 4, 0, 0, 0, 9]).ravel()}}


def folder(tmp_path, name, text):
    write_folder(tmp_path, "t,wx,wy,wz,ax,ay,az\n" + "".join(
        f"{1 + tick / 100},0,0,0,0,0,9.8\n" for tick in range(20)), "t,anchor,range\n1.1,A,4\n")
    (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    return tmp_path


def readings(path, *overrides):
    samples, faults = read(path, *overrides)
    return [(one.stamp, one.values) for one in samples if isinstance(one, Reading)], faults.notices


def cells(value):
    """Every field of a message in order, which is what `ros2 topic echo --csv` prints."""
    if isinstance(value, np.ndarray):
        return list(map(str, value))
    if not hasattr(value, "__msgtype__"):
        return [str(value)]
    return [cell for name, field in vars(value).items() if name.islower() and name[0] != "_"
            for cell in cells(field)]


def echo(msgtype, fields, stamp=STAMP):
    return ",".join(cells(make(msgtype, fields | {"header": header(stamp, "map")}))) + "\n"


@pytest.mark.parametrize("heading, scale", [
    ("m{}", 1), ("m{} [T]", 1), ("Magnetometer {} (uT)", 1e6), ("Magnetic field {} (µT)", 1e6),
    ("mag_{}_uT", 1e6), ("B{} [nT]", 1e9), ("mag_{} [gauss]", 1e4), ("{} (mG)", 1e7)])
def test_a_field_is_read_in_the_unit_of_its_heading(tmp_path, heading, scale):
    text = (f"t,{','.join(map(heading.format, 'xyz'))}\n"
            f"1.05,{','.join(str(scale * value) for value in FIELD)}\n")
    assert readings(folder(tmp_path, "magnetometer", text))[0] == [(STAMP, pytest.approx(FIELD))]


def test_a_field_in_an_unstated_unit_is_refused_with_its_cure(tmp_path):
    found, notices = readings(folder(tmp_path, "magnetometer", "t,mx,my,mz\n1.05,20,1,-43\n"))
    cure = notices["magnetometer_unreadable"].partition("; the file")[0].split()[-1]
    assert not found and readings(tmp_path, cure)[0] == [(STAMP, pytest.approx(FIELD))]


@pytest.mark.parametrize("headings, row, sigmas, unstated", [
    ("", "", (0, 0), "sigma and sigma_yaw"), (",sigma [cm]", ",5", (0.05, 0), "sigma_yaw"),
    (",sigma_yaw [deg]", ",18", (0, np.pi / 10), "sigma"),
    (",variance,var_yaw", ",0.04,0.01", (0.2, 0.1), "")])
def test_a_pose_may_come_with_any_of_its_deviations(tmp_path, headings, row, sigmas, unstated):
    text = f"t,x,y,z,qx,qy,qz,qw{headings}\n1.05,{','.join(map(str, PLACE))}{row}\n"
    found, notices = readings(folder(tmp_path, "pose", text))
    assert found == [(STAMP, pytest.approx(PLACE + sigmas))]
    assert notices["assumed_pose"].partition("the default stands in for ")[2] == unstated


@pytest.mark.parametrize("name, msgtype, fields, values", [
    ("pose", "geometry_msgs/msg/PoseStamped", {"pose": POSE}, (*PLACE, 0, 0)),
    ("pose", "geometry_msgs/msg/PoseWithCovarianceStamped", UNCERTAIN, (*PLACE, 2, 3)),
    ("pose", "nav_msgs/msg/Odometry", UNCERTAIN, (*PLACE, 2, 3)),
    ("odometry", "nav_msgs/msg/Odometry", UNCERTAIN, PLACE),
    ("magnetometer", "sensor_msgs/msg/MagneticField",
     {"magnetic_field": dict(zip("xyz", FIELD, strict=True))}, FIELD),
    ("gnss", "sensor_msgs/msg/NavSatFix",
     {"latitude": 47.5, "longitude": 8.5, "altitude": 450.5, "position_covariance_type": 2,
      "position_covariance": [4, 0, 0, 0, 1, 0, 0, 0, 9]}, (47.5, 8.5, 450.5, 2, 3))])
def test_an_echoed_message_needs_no_headings(tmp_path, name, msgtype, fields, values):
    text = "WARNING: topic does not appear to be published yet\n" + echo(msgtype, fields)
    found, notices = readings(folder(tmp_path, name, text))
    assert found == [(STAMP, pytest.approx(values))]
    assert list(notices) == [f"assumed_{name}"]
    assert f"{msgtype.split('/')[-1]} messages" in notices[f"assumed_{name}"]


def test_an_echoed_imu_needs_no_headings(tmp_path):
    stamps = range(STAMP, 2 * STAMP, 10**7)
    text = "".join(echo(IMU, imu_fields(stamp), stamp) for stamp in stamps)
    samples, _ = read(folder(tmp_path, "imu", text))
    assert [one for one in samples if isinstance(one, ImuSample)] == [
        (stamp, (0, 0, 0.25), (0, 0, 9.75)) for stamp in stamps]


@pytest.mark.parametrize("row", ["1,2,3,4,5,6,7,8,9,10", "1.5,2,map,4,5,6,7,8,9,10",
                                 "1,2,map" + ",0" * 15])
def test_other_rows_without_headings_are_not_taken_for_a_pose(tmp_path, row):
    found, notices = readings(folder(tmp_path, "pose", row + "\n"))
    assert not found and "the header must name" in notices["pose_unreadable"]
