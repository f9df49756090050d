"""A tag that only listens: differences of distance in a known map."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flights import S

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.audit import Judge, audit
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.data import Series
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.integrity.protection import sensitivities
from roslam_eqf_ros.io.replay import feed, replay

MOVES_OFF = 5  # s


@cache
def listener(**changes):
    return simulate(named("start_listener", 1, **{
        "site": "yard", "size": 14, "anchors": 8, "anchor_heights": (0.3, 3), "imu_rate": 50,
        "seconds": 22, "rest": MOVES_OFF, "streams": ("tdoa",), **changes}))


def paired(data, pick, wild=0.03):
    """With other pairs than a ring's, and with wild readings of tens of metres."""
    rng, names = np.random.default_rng(0), list(data.anchors)
    rows = np.arange(len(data.imu_stamps)).repeat(2)
    pairs = np.array([pick(rng, names) for _ in rows])
    places = np.array([[data.anchors[name] for name in end] for end in pairs.T])
    one, other = np.linalg.norm(places - data.positions[rows], axis=2)
    values = rng.normal(one - other, np.where(rng.random(len(rows)) < wild, 20, 0.12))
    return replace(data, series={"tdoa": Series(data.imu_stamps[rows], values[:, None], pairs)})


def any_two(rng, names):
    return rng.choice(names, 2, replace=False)


def against_the_first(rng, names):
    return rng.choice(names[1:]), names[0]


def audited(data):
    return audit(data.samples(), data.scenario.config(), Judge(data.truth, attitude=True),
                 data.known_map)


def until(data, seconds, known_map=None, **options):
    estimator = Estimator(data.scenario.config(),
                          data.known_map if known_map is None else known_map, **options)
    feed((sample for sample in data.samples() if sample.stamp < seconds * S), estimator)
    return estimator


@pytest.mark.parametrize("pick", [None, any_two, against_the_first])
def test_the_position_comes_at_rest_and_the_heading_with_motion(pick):
    outcome = audited(paired(listener(), pick) if pick else listener())
    assert outcome.steering.first < 2.5 and outcome.seconds[MOVES_OFF - 1].state == "position_only"
    assert outcome.status.converged and not outcome.lies and not outcome.status.events
    assert outcome.steering.flat < 0.3 and outcome.steering.covered > 0.98
    assert outcome.status.used["tdoa"] > 10 * outcome.status.dropped["tdoa_outlier"] > 0


def test_a_blocked_anchor_is_left_out_alone_and_taken_back():
    data = listener(seconds=9, rest=9,
                    faults=(fault("blocked", size=1.5, onset=3, length=3, anchor="3"),))
    estimator = until(data, 5.5)
    assert estimator.state == "position_only"
    assert estimator.status().notices["anchor_blocked"].startswith("anchor '3': it is blocked")
    assert estimator.status().events["anchor_blocked"] == 1
    error = np.linalg.norm((estimator.odometry().position - data.positions[0])[:2])
    assert error < 0.3 < estimator.status().bounds[0]
    residuals = []
    until(data, 9, on_residuals=residuals.extend)
    assert np.mean([one.used for one in residuals if one.stamp > 8 * S and one.anchor == "3"]) > 0.8


def test_a_listener_that_has_strayed_takes_the_next_fix():
    data = listener(seconds=8, rest=8)
    jolt = np.outer((data.imu_stamps > 2 * S) & (data.imu_stamps < 2.4 * S), [60, 0, 0])
    data = replace(data, accel=data.accel + jolt)
    assert until(data, 3.4).state == "lost" and until(data, 4.3).state == "position_only"


def test_the_filter_takes_up_anchors_of_a_large_map_as_they_are_heard():
    data = simulate(named("start_aisle", 1, seconds=32, rest=2, speed=3.5, nearest=6, imu_rate=50,
                          streams=("odometry", "tdoa"), ranging=False, staggered=True))
    outcome = audited(data)
    assert outcome.steering.usable == 1 and outcome.steering.flat < 0.25 and not outcome.lies
    heard = {name for pair in data.series["tdoa"].ids[:-300] for name in pair}
    assert heard <= {mark.anchor for mark in outcome.landmarks if mark.used}


def test_the_smoother_fits_them():
    data = listener()
    estimator = Estimator(data.scenario.config(), data.known_map, keep_history=True)
    replay(data.samples(), estimator)
    smoothed = estimator.smooth()
    true = data.positions[np.searchsorted(data.imu_stamps, smoothed.stamps)]
    errors = np.linalg.norm((smoothed.positions - true)[:, :2], axis=1)
    assert len(errors) > 150 and errors.max() < 0.4


def test_with_no_map_it_says_that_it_needs_one():
    status = until(listener(), 2, []).status()
    assert status.state == "searching" and "need a known map" in status.reason
    assert status.dropped["tdoa_without_map"] > 100 and not status.used["tdoa"]


def test_four_anchors_give_no_position_at_rest():
    data = listener()
    status = until(paired(data, lambda rng, names: any_two(rng, names[::2]), 0), 2).status()
    assert status.state == "lost" and "4, where a position at rest takes 5" in status.reason


def test_differences_of_the_wrong_sign_are_named():
    data = listener()
    series = data.series["tdoa"]
    data = replace(data, series={"tdoa": series._replace(values=-series.values)})
    status = until(data, 3).status()
    assert status.state == "lost" and "with the other sign" in status.reason


def test_differences_that_cannot_be_used_are_counted_by_cause():
    estimator = Estimator(known_map=[Landmark("A", np.zeros(3)), Landmark("B", np.ones(3))])
    for ids, value in (("AB", 0.5), ("BA", -0.5), ("AB", 30.0), ("AC", 0.5), ("AA", 0.0)):
        estimator.add("tdoa", S, [value], ids)
    status = estimator.status()
    assert status.dropped == dict.fromkeys(
        ["tdoa_repeated", "tdoa_outlier", "tdoa_unmapped", "tdoa_invalid"], 1)
    assert "'C' is not in the map" in status.notices["tdoa_unmapped"]


def test_the_anchors_of_differences_count_as_heard():
    status = until(listener(seconds=12, rest=12), 12).status()
    assert not status.unheard and not status.events


def test_beside_the_anchors_a_fault_moves_a_listener_further_than_a_tag_that_ranges():
    sights = np.array(list(listener().anchors.values())) - [20, 0, 1]
    ranging, listening = (np.abs(sensitivities(sights, True, relative)[0][:, 0]).max()
                          for relative in (False, True))
    assert listening > 5 * ranging
