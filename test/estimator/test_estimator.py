"""The cold start, saved maps, and how honest the output is."""

import multiprocessing
import os
import signal
import time

import numpy as np
import pytest
from flights import Run, S, during, flight, is_imu, is_range, settled
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Config, ConfigError, Estimator, Landmark
from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.estimator.runner import ProcessRunner
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.replay import replay


@pytest.mark.parametrize("scenario", [
    {},
    {"rest": 0, "imu_rate": 20, "accel_scale_error": 0.03, "staggered": True},
    {"mount_rpy": (180, 30, -70), "mount_position": (0.2, -0.1, 0.1), "range_offset_sigma": 0.08,
     "lever_arms": ((0.3, 0, 0), (-0.3, 0.2, 0.1)), "gyro_bias_sigma": 0.04},
    {"vehicle": "ground", "size": 25},
], ids=["plain", "moving-slow-imu", "mounted-two-tags", "ground"])
def test_a_cold_start_finds_the_map(scenario):
    Run(flight(**scenario)).feed(flight(**scenario).samples()).assert_accurate()


def test_the_paper_s_filter_is_right_given_the_bearings():
    truth = flight()
    back = Rotation.from_quat(truth.orientations[0]).inv()
    yaw = Rotation.from_euler("z", -back.inv().as_euler("ZYX")[0])
    hints = [Landmark(name, yaw.apply(place - truth.positions[0]), state="unsettled")
             for name, place in truth.anchors.items()]
    run = Run(truth, hints, search__enabled=False, start__polar_variance=0.001,
              range__offset_sigma=0, range__offset_spread=0)
    assert run.feed(truth.samples()).score().last40 < 0.15


@pytest.mark.parametrize(("scenario", "advice"), [
    ({"rest": 40}, "no motion yet"),
    ({"rest": 40, "accel_noise": 0.1}, "no motion yet"),
    ({"vehicle": "ground", "size": 20}, "no vertical motion yet"),
    ({"pattern": "line", "rest": 0}, "one line"),
    ({"anchors": 2}, "only 2 anchors"),
])
def test_an_unsettled_map_says_why_and_covers_its_error(scenario, advice):
    truth = flight(seconds=30, **scenario)
    run = Run(truth, motion__height_sigma=0, map__anchor_side="any").feed(truth.samples())
    assert run.status.state == "searching" and advice in run.status.reason
    yaw = Rotation.from_euler("z", -Rotation.from_quat(truth.orientations[0]).as_euler("ZYX")[0])
    pairs = [
        (mark.position, truth.anchors[name], mark.covariance)
        for name, mark in run.landmarks.items()
    ]
    pairs += [(row.position, truth.positions[np.searchsorted(truth.imu_stamps, row.stamp)],
               row.pose_covariance[:3, :3]) for row in run.rows[25::25]]
    for ours, true, covariance in pairs:
        error = ours - yaw.apply(true - truth.positions[0])
        assert error @ np.linalg.solve(covariance, error) < 16


def test_real_recordings_converge_only_where_the_map_is_good(shared):
    def outcome(name):
        config, rows = Config(), []
        estimator = Estimator(config, on_odometry=rows.append)
        replay(open_recording(shared / "data" / name, config).samples(), estimator)
        truth = read_truth(shared / "data" / name)
        return estimator.status(), score(
            np.array([(row.stamp / S, *row.position) for row in rows]),
            np.column_stack([truth.stamps / S, truth.positions]),
            {mark.anchor: mark.position for mark in estimator.landmarks()}, truth.anchors)

    status, errors = outcome("isas_walk1")
    assert status.converged and errors.last40 < 0.35 and errors.map < 0.45
    assert outcome("ntu_example")[0].converged_at is None  # planar, so mirror-ambiguous
    # Its drift between searches must not pass for obstructions.
    assert outcome("crazyflie_sine_xyz_fast")[1].last40 < 0.35


def test_a_long_wait_costs_no_reseed():
    truth = flight(seconds=60, rest=60)
    run = Run(truth).feed(truth.samples())
    assert run.status.reseeds == 0
    assert np.abs(run.rows[-1].position).max() < 0.3
    assert {mark.state for mark in run.landmarks.values()} == {"unknown_bearing"}


def test_the_search_goes_idle_once_settled():
    run, samples = settled()
    reseeds = run.status.reseeds
    assert run.feed(samples).status.reseeds == reseeds


def test_output_is_causal():
    samples = list(flight().samples())[:2500]
    early, late = (Run(flight()).feed(part).rows for part in (samples[:1800], samples))
    assert [row[:3] for row in early] == [row[:3] for row in late[: len(early)]]


def test_output_can_be_held_until_converged_and_while_lost():
    run = Run(flight(), output__hold_until_converged=True)
    run.feed(
        s for s in flight().samples() if s.stamp < 80 * S and not (is_imu(s) and during(s, 60, 65))
    )
    times = np.array([row.stamp / S for row in run.rows])
    assert times[0] == pytest.approx(run.status.converged_at, abs=0.1)
    assert times[times > 60][0] > 66 and times[-1] > 79


