"""Wheels, sites, the other sensors and the faults of the simulator agree with its truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.catalogue import CASES, SCENARIOS, drawn, named
from roslam_eqf_ros.analysis.simulation.faults import BASIC_KINDS, KINDS, fault
from roslam_eqf_ros.analysis.simulation.scenario import ORIGIN
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.factors import STREAMS
from roslam_eqf_ros.geometry import earth
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.types import Reading

EVERY_SENSOR = named("clean", seconds=8, streams=tuple(STREAMS))


def range_errors(data):
    places = np.array([data.anchors[name] for name in data.range_anchors])
    return data.range_distances - np.linalg.norm(places - data.range_antennas, axis=1)


def truth_at(data, stream):
    rows = np.searchsorted(data.imu_stamps, data.series[stream].stamps)
    return data.positions[rows], Rotation.from_quat(data.orientations[rows])


@pytest.mark.parametrize("steering", ["differential", "ackermann"])
def test_wheels_stop_reverse_and_climb_but_never_slide(steering):
    data = simulate(named("rover", 2, steering=steering, mount_known=True, stops=1, reversals=1,
                          slope=0.05, speed=0.8, size=20))
    attitude = Rotation.from_quat(data.orientations)
    forward, *across = attitude.apply(data.velocities, inverse=True).T
    turning = np.abs((attitude[:-1].inv() * attitude[1:]).as_rotvec()[:, 2]) * 100
    assert np.abs(across).max() < 0.01
    assert forward.min() < -0.3 and 0.7 < forward.max() < 1
    assert np.abs(forward[:500]).max() < 1e-9 and np.mean(np.abs(forward[1500:]) < 0.01) > 0.02
    assert 0.03 < np.abs(attitude.apply([1, 0, 0])[:, 2]).max() < 0.051
    on_the_spot = (turning > 0.2) & (np.abs(forward[1:]) < 0.02)
    assert on_the_spot.any() == (steering == "differential")


def test_an_unknown_mount_is_not_told_and_the_truth_is_then_the_imus():
    scenario = named("rover", 1, seconds=30, gyro_noise=0, gyro_bias_sigma=0, imu_scale_sigma=0)
    data = simulate(scenario)
    attitude = Rotation.from_quat(data.orientations)
    turned = (attitude[:-1].inv() * attitude[1:]).as_rotvec() * 100
    assert np.abs(turned - data.gyro[1:]).max() < 0.02
    assert np.abs(data.positions - simulate(replace(scenario, imu=False)).positions).max() > 0.1
    assert "imu.mount_rpy" not in scenario.parameters()


def test_vibration_comes_with_motion_and_differs_by_surface():
    data = simulate(named("room", vibration=20, surfaces=10))
    noise = np.diff(data.accel[:, 2], append=9.8).reshape(-1, 100).std(axis=1) / 2**0.5
    moving = np.linalg.norm(data.velocities[:, :2], axis=1).reshape(-1, 100).min(axis=1) > 0.1
    assert noise[:4] == pytest.approx(0.02, rel=0.3)
    assert noise[moving].max() > 3 * noise[moving].min() > 0.1


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_is_ordered_and_physical(name):
    data = simulate(named(name, 1, seconds=60, imu_rate=20))
    stamps = [sample.stamp for sample in data.samples()]
    assert stamps == sorted(stamps)
    assert np.abs(data.gyro).max() < 3 and np.linalg.norm(data.velocities, axis=1).max() > 0.2
    assert np.median(np.abs(range_errors(data))) < 2
    assert set(data.series) == set(data.scenario.streams)


def test_a_large_site_is_heard_a_few_anchors_at_a_time_and_its_laps_close():
    data = simulate(named("patrol", seconds=1200, imu_rate=20, stops=0))
    assert np.unique(data.range_stamps, return_counts=True)[1].max() == 6
    assert set(data.range_anchors) == set(data.anchors)
    first, last = data.positions[:8000, :2], data.positions[-2000::100, :2]
    assert np.linalg.norm(first - last[:, None], axis=2).min(axis=1).max() < 1.5


def test_radio_errors_belong_to_the_site_and_not_to_the_visit():
    scenario = named("offices", seconds=60, range_sigma=0, outliers=0, range_step=0)
    data, again = simulate(scenario), simulate(replace(scenario, visit=1))
    assert (data.range_offsets, data.range_scale) == (again.range_offsets, again.range_scale)
    assert np.array_equal(data.anchors["5"], again.anchors["5"])
    assert not np.allclose(data.positions, again.positions)
    errors = range_errors(data)
    assert (data.range_distances - errors).max() < 16
    assert 0.15 < np.median(errors) < 0.8  # the walls
    room = simulate(replace(scenario, site="room", range_offset_sigma=0, range_scale_sigma=0))
    multipath = range_errors(room)[room.range_anchors == "1"]
    assert np.ptp(multipath[:40]) < 1e-9 and 0.02 < multipath.std() < 0.1


def test_the_other_sensors_measure_the_truth():
    data = simulate(replace(EVERY_SENSOR, seconds=60, odometry_3d=True, odometry_scale_sigma=0))
    values = {name: series.values for name, series in data.series.items()}
    assert np.std(values["height"][:, 0] - truth_at(data, "height")[0][:, 2]) < 0.35
    position, attitude = truth_at(data, "rangefinder")
    assert values["rangefinder"][:, 0] * attitude.apply([0, 0, 1])[:, 2] == pytest.approx(
        position[:, 2], abs=0.1)
    assert np.array([earth.to_local(ORIGIN, fix[:3]) for fix in values["gnss"]]) == pytest.approx(
        truth_at(data, "gnss")[0], abs=0.2)
    position, attitude = truth_at(data, "odometry")
    assert values["odometry"][:, :3] == pytest.approx(
        attitude[0].inv().apply(position - position[0]), abs=0.2)
    assert values["anchor_ranges"][:, 0] == pytest.approx(
        [np.linalg.norm(data.anchors[one] - data.anchors[other])
         for one, other in data.series["anchor_ranges"].ids], abs=0.4)


def test_wheel_odometry_follows_the_axle():
    data = simulate(named("rover", 3, seconds=60, mount_known=True, odometry_scale_sigma=0,
                          slope=0))
    position, attitude = truth_at(data, "odometry")
    assert data.series["odometry"].values[:, :3] == pytest.approx(
        attitude[0].inv().apply(position - position[0]), abs=0.5)


@pytest.mark.parametrize("name", KINDS)
def test_a_fault_changes_the_data_from_its_onset_only(name):
    scenario = named(name, imu_rate=20, seconds=30, faults=(fault(name, onset=15),))
    clean, spoilt = simulate(replace(scenario, faults=())), simulate(scenario)
    before, after = list(clean.samples()), list(spoilt.samples())
    assert [sample.stamp for sample in after] == sorted(sample.stamp for sample in after)
    assert before != after or spoilt.survey
    if not KINDS[name].detour and name != "z_down_imu":
        assert [s for s in before if s.stamp < 14.9e9] == [s for s in after if s.stamp < 14.9e9]


def test_faults_have_their_size_and_combine():
    data = simulate(named("clean", range_sigma=0, faults=(
        fault("blocked", size=0.7, anchor="4", onset=20, length=10, every=50),
        fault("antenna_delay", size=-0.2))))
    t = data.range_stamps / 1e9
    blocked = (data.range_anchors == "4") & (t % 50 >= 20) & (t % 50 < 30)
    assert range_errors(data) == pytest.approx(0.7 * blocked - 0.2)


def test_new_anchors_are_measured_where_the_truth_has_them():
    for name, count in (("next_room", 12), ("passing_anchor", 7)):
        data = simulate(named(name, range_sigma=0))
        assert len(set(data.range_anchors)) == count
        assert range_errors(data) == pytest.approx(0, abs=1e-9)


def test_manoeuvres_go_beyond_the_sensors_range():
    assert np.abs(simulate(CASES["gyro_clips"]).gyro).max() == np.radians(250)
    landed = simulate(CASES["hard_landing"])
    assert landed.accel.max() == 2 * 9.81
    assert landed.positions[-1, 2] == pytest.approx(0.1)


def test_drawn_flights_repeat_and_vary():
    assert drawn(5) == drawn(5)
    assert {one.kind for seed in range(600) for one in drawn(seed).faults} == set(BASIC_KINDS)
    for seed in range(8):
        assert np.isfinite(simulate(drawn(seed)).range_distances).all()


def test_the_basic_campaign_keeps_its_runs():
    assert [(one.kind, round(one.size, 3), round(one.onset, 1)) for one in drawn(1015).faults] == [
        ("blackout", 0.679, 16.4), ("bias_step", -0.118, 35.3)]


def test_the_full_campaign_draws_every_kind_where_it_can_be_simulated():
    runs = [drawn(seed, "all") for seed in range(1500)]
    faults = [one for run in runs for one in run.faults]
    assert {one.kind for one in faults} == set(KINDS)
    assert {np.sign(one.size) for one in faults if one.kind == "lift"} == {-1, 1}
    assert {one.onset > 0 for one in faults if one.kind == "dead_wheels"} == {False, True}
    assert max(sum(KINDS[one.kind].on_wheels for one in run.faults) for run in runs) == 1
    assert not any(one.kind == "frozen_gyro" for run in runs if not run.imu for one in run.faults)
    for run in runs[:12]:
        assert np.isfinite(simulate(replace(run, imu_rate=20)).range_distances).all()
    with pytest.raises(ValueError, match="kinds must be one of basic, all"):
        drawn(1, "new")


def test_a_folder_holds_every_stream(tmp_path):
    data = simulate(EVERY_SENSOR)
    data.write(tmp_path)
    read, made = (sorted(sample for sample in samples if isinstance(sample, Reading))
                  for samples in (open_recording(tmp_path, Config()).samples(), data.samples()))
    assert {reading.stream for reading in read} == set(STREAMS)
    for ours, theirs in zip(read, made, strict=True):
        assert ours == theirs._replace(values=pytest.approx(theirs.values, abs=1e-8))


def test_simulate_takes_faults_and_says_how_to_run(tmp_path, capsys):
    assert main(["simulate", "clean", "--out", str(tmp_path), "--seconds", "2",
                 "--fault", "survey_typo,size=-4,anchor=3"]) == 0
    assert f"--config default -p map.load_from:={tmp_path}/survey.csv" in capsys.readouterr().out
    survey, true = (np.loadtxt(tmp_path / name, delimiter=",", skiprows=1, usecols=1)
                    for name in ("survey.csv", "anchors.csv"))
    assert survey - true == pytest.approx([0, 0, -4, 0, 0, 0], abs=1e-5)


@pytest.mark.parametrize("flags, cause", [
    (["moon"], "scenario must be one of"), (["--fault", "rust"], "must be one of blocked"),
    (["--fault", "wall,depth=1"], "not 'depth'"), (["--fault", "wall,size=big"], "a number"),
    (["--fault", "wall,size=nan"], "finite size"), (["--fault", "wall,anchor=99"], "anchor 99"),
    (["--fault", "lift"], "needs a wheeled vehicle"),
    (["--fault", "table"], "with rangefinder"), (["room", "--fault", "next_room"], "wheels"),
    (["--fault", "bursts,size=-1"], "above 0"), (["room", "--anchors", "5"], "has its own"),
    (["room", "--pattern", "orbit"], "has a route")])
def test_simulate_names_what_it_cannot_do(tmp_path, capsys, flags, cause):
    assert main(["simulate", "--out", str(tmp_path / "out"), "--seconds", "2", *flags]) == 1
    assert cause in capsys.readouterr().err


def test_a_seed_keeps_its_samples():
    data = simulate(Scenario(seconds=5, seed=3))
    assert [data.accel[-1, 0], data.range_distances[-1]] == pytest.approx(
        [-0.02646957, 30.87627151])
