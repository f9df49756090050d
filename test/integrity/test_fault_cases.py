"""Each kind of fault in the simulator's catalogue: it works, or it says why not, and never lies."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import drawn, named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.replay import replay

# The largest RMSE while trusted, and the least share of the time.
WORKS = {
    "clean": (0.25, 0.8), "blocked": (0.3, 0.8), "wall": (0.3, 0.8), "antenna_delay": (0.25, 0.8),
    "scale": (0.3, 0.8), "latency": (0.3, 0.8), "smoothed": (0.5, 0.8), "next_room": (0.3, 0.5),
    "passing_anchor": (0.25, 0.8), "bias_step": (0.3, 0.8), "vibration": (0.25, 0.8),
    "gyro_clips": (0.3, 0.5), "hard_landing": (0.3, 0.5), "z_down_imu": (0.25, 0.8),
    "survey_typo": (0.25, 0.8),
}
SAYS = {
    "blocked": ("anchor_blocked", "it is blocked"), "bursts": ("range_bursts", "in bursts"),
    "shared_id": ("anchor_id_shared", "share the id"), "bias_step": ("motion_mismatch", "bias"),
    "gyro_clips": ("imu_clipped", "gyroscope clipped"), "frozen_imu": ("imu_frozen", "frozen"),
    "hard_landing": ("imu_clipped", "accelerometer clipped"),
    "accel_in_g": ("accel_units", "imu.accel_scale"),
    "yaw_reversed": ("imu_axis_reversed", "z axis is reversed"),
    "z_down_imu": ("imu_upside_down", "negated accelerometer"),
    "mirrored_survey": ("map_mirrored", "mirrored"),
    "survey_typo": ("anchor_moved", "not where the map has it"),
}
SHORT = {"accel_in_g", "yaw_reversed", "mirrored_survey", "shared_id", "z_down_imu", "bursts"}


@cache
def outcome(name):
    return trial(named(name, 1, **({"seconds": 45} if name in SHORT else {})))


@pytest.mark.parametrize("name", sorted(WORKS | SAYS))
def test_case(name):
    result = outcome(name)
    status = result.status
    assert result.lies <= 2, str(result)
    if name in WORKS:
        pose, trusted = WORKS[name]
        assert status.converged and result.trusted >= trusted, str(result)
        assert result.pose <= pose and result.sigma <= 0.6, str(result)
    if name in SAYS:
        kind, words = SAYS[name]
        assert words in status.notices[kind]
    if name == "clean":
        assert not status.events and not status.cures and max(status.bounds) < 2
    if name in ("accel_in_g", "yaw_reversed", "mirrored_survey", "frozen_imu"):
        assert status.state in ("searching", "lost") and status.reason == status.notices[kind]
        assert status.bounds is None


@pytest.mark.parametrize("name", ["accel_in_g", "yaw_reversed"])
def test_the_cure_that_is_named_works(name):
    cured = trial(named(name, 1, seconds=45), outcome(name).status.cures)
    assert cured.status.converged and cured.map < 0.25


def test_a_blocked_anchor_keeps_its_place_and_is_taken_back():
    def anchor(seconds):
        scenario = named(
            "blocked", 0, seconds=seconds, faults=(fault("blocked", onset=40, length=15),)
        )
        return {mark.anchor: mark for mark in trial(scenario).landmarks}[fault("blocked").anchor]

    during, after = anchor(52), anchor(60)
    assert "blocked" in during.fault and during.state == "unsettled" and during.mapped
    assert not after.fault and after.state == "settled" and after.rejected > 100
    assert np.linalg.norm(after.position - during.position) < 0.15


def test_the_covariance_covers_a_fault_that_creeps_in():
    creeping = fault("blocked", onset=40, size=0.35, ramp=30)
    assert trial(named("blocked", 0, faults=(creeping,))).lies <= 2


def test_a_faulty_source_of_odometry_is_bridged_when_it_drives():
    result = trial(named("lidar", 0, seconds=80, faults=(fault("odometry_jump", onset=60),)))
    assert result.status.converged and not result.lies and result.rmse(60, 80) < 0.3
    assert result.status.events["odometry_bridged"] == 1


def test_a_reversed_yaw_rate_is_not_trusted_while_it_passes_for_a_bias():
    result = trial(named("yaw_reversed", 1000, seconds=35))
    assert not result.lies and result.status.cures == {"imu.gyro_signs": [1, 1, -1]}


def test_anchors_that_the_first_turn_refutes_are_not_mapped():
    result = trial(replace(drawn(1083), seconds=45))
    assert result.first < 45 and not result.lies and result.map < 0.3, str(result)


def test_a_map_that_needs_a_faulty_radio_is_trusted_only_once_it_is_found_again():
    flight, said = simulate(named("latency", 1, seconds=45)), []
    estimator = Estimator(flight.scenario.config(),
                          on_odometry=lambda _: said.append(estimator.status()))
    replay(flight.samples(), estimator)
    assert {status.state for status in said if "to confirm it" in status.reason} == {"searching"}
    assert said[-1].converged


def test_a_step_in_a_bias_that_is_noticed_late_does_not_bend_the_map():
    result = trial(drawn(1185))
    assert result.status.events["motion_mismatch"] and result.pose < 0.35, str(result)


@pytest.mark.parametrize("seed", [5054, 6177])
def test_the_window_is_cut_where_a_bias_stepped_and_not_where_that_was_noticed(seed):
    result = trial(replace(drawn(seed), seconds=60))
    assert result.status.converged and not result.lies and result.map < 0.35, str(result)


def test_a_first_map_is_not_trusted_across_a_step_in_a_bias():
    result = trial(replace(drawn(6313), seconds=75))
    assert result.status.events["motion_mismatch"] and not result.lies, str(result)


def test_a_rover_whose_gyroscope_turns_against_its_wheels_is_not_trusted():
    result = trial(named("room", 1, seconds=80, faults=(fault("yaw_reversed"),)))
    assert result.first > 80 and "turn opposite ways" in result.status.reason, str(result)