def test_a_saved_map_localises_from_an_unknown_pose():
    first, samples = settled()
    saved = first.feed(s for s in samples if s.stamp < 80 * S).estimator.landmarks()
    second = Run(flight(), saved).feed(s for s in flight().samples() if during(s, 60, 80))
    assert second.status.converged
    theirs = {row.stamp // 10**8: row.position for row in first.rows if row.stamp % 10**8 < 2e7}
    gaps = [np.subtract(row.position, theirs[row.stamp // 10**8]) for row in second.rows
            if row.stamp > 70 * S and row.stamp % 10**8 < 2e7]
    assert np.sqrt(np.square(gaps).sum(1).mean()) < 0.3


@pytest.mark.parametrize("surveyed", ["12345678", "146", "15"])
def test_surveyed_anchors_fix_the_frame(surveyed):
    truth = flight(seconds=60)
    run = Run(truth, [Landmark(name, truth.anchors[name]) for name in surveyed])
    run.feed(truth.samples()).assert_accurate()
    assert np.linalg.norm(run.rows[-1].position - truth.positions[-1]) < 0.4
    for name, mark in run.landmarks.items():
        assert np.linalg.norm(mark.position - truth.anchors[name]) < 0.5


def test_a_survey_in_utm_works_like_a_local_one():
    truth, utm = flight(seconds=20), np.array([690_000.0, 6_090_000.0, 570.0])
    survey = [Landmark(name, place + utm) for name, place in truth.anchors.items()]
    run = Run(truth, survey, keep_history=True).feed(truth.samples())
    assert run.status.converged
    for position in run.rows[-1].position, run.estimator.smooth().positions[-1]:
        assert np.linalg.norm(position - utm - truth.positions[-1]) < 1
    assert np.linalg.norm(run.landmarks["1"].position - survey[0].position) < 0.1


def test_a_wrong_row_in_a_survey_is_found_and_a_wrong_survey_never_converges():
    truth = flight(seconds=60)
    survey = [Landmark(name, place + 5 * (name == "3")) for name, place in truth.anchors.items()]
    run = Run(truth, survey).feed(truth.samples())
    assert "'3'" in run.status.notices["anchor_moved"] and run.score().map < 0.35
    places = list(truth.anchors.values())
    shuffled = [Landmark(name, places[3 * index % 8]) for index, name in enumerate(truth.anchors)]
    run = Run(truth, shuffled).feed(s for s in truth.samples() if s.stamp < 20 * S)
    assert run.status.state == "lost" and run.status.converged_at is None
    for mark in shuffled:  # so that saving it loses nothing
        assert run.landmarks[mark.anchor].position == pytest.approx(mark.position)


def test_a_blackout_is_owned_up_to_and_recovered_from():
    run, samples = settled()
    run.feed(s for s in samples if not (is_range(s) and during(s, 52, 72))).assert_sound()
    assert "lost" in run.states_between(65, 72) and run.states_between(76, 100) == {"converged"}
    assert run.errors(76, 100)[0].max() < 0.6 and run.score().map < 0.35


@pytest.mark.parametrize("piece", [600, 70])
def test_smoothing_beats_the_causal_path(piece, monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.mapping.smoothing.SUBMAP_KEYFRAMES", piece)
    truth = flight(seconds=60, mount_rpy=(0, 0, 90), mount_position=(0.5, 0, 0))
    run = Run(truth, keep_history=True).feed(truth.samples())
    smoothed = run.estimator.smooth()
    rows = [run.rows[0]._replace(stamp=stamp, position=position)
            for stamp, position in zip(smoothed.stamps, smoothed.positions, strict=True)]
    assert truth.score(rows, smoothed.landmarks).whole < min(0.15, run.score().whole / 2)


def test_only_live_parameters_can_be_retuned():
    run = Run(flight())
    run.estimator.retune(run.config.replace({"range.sigma": 0.4}))
    with pytest.raises(ConfigError, match="filter"):
        run.estimator.retune(run.config.replace({"filter": "ekf"}))


def in_background(on_first_search):
    """The standard flight with a search process, as if the data came slowly."""
    run, runner = Run(flight()), ProcessRunner
    answer, searches = runner.ready, []

    def ready(self, waited):
        if not searches:
            searches.append(on_first_search(multiprocessing.active_children()[-1]))
        while searches != ["hung"] and not answer(self, waited):
            time.sleep(0.01)
        return answer(self, waited)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runner, "ready", ready)
        patch.setattr("roslam_eqf_ros.estimator.schedule.DEADLINE", 5.0)
        run.estimator = Estimator(run.config, on_odometry=run.record, background=True)
        for sample in flight().samples():
            run.feed([sample])
            if searches == ["hung"] and "search_hung" in run.status.events:
                searches.append("ended")
    run.assert_accurate()
    assert not multiprocessing.active_children()
    return run.status.events


def test_the_background_search_outlives_its_process():
    assert in_background(lambda child: child.kill())["search_died"] == 1


def test_a_search_that_hangs_is_ended():
    assert (
        in_background(lambda child: os.kill(child.pid, signal.SIGSTOP) or "hung")["search_hung"]
        == 1
    )


def test_the_eqf_is_what_runs():
    """Its chart makes an unknown bearing an angle, so the width across it grows with the range."""
    truth, rough = flight(seconds=1, rest=1), {}
    for kind in ("eqf", "ekf"):
        run = Run(truth, filter=kind, search__enabled=False).feed(truth.samples())
        rough[kind] = run.landmarks["1"].covariance - run.landmarks["1"].covariance[2, 2] * np.eye(
            3
        )
    assert rough["eqf"][0, 0] > 4 * rough["ekf"][0, 0]
