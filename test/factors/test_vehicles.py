"""Each sensor through the whole estimator, on the vehicle that it is for."""

import numpy as np
import pytest
from flights import Run, S, flight

from roslam_eqf_ros import Config, Estimator, Landmark
from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.geometry import earth
from roslam_eqf_ros.io.replay import feed
from roslam_eqf_ros.types import Reading


def assert_good(result, path=0.25, map_error=0.35):
    assert result.status.converged and result.lies <= 2, str(result)
    assert result.last40 < path and result.map < map_error, str(result)


def test_a_rover_needs_only_its_imu_and_ranges():
    assert_good(trial(named("room", 0, seconds=100, streams=(), faults=())))


def test_an_imu_that_is_turned_on_the_body_is_found():
    scenario = named("room", 0, seconds=100, mount_rpy=(0, 0, 90), mount_known=False, streams=(),
                     faults=())
    result = trial(scenario)
    assert_good(result)
    assert result.status.cures["imu.mount_rpy"] == pytest.approx([0, 0, 90], abs=10)


def test_odometry_as_an_aid_survives_spin_a_jump_and_silence():
    faults = (fault("wheel_spin", onset=62), fault("odometry_jump", onset=70),
              fault("odometry_silence", onset=80, length=10))
    result = trial(named("room", 0, seconds=100, faults=faults))
    assert_good(result)
    status = result.status
    assert status.dropped["odometry_outlier"] and status.dropped["odometry_invalid"] == 1
    assert status.used["odometry"] > 1000 and result.trusted == 1


def test_wheels_drive_the_estimate_with_three_anchors_and_no_imu():
    result = trial(
        named(
            "rover",
            1,
            seconds=100,
            imu=False,
            anchors=3,
            slope=0,
            mount_rpy=(0, 0, 0),
            anchor_heights=(2, 2.6),
            mount_position=(0, 0, 0),
            streams=("odometry",),
        )
    )
    assert_good(result, 0.35, 0.5)
    assert result.status.used["imu"] == 0


def test_a_barometer_and_ranges_between_anchors_settle_a_small_flight():
    assert_good(trial(named("takeoff", 0)), map_error=0.4)
    assert not trial(named("takeoff", 0, seconds=35, streams=())).status.converged


def test_a_rangefinder_survives_a_table():
    result = trial(named("table", 0))
    assert_good(result)
    assert result.status.dropped["rangefinder_outlier"] and result.pose < 0.15


def on_earth(result, truth):
    """The mean error of the map, with no alignment."""
    origin = named("level").config()["map.origin"]
    return np.mean(
        [
            np.linalg.norm(
                earth.to_local(origin, earth.to_geodetic(mark.origin, mark.position))
                - truth.anchors[mark.anchor]
            )
            for mark in result.landmarks
        ]
    )


def test_gnss_puts_the_map_on_the_earth_and_a_later_flight_stays_there():
    scenario = named(
        "level", 0, seconds=110, faults=(fault("gnss_jump", onset=45), fault("gnss_loss"))
    )
    truth, first = simulate(scenario).truth, trial(scenario)
    assert_good(first)
    assert on_earth(first, truth) < 0.3
    later = named("level", 0, visit=1, seconds=40, streams=("height",), faults=())
    second = trial(later, {"map.origin": [47.001, 8.0, 400.0]}, first.landmarks)
    assert second.status.converged and on_earth(second, truth) < 0.3


@pytest.mark.parametrize("wait", [25, 95])
def test_a_late_fix_moves_the_whole_map(wait):
    scenario = named(
        "level", 0, seconds=wait + 35, faults=(fault("gnss_loss", onset=0, length=wait),)
    )
    result = trial(scenario)
    assert on_earth(result, simulate(scenario).truth) < 0.4 and result.status.converged


def test_a_fix_is_gated_by_its_own_deviation_however_little_it_weighs():
    jump = fault("gnss_jump", onset=50, length=3, size=0.45)
    status = trial(named("level", 0, seconds=55, faults=(jump,))).status
    assert status.converged and status.dropped["gnss_outlier"] >= 10


def test_a_slow_barometer_that_steps_is_taken_back_after_a_second():
    truth = simulate(named("level", 0, seconds=62, streams=("height",), faults=()))
    estimator, heights = Estimator(truth.scenario.config()), {}
    for sample in truth.samples():
        if not isinstance(sample, Reading):
            feed([sample], estimator)
        elif heights.setdefault(sample.stamp // S, sample) is sample:  # one in each second
            estimator.add("height", sample.stamp, [sample.values[0] + 5 * (sample.stamp > 50 * S)])
    assert 1 <= estimator.status().dropped["height_outlier"] <= 3


def test_fixes_in_a_map_that_is_not_on_the_earth_do_not_count_as_used():
    scenario = named("level", 0, seconds=5, faults=(), settings=())
    survey = [Landmark(name, place, 0.01 * np.eye(3), "settled")
              for name, place in simulate(scenario).truth.anchors.items()]
    status = trial(scenario, known_map=survey).status
    assert status.dropped["gnss_unused"] and not status.used["gnss"]


def test_there_is_no_origin_until_the_axes_are_east_north_up():
    run = Run(flight(seconds=2), map__origin=[47, 8, 450]).feed(flight(seconds=2).samples())
    assert run.estimator.origin is None


def test_bad_readings_are_counted_and_a_wrong_call_is_refused():
    estimator = Estimator(Config())
    estimator.add("height", 1, [np.nan])
    estimator.add("gnss", 1, [0, 0, 0, 1, 1])
    estimator.add("odometry", 1, [0] * 7)
    estimator.add("rangefinder", 1, [-1])
    estimator.add("anchor_ranges", 1, [3], ["a", "a"])
    assert estimator.status().dropped == {
        f"{name}_invalid": 1
        for name in ("height", "gnss", "odometry", "rangefinder", "anchor_ranges")
    }
    with pytest.raises(ValueError, match="unknown stream"):
        estimator.add("sonar", 1, [1])
    with pytest.raises(ValueError, match="takes the values"):
        estimator.add("gnss", 1, [1])
