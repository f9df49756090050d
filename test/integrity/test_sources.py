"""Any sensor or assumption can be the wrong one: it is left out, named, and taken back."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from flights import Run, during, flight, is_imu, is_range, settled

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.audit import Judge, audit, trial
from roslam_eqf_ros.analysis.simulation.catalogue import drawn, named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.replay import replay

IN_SURVEY = {"surveyed": True, "seconds": 60}
# By case: its scenario, and the fault and the words that it must be named by.
WORKS = {
    "platform": (IN_SURVEY | {"faults": (fault("platform", onset=30),)},
                 "ground_contact_left_out", "as in a lift"),
    "mecanum": (IN_SURVEY | {"seconds": 80, "faults": (fault("mecanum", onset=30),)},
                "no_slip_left_out", "slides sideways"),
    "dead_wheels": (IN_SURVEY, "odometry_left_out", "stands still"),
    "turn_scale": (IN_SURVEY, "odometry_turn_scale", "track width"),
    "wheels_backwards": (IN_SURVEY, "imu_turned", "counts forward as back"),
    "base_moved": ({"seconds": 60}, "gnss_left_out", "base station"),
}
SAYS = {
    "wheels_swapped": ({"seconds": 60}, "map_mirrored", "turns are reversed"),
    "two_odometries": ({"seconds": 30}, "odometry_two_sources", "two nodes"),
}


@cache
def outcome(name):
    return trial(named(name, 1, **(WORKS | SAYS)[name][0]))


@pytest.mark.parametrize("name", WORKS)
def test_it_works_without_the_wrong_source_and_names_it(name):
    result, (_, key, words) = outcome(name), WORKS[name]
    assert result.status.converged and result.lies <= 2, str(result)
    assert result.trusted > 0.8 and result.pose < 0.35, str(result)
    assert words in result.status.notices[key]
    if name == "base_moved":
        offset = np.linalg.norm(result.status.calibration["gnss_offset"])
        assert offset == pytest.approx(fault(name).size, abs=0.3)
    if name == "wheels_backwards":  # either cure could be the wrong one
        assert not result.status.cures


@pytest.mark.parametrize("name", SAYS)
def test_it_withholds_trust_and_says_why(name):
    result, (_, key, words) = outcome(name), SAYS[name]
    assert result.status.state in ("searching", "lost") and result.lies <= 2, str(result)
    assert words in result.status.notices[key] == result.status.reason


def test_a_closed_lift_leads_to_a_second_floor_of_the_same_map():
    data = simulate(named("lift", 1, seconds=130, faults=(fault("lift", onset=55),)))
    estimator = Estimator(data.scenario.config(), keep_history=True)
    replay(data.samples(), estimator)
    status, storey = estimator.status(), fault("lift").size
    assert status.state in ("tracking", "converged") and "level_left_out" in status.events
    assert status.calibration["floor"][0] == pytest.approx(storey, abs=0.5)
    ground = data.truth.positions[0, 2]
    for marks in (estimator.landmarks(), estimator.smooth().landmarks):
        errors = [mark.position[2] + ground - data.truth.anchors[mark.anchor][2] for mark in marks]
        assert len(errors) == 12 and np.abs(errors).max() < 1


def test_sloping_ground_does_not_tilt_the_map():
    result = trial(named("sloping_ground", 1, seconds=60))
    slope = np.linalg.norm(result.status.calibration["ground_slope"])
    assert slope == pytest.approx(fault("sloping_ground").size, abs=0.02)
    assert result.status.converged and result.lies <= 2 and result.pose < 0.35, str(result)


def test_sound_sources_are_not_left_out_and_one_that_recovers_is_taken_back():
    scenario = named("dead_wheels", 2, surveyed=True, seconds=70,
                     faults=(fault("dead_wheels", onset=30, length=10),))
    data, statuses = simulate(scenario), []
    run = Run(data)
    run.estimator = Estimator(scenario.config(), data.known_map)
    for start, end in ((0, 30), (30, 50), (50, 70)):
        statuses.append(run.feed(s for s in data.samples() if during(s, start, end)).status)
    before, after, last = statuses
    assert before.converged and not before.events
    assert set(after.events) == {"odometry_left_out"} and last.events == after.events
    refused = [status.dropped.get("odometry_outlier", 0) for status in statuses]
    assert refused[2] - refused[1] < 0.1 * (refused[1] - refused[0])


@pytest.mark.parametrize(("value", "is_frozen"), [(None, True), (0.0, False)])
def test_one_frozen_axis_is_named_but_a_dead_band_is_not(value, is_frozen):
    run, samples = settled()
    first = next(filter(is_imu, samples))
    held = first.gyro[1] if value is None else value
    run.feed(s._replace(gyro=(s.gyro[0], held, s.gyro[2])) if is_imu(s) else s
             for s in samples if s.stamp < first.stamp + 1.5e9)
    assert ("(gyroscope y)" in run.status.notices.get("imu_frozen", "")) == is_frozen
    assert run.status.state == "lost" or not is_frozen


def test_an_anchor_that_only_flickered_like_two_is_mapped_after_all():
    data, echo = flight(seconds=70), iter([2.0, 0.0] * 1000)
    samples = [s._replace(distance=s.distance + next(echo))
               if is_range(s, "3") and during(s, 0, 9) else s for s in data.samples()]
    result = audit(samples, Run(data).config, Judge(data.truth))
    assert "anchor_id_shared" in result.status.events
    assert {mark.state for mark in result.landmarks} == {"settled"} and result.map < 0.3


def audited(tool, case, seed, folder, presets):
    subprocess.run([sys.executable, tool, case, str(seed), folder], check=True, capture_output=True)
    recording = open_recording(folder, load_config(presets))
    return audit(recording.samples(), recording.config, Judge(read_truth(folder)))


@pytest.mark.parametrize(("case", "seed"), [("platform", 702), ("platform", 706), ("carried", 731)])
def test_the_ground_is_taken_back_when_the_rover_is_on_it_again(shared, tmp_path, case, seed):
    """Too soon or too late, and the height drifts through the plane of the anchors."""
    result = audited(shared / "tools" / "make_motion.py", case, seed, tmp_path, ["wheeled"])
    assert result.lies <= 2 and result.pose < 0.45, str(result)


def test_dead_wheels_that_agreed_for_a_slow_moment_are_the_first_suspect(shared, tmp_path):
    tool = shared / "tools" / "make_motion.py"
    result = audited(tool, "dead_wheels_first", 807, tmp_path, ["wheeled"])
    assert result.lies <= 2 and result.trusted > 0.9, str(result)


def test_a_search_in_the_wrong_basin_is_not_blamed_on_the_wiring(shared, tmp_path):
    result = audited(shared / "tools" / "make_fault.py", "vibration", 746, tmp_path, ["default"])
    assert result.status.converged and not result.status.cures, str(result)


@pytest.mark.parametrize("samples_early", range(10))
def test_a_frozen_gyroscope_is_named_wherever_in_a_step_it_froze(samples_early):
    run, samples = settled()
    first = [sample for sample in samples if is_imu(sample)][20 - samples_early]
    run.feed(s._replace(gyro=first.gyro) if is_imu(s) and s.stamp > first.stamp else s
             for s in samples if s.stamp < first.stamp + 1.5e9)
    assert "(gyroscope x, y, z)" in run.status.notices["imu_frozen"]


def test_a_lift_before_the_first_trust_does_not_bend_the_new_floor():
    result = trial(drawn(8033, "all"))
    assert result.status.converged and result.lies <= 2 and result.pose < 0.45, str(result)


def test_a_multirotor_is_not_taken_for_its_mirror_image_flown_upside_down():
    result = trial(named("harsh", 9019, seconds=50))
    assert result.status.state in ("tracking", "converged") and not result.status.cures, str(result)


def test_exchanged_wheels_are_not_trusted_until_the_rover_has_driven_on_from_a_turn():
    result = trial(named("wheels_swapped", 0, seconds=40))
    assert result.lies == 0 and "map_mirrored" in result.status.events, str(result)


@pytest.mark.parametrize(("place", "size"), [("clean", 0.7), ("antenna_delay", -0.35)])
def test_a_step_in_all_ranges_moves_neither_the_pose_nor_the_map(place, size):
    step = fault("antenna_delay", size=size, onset=50)
    result = trial(named(place, 1, seconds=80, faults=(step,)))
    assert set(result.status.events) == {"range_offset_stepped"}
    assert result.status.calibration["range_offset"][0] == pytest.approx(size, abs=0.15)
    assert result.lies == 0 and result.trusted > 0.95 and result.map < 0.15, str(result)


def test_ranges_that_grow_together_slowly_are_no_step():
    creep = fault("antenna_delay", size=-1.5, onset=40, ramp=10)
    result = trial(named("antenna_delay", 1, seconds=50, faults=(creep,)))
    assert result.status.events and "range_offset_stepped" not in result.status.events


def test_a_search_that_begins_at_rest_does_not_replace_the_heading():
    """This landing clips the IMU unnoticed, and the fault that follows ends the window."""
    result = trial(drawn(1039, "all"))
    assert result.trusted > 0.9 and result.lies <= 2, str(result)


def test_a_search_with_no_heading_still_corrects_a_wrong_position():
    """After a landing like the one above, the filter is left 1.6 m below the ground."""
    result = trial(drawn(1058, "all"))
    assert result.status.state == "position_only" and result.lies <= 4, str(result)
