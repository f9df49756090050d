"""Lifts, ramps, sliding, and wheels, GNSS or ground that mislead are what they claim to be."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.scenario import ORIGIN
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.geometry import earth

ONSET = 20
EXACT = dict.fromkeys(["range_sigma", "range_offset_sigma", "range_scale_sigma", "range_step",
                       "multipath", "outliers", "odometry_scale_sigma", "gyro_noise", "accel_noise",
                       "gyro_bias_sigma", "accel_bias_sigma", "imu_scale_sigma", "stops"], 0)


def case(name, size=None, onset=ONSET, **changes):
    one = fault(name, onset=onset, **{"size": size} if size else {})
    return simulate(named(name, 1, **{"seconds": 70, "faults": (one,)} | EXACT | changes))


def without_faults(data):
    return simulate(replace(data.scenario, faults=()))


def steps(positions, attitude):
    """Ahead, to the left and turned, in the body's axes."""
    moves = attitude[:-1].apply(np.diff(positions, axis=0), inverse=True)
    return np.column_stack([moves[:, :2], (attitude[:-1].inv() * attitude[1:]).as_rotvec()[:, 2]])


def counted(data):
    poses = data.series["odometry"].values
    return steps(poses[:, :3], Rotation.from_quat(poses[:, 3:]))


def fix_errors(data):
    fixes = data.series["gnss"]
    places = np.array([earth.to_local(ORIGIN, fix[:3]) for fix in fixes.values])
    return places - data.body_at(fixes.stamps)[0]


@pytest.mark.parametrize("name, size", [("lift", 4), ("platform", -1.5), ("ramp", 1.2),
                                        ("ramp", -1)])
def test_a_rover_changes_its_level_gently_and_without_sliding(name, size):
    data = case(name, size, mount_position=(0.3, 0.1, 0.2))
    height = data.positions[:, 2] - 0.3
    assert height[:100 * ONSET] == pytest.approx(0, abs=1e-6)
    assert height[-1] == pytest.approx(size, abs=0.01)
    body = Rotation.from_quat(data.orientations).apply(data.velocities, inverse=True)
    assert np.abs(body[:, 1]).max() < 0.01 and np.abs(data.accel - [0, 0, 9.81]).max() < 2
    if name == "ramp":
        assert np.abs(body[:, 2]).max() < 0.01
        gradient = data.velocities[:, 2] / body[:, 0].clip(0.1)
        assert np.abs(gradient).max() == pytest.approx(0.1, rel=0.02)
    else:
        riding = np.abs(data.velocities[:, 2]) > 0.01
        assert np.abs(body[riding, :2]).max() < 1e-6
        assert np.abs(counted(data)[riding[5::5]]).max() < 1e-9


def test_a_lift_is_silent_and_opens_on_anchors_of_its_own():
    data = case("lift")
    upstairs, t = data.range_anchors.astype(int) > 6, data.range_stamps / 1e9
    assert np.array_equal(upstairs, data.range_antennas[:, 2] > 4)
    assert t[upstairs].min() - t[~upstairs].max() == pytest.approx(12, abs=0.2)
    places = np.array([data.anchors[name] for name in data.range_anchors])
    true = np.linalg.norm(places - data.range_antennas, axis=1)
    assert data.range_distances == pytest.approx(true)
    assert places[upstairs, 2].min() > 6.2


@pytest.mark.parametrize("mount_known", [True, False])
def test_a_mecanum_base_keeps_its_route_and_its_heading_and_counts_the_slide(mount_known):
    data = case("mecanum", mount_position=(0.3, 0.1, 0.2), mount_rpy=(0, 0, 70),
                mount_known=mount_known)
    stamps = data.series["odometry"].stamps
    true, late = steps(*data.body_at(stamps)), stamps[1:] > (ONSET + 2.1) * 1e9
    route, _ = without_faults(data).body_at(stamps)
    assert data.body_at(stamps)[0] == pytest.approx(route, abs=1e-3)
    assert np.abs(true[late, 2]).max() < 1e-6 and np.abs(true[late, 1]).sum() > 5
    assert counted(data)[:, 1] == pytest.approx(true[:, 1], abs=1e-3)


