"""Faults in stamps and arrival."""

import numpy as np
import pytest
from flights import Run, S, during, flight, is_imu, is_range, settled


def position_sigma(row):
    return np.sqrt(np.trace(row.pose_covariance[:3, :3]))


def test_a_burst_after_silence_loses_nothing():
    run, samples = settled()
    samples.sort(key=lambda s: 71 * S if is_imu(s) and during(s, 70, 71) else s.stamp)
    run.feed(samples).assert_accurate()
    assert set(run.status.dropped) <= {"range_outlier"}


@pytest.mark.parametrize("gap", [0.1, 1, 10])
def test_an_imu_gap_widens_the_pose_and_keeps_the_map(gap):
    run, samples = settled()
    before = run.landmarks
    run.feed(s for s in samples if not (is_imu(s) and during(s, 50, 50 + gap))).assert_sound()
    assert run.status.events["imu_gap"] == 1 and run.status.converged
    errors, rows = run.errors(50 + gap, 100)
    assert (errors < 4 * np.array([position_sigma(row) for row in rows])).all()
    assert np.sqrt(np.mean(run.errors(55 + gap, 100)[0] ** 2)) < 0.35
    assert run.score().map < 0.35
    for name, mark in run.landmarks.items():  # in the same frame, too
        assert np.linalg.norm(mark.position - before[name].position) < 0.7
    assert position_sigma(rows[0]) > gap / 3


@pytest.mark.parametrize("delays", [(0.2, 0.2), (-0.2, -0.2), (-0.2, 0.2)])
def test_late_early_and_shuffled_ranges_are_fused_at_their_own_time(delays):
    (run, samples), rng = settled(), np.random.default_rng(0)
    clean = settled()[0].feed(samples)
    samples.sort(key=lambda s: s.stamp + is_range(s) * rng.uniform(*delays) * S)
    run.feed(samples).assert_accurate()
    assert set(run.status.dropped) <= {"range_outlier", "range_without_imu"}
    assert run.score().last40 < 1.25 * clean.score().last40


def test_later_ranges_are_counted():
    run, samples = settled()
    samples.sort(key=lambda s: s.stamp + (is_range(s, "3") and during(s, 60, 62)) * S)
    run.feed(samples).assert_accurate()
    assert run.status.dropped["range_late"] == 20
    assert "range.max_delay" in run.status.notices["range_late"]


def test_equal_and_swapped_imu_stamps():
    run, samples = settled()
    group = 40_000_000
    samples = [s._replace(stamp=s.stamp // group * group) if is_imu(s) and during(s, 60, 75) else s
               for s in samples]
    for index in range(6000, 8000, 7):
        samples[index], samples[index + 1] = samples[index + 1], samples[index]
    run.feed(samples).assert_accurate()
    assert run.status.dropped["imu_out_of_order"] > 1000
    assert run.errors(60, 100)[0].max() < 0.7


@pytest.mark.parametrize("jump", [10**8 * S, S // 2, -(10**8) * S])
def test_one_wild_stamp_blocks_nothing(jump):
    run, samples = settled()
    for index in (
        next(i for i in range(3000, 4000) if kind(samples[i])) for kind in (is_imu, is_range)
    ):
        samples[index] = samples[index]._replace(stamp=samples[index].stamp + jump)
    run.feed(samples).assert_accurate()
    assert run.status.dropped["imu_wild_stamp"] == 1
    assert sum(run.status.dropped.values()) < 10 and not run.status.resets


@pytest.mark.parametrize("step", [5 * S, 10**9 * S])
def test_a_clock_step_forward_keeps_the_map(step):
    run, samples = settled()
    run.feed(s._replace(stamp=s.stamp + step * (s.stamp > 65 * S)) for s in samples)
    run.rows = [row._replace(stamp=row.stamp - step * (row.stamp > 66 * S)) for row in run.rows]
    run.assert_accurate()
    assert not run.status.resets and run.status.converged_at < 50


def test_a_vehicle_that_is_among_other_anchors_after_a_clock_step_is_not_trusted():
    run, samples = settled()
    run.feed(s for s in samples if s.stamp < 52 * S)
    later = (s._replace(stamp=s.stamp + 100 * S) for s in samples if during(s, 70, 72))
    run.feed(s._replace(anchor=f"new{s.anchor}") if is_range(s) else s for s in later)
    assert run.states_between(170.5, 172) == {"lost"} and run.status.events["imu_gap"]


def test_a_looping_bag_resets_once_despite_a_straggler():
    run, samples = settled()
    again = list(flight().samples())
    for place in (1, 30):
        again.insert(place, next(filter(is_imu, samples[place:])))
    run.feed(again)
    run.rows = run.rows[np.argmin(np.diff([row.stamp for row in run.rows])) + 1 :]
    run.assert_accurate()
    assert run.status.resets == run.status.events["clock_stepped_back"] == 1


def test_clocks_apart_are_named_and_a_time_offset_mends_them():
    samples = [s._replace(stamp=s.stamp + is_range(s) * 1_700_000_000 * S)
               for s in flight(seconds=5).samples()]
    run = Run(flight(seconds=5)).feed(samples)
    run.assert_sound()
    assert "+1700000000.0" in run.status.notices["range_clock_offset"]
    assert "no ranges" in run.status.reason
    assert len(Run(flight(seconds=5), range__time_offset=-1.7e9).feed(samples).landmarks) == 8


def test_unix_stamps_give_exactly_the_same_result():
    start = 1_700_000_000 * S + 123
    ours, theirs = (
        Run(f).feed(f.samples()) for f in (flight(seconds=12), flight(seconds=12, start=start))
    )
    assert ours.status.reseeds > 0
    assert [(r.stamp + start, r.position) for r in ours.rows] == [r[:2] for r in theirs.rows]


def test_ranges_without_an_imu_stay_bounded():
    run = Run(flight())
    for index in range(45_000):
        run.estimator.add_range(index * 1000, "1", 5 + index * 1e-6)
    assert run.status.dropped["range_without_imu"] == 40_000
    assert run.status.state == "waiting" and run.estimator.odometry() is None
