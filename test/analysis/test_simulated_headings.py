"""The simulated pose input and magnetometer, and their faults, are what they claim to be."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.simulate import simulate

MOUNTED = named("clean", seconds=60, imu_rate=20, streams=("pose", "magnetometer"), north=-30,
                mount_rpy=(20, -10, 100), mount_position=(0.3, 0.1, 0))


def readings(stream, *faults):
    return simulate(replace(MOUNTED, faults=faults)).series[stream]


def in_the_map(fields):
    """In µT, by the IMU's true attitude."""
    attitude = Rotation.from_quat(simulate(replace(MOUNTED, mount_known=False)).orientations)
    return attitude.apply(fields) * 1e6


def test_the_pose_input_is_the_bodys_and_states_its_error():
    data = simulate(MOUNTED)
    poses = data.series["pose"].values
    turn = Rotation.from_quat(poses[:, 3:7]) * Rotation.from_quat(data.orientations[::2]).inv()
    errors = np.std(poses[:, :3] - data.positions[::2]), turn.as_rotvec()[:, 2].std()
    assert errors == pytest.approx(poses[0, 7:], rel=0.35)


def test_a_false_lock_passes_and_the_pose_input_ends():
    sound = readings("pose")
    spoilt = readings("pose", fault("false_lock", size=-3, onset=10), fault("pose_loss", onset=40))
    t = spoilt.stamps / 1e9
    off = np.linalg.norm(spoilt.values - sound.values[:len(t)], axis=1)
    assert off == pytest.approx(3.0 * ((t >= 10) & (t < 14))) and 39.8 < t[-1] < 40


def test_a_pose_in_another_frame_is_moved_as_a_whole():
    sound, moved = readings("pose").values, readings("pose", fault("pose_frame", size=70)).values
    turn = Rotation.from_quat(moved[:, 3:7]) * Rotation.from_quat(sound[:, 3:7]).inv()
    assert np.abs(turn.as_rotvec(degrees=True) - [0, 0, 70]).max() < 1e-6
    assert np.abs(moved[:, :3] - turn.apply(sound[:, :3]) - [4, -3, 0]).max() < 1e-6


@pytest.mark.parametrize("turn", [0, 50])
def test_the_magnetometer_points_north_in_its_own_axes(turn):
    fields = readings("magnetometer", *[fault("compass_turned", size=turn)] * bool(turn)).values
    field = in_the_map(Rotation.from_euler("z", turn, degrees=True).apply(fields))
    x, y, z = field.mean(axis=0)
    assert [np.degrees(np.arctan2(y, x)), z] == pytest.approx([-30, -43], abs=0.2)
    assert field.std(axis=0).max() < 0.35


def test_hard_iron_turns_with_the_vehicle_and_steel_stays_with_the_place():
    sound = readings("magnetometer").values
    own = (readings("magnetometer", fault("hard_iron", size=12)).values - sound) * 1e6
    assert np.ptp(own, axis=0).max() < 1e-6 and np.linalg.norm(own[0]) == pytest.approx(12)
    steel = in_the_map(readings("magnetometer", fault("bent_field")).values - sound)
    assert np.sqrt(np.mean(steel**2) * 3) == pytest.approx(15, rel=0.25)
    assert np.ptp(steel[:40], axis=0).max() < 1e-6 and np.ptp(steel, axis=0).min() > 5
    unmeasured = simulate(replace(MOUNTED, mount_known=False, faults=(fault("bent_field"),)))
    assert in_the_map(unmeasured.series["magnetometer"].values - sound) == pytest.approx(steel)


def test_an_imu_that_is_upside_down_takes_its_magnetometer_along():
    flipped = readings("magnetometer", fault("z_down_imu")).values
    assert np.array_equal(flipped, readings("magnetometer").values * [1, -1, -1])
