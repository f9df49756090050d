"""What only shows after the map has been found: jumps, bounds, gaps, and a map that is given up."""

import numpy as np
from flights import SETTLED_BY, Run, S, during, flight, is_range, settled

from roslam_eqf_ros import Landmark
from roslam_eqf_ros.estimator.intake import MAX_IN_VIEW


def test_the_pose_leaps_only_when_a_jump_is_counted():
    truth = flight(seconds=25)
    run, counts = Run(truth), []
    run.estimator.on_odometry = lambda row: (run.record(row), counts.append(run.estimator.jumps))
    run.feed(truth.samples())
    leaps = np.linalg.norm(np.diff([row.position for row in run.rows], axis=0), axis=1) > 0.6
    leaps &= [row.stamp > 3 * S for row in run.rows[1:]]  # once the first ranges are taken in
    assert leaps.any() and (np.diff(counts)[leaps] > 0).all()


def test_the_bounds_hold_while_one_anchor_creeps_away():
    run, samples = settled()
    bounds = []
    run.estimator.on_odometry = lambda row: (run.record(row), bounds.append(run.status.bounds))
    run.feed(s._replace(distance=s.distance + 0.06 * (s.stamp / S - SETTLED_BY))
             if is_range(s, "3") else s for s in samples if s.stamp < 70 * S)
    run.simulation = flight(seconds=70)
    errors, _ = run.errors(SETTLED_BY, 70)
    assert (errors < np.hypot(*np.array(bounds).T)).all() and np.median(bounds) < 3


def test_a_discarded_map_leaves_nothing_settled_behind():
    run, samples = settled()
    names = sorted(run.simulation.anchors)
    swapped = dict(zip(names[:6], names[3:6] + names[1:3] + names[:1], strict=True))
    for sample in samples:
        if not is_range(sample):
            run.feed([sample])
        elif sample.anchor in swapped:
            run.feed([sample._replace(anchor=swapped[sample.anchor])])
    assert "map_discarded" in run.status.events
    assert not any(run.landmarks[name].mapped for name in names[6:] if name in run.landmarks)


def test_the_filter_stays_small_while_no_search_runs():
    truth = flight(seconds=39, imu_rate=20, range_rate=0.5, anchors=4)
    run = Run(truth, imu__accel_scale=0.1)  # a cause that ends all searches
    for sample in truth.samples():
        if not is_range(sample):
            run.feed([sample])
        elif during(sample, 1, 3) or during(sample, 35, 37):
            run.feed(sample._replace(anchor=f"{sample.stamp}-{sample.anchor}-{index}",
                                     distance=sample.distance + repeat * 1e-3)
                     for index in range(17) for repeat in range(6))
    assert len(run.landmarks) > MAX_IN_VIEW == len(run.estimator.joint_covariance()[0])


def test_hindsight_leaves_out_what_no_range_holds(monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.mapping.smoothing.SUBMAP_KEYFRAMES", 40)
    truth = flight(seconds=60)
    run = Run(truth, [Landmark(*item) for item in truth.anchors.items()], keep_history=True)
    run.feed(s for s in truth.samples() if not (is_range(s) and s.stamp > 28 * S))
    assert 28 * S < run.estimator.smooth().stamps[-1] < 50 * S


def test_a_lost_pose_is_found_again_in_a_large_map():
    truth, rng = flight(seconds=55), np.random.default_rng(0)
    others = [Landmark(f"other{index}", place)
              for index, place in enumerate(rng.uniform(-150, 150, (300, 3)) * [1, 1, 0.02])]
    run = Run(truth, others + [Landmark(*item) for item in truth.anchors.items()])
    run.feed(s for s in truth.samples() if not during(s, 22, 32))
    assert "lost" in run.states_between(32, 35) and run.status.converged
    assert np.linalg.norm(run.rows[-1].position - truth.positions[-1]) < 0.6