def test_a_fault_of_the_odometry_comes_on_top_of_the_manoeuvre():
    faults = fault("dead_wheels"), fault("mecanum", onset=0)
    assert np.abs(counted(case("mecanum", faults=faults, seconds=30))).max() < 1e-9


@pytest.mark.parametrize("name, size, ahead, turn", [
    ("dead_wheels", 1, 0, 0), ("turn_scale", -0.5, 1, 0.5), ("turn_scale", 0.3, 1, 1.3),
    ("wheels_swapped", 1, 1, -1), ("wheels_backwards", 1, -1, 1)])
def test_wheels_miscount_each_step_from_the_onset(name, size, ahead, turn):
    data = case(name, size)
    ours, sound = counted(data), counted(without_faults(data))
    late = data.series["odometry"].stamps[1:] >= ONSET * 1e9
    assert np.abs(sound[late, 2]).sum() > 2 and np.array_equal(ours[~late], sound[~late])
    assert ours[late] == pytest.approx(sound[late] * [ahead, ahead * turn, turn], abs=1e-5)


def test_two_odometries_take_turns_each_in_its_own_frame():
    data = case("two_odometries")
    both, first = data.series["odometry"], without_faults(data).series["odometry"]
    is_first = np.isin(both.stamps, first.stamps)
    assert np.array_equal(both.values[is_first], first.values) and (np.diff(both.stamps) > 0).all()
    second = both.values[~is_first]
    assert second[0] == pytest.approx([0, 0, 0, 0, 0, 0, 1])
    assert steps(second[:, :3], Rotation.from_quat(second[:, 3:])) == pytest.approx(
        steps(*data.body_at(first.stamps[first.stamps >= ONSET * 1e9])), abs=1e-9)
    assert len(case("two_odometries", seconds=10).series["odometry"].stamps) == 200


def test_a_moved_base_shifts_every_fix_from_a_survey_on_the_earth():
    data = case("base_moved", -2, onset=0, settings=())
    errors = fix_errors(data)
    assert np.linalg.norm(errors.mean(axis=0)) == pytest.approx(2, abs=0.05)
    assert errors.std(axis=0).max() < 0.06 and data.series["gnss"].values[:, 3].max() == 0.02
    assert data.scenario.config()["map.origin"] == ORIGIN and set(data.survey) == set(data.anchors)


def test_plain_fixes_wander_slowly_by_what_they_state():
    data = case("plain_gnss", onset=0, seconds=900, imu_rate=20, range_rate=1)
    errors, stated = fix_errors(data), data.series["gnss"].values[0, [3, 3, 4]]
    assert stated == pytest.approx([1.2, 1.2, 2.4], abs=0.01)
    assert np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx(stated, rel=0.35)
    assert np.diff(errors[:, 0]).std() < 0.2


@pytest.mark.parametrize("gradient", [0.1, -0.4])
def test_a_rangefinders_beam_ends_on_the_slope_or_gives_nothing(gradient):
    data = case("sloping_ground", gradient, onset=0)
    position, attitude = data.body_at(data.series["rangefinder"].stamps)
    lengths = data.series["rangefinder"].values
    x, _, z = (position - lengths * attitude.apply([0, 0, 1])).T
    assert np.ptp(x) > 10 and z == pytest.approx(gradient * (x - data.positions[0, 0]), abs=0.1)
    assert 0 < lengths.min() < lengths.max() < 12


def test_a_frozen_gyroscope_leaves_the_accelerometer_going():
    data = case("frozen_gyro", seconds=30)
    assert not np.ptp(data.gyro[100 * ONSET:], axis=0).any() and np.ptp(data.gyro[:, 2]) > 0
    assert np.array_equal(data.accel, without_faults(data).accel)
