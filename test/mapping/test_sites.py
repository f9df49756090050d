"""Sites with more anchors than are in view, and maps that are used again."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flights import Run, S, flight, is_range, settled

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.graph.sparse_system import SparseSystem
from roslam_eqf_ros.io.maps import read_map, write_map
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.mapping.global_map import GlobalMap


@cache
def two_aisles():
    return trial(named("warehouse", 0, seconds=110))


def test_a_site_is_mapped_as_it_is_driven_and_then_extended_in_the_same_frame(tmp_path):
    first = two_aisles()
    settled_first = {mark.anchor: mark for mark in first.landmarks if mark.state == "settled"}
    assert first.trusted > 0.9 and first.lies <= 2 and first.pose < 0.5, str(first)
    assert len(settled_first) >= 4 and first.status.jumps == first.status.reseeds

    write_map(tmp_path, first.landmarks)
    visit = named("warehouse", 0, seconds=150, visit=1)
    second = trial(visit, known_map=read_map(tmp_path))
    marks = {mark.anchor: mark for mark in second.landmarks}
    assert second.trusted > 0.9 and second.first <= first.first, str(second)
    # For 10 s the audit still aligns by the path from before the map was entered, which lies
    # anywhere. So those seconds are judged in the first visit's frame.
    assert sum(one.lie for one in second.seconds if one.t > second.first + 10) <= 2, str(second)
    t, truth = second.path[:, 0], simulate(visit).true_path
    entering = second.path[(second.first <= t) & (t <= second.first + 10)]
    errors = (first.alignment.apply(entering[:, 1:])
              - truth[np.searchsorted(truth[:, 0], entering[:, 0]), 1:])
    assert np.abs(errors[:, :2]).max() < 0.5
    assert sum(mark.mapped for mark in marks.values()) > len(settled_first)
    gaps = [
        np.linalg.norm(marks[name].position - old.position) for name, old in settled_first.items()
    ]
    assert np.median(gaps) < 0.25


def test_a_start_anywhere_in_two_thousand_surveyed_anchors():
    truth, rng = flight(seconds=25), np.random.default_rng(0)
    far = [
        Landmark(f"far{index}", place)
        for index, place in enumerate(rng.uniform(200, 900, (2000, 3)))
    ]
    run = Run(truth, far + [Landmark(*item) for item in truth.anchors.items()]).feed(
        truth.samples()
    )
    assert (
        run.status.converged and np.linalg.norm(run.rows[-1].position - truth.positions[-1]) < 0.6
    )
    assert max(np.linalg.norm(row.position) for row in run.rows if row.stamp > 0.5 * S) < 60
    assert len(run.status.unheard) == 2000 and len(run.estimator.joint_covariance()[0]) < 40
    again = {mark.anchor: mark for mark in run.estimator.landmarks()}
    assert len(again) == 2008 and again["far7"] is run.landmarks["far7"]


def test_an_anchor_that_has_left_the_window_keeps_its_inflation(monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.mapping.window.MAX_KEYFRAMES", 60)
    monkeypatch.setattr("roslam_eqf_ros.search.acceptance.COARSE", 0.0)  # keeps the search awake
    truth = simulate(named("next_room", 0))
    samples = list(truth.samples())
    last_heard = max(index for index, sample in enumerate(samples) if is_range(sample, "1"))
    run = Run(truth).feed(samples[:last_heard])
    before, after = run.landmarks, run.feed(samples[last_heard:]).landmarks
    shares = [after[name].covariance.trace() / before[name].covariance.trace() for name in "123456"]
    assert np.median(shares) > 0.8, shares


def test_a_patrol_stops_adding_to_the_global_map(monkeypatch):
    ends, add = [], GlobalMap.add
    monkeypatch.setattr(GlobalMap, "add", lambda self, *args: (
        add(self, *args), ends.append(args[0].problem.batch.stamps[-1])))
    monkeypatch.setattr("roslam_eqf_ros.mapping.window.MAX_KEYFRAMES", 60)
    monkeypatch.setattr("roslam_eqf_ros.search.acceptance.COARSE", 0.0)  # keeps the search awake
    truth = simulate(named("clean", 0, seconds=200))
    estimator = Estimator(truth.scenario.config())
    replay(truth.samples(), estimator)
    assert estimator.status().converged and len(ends) > 2 and ends[-1] < 170 * S


def test_sampled_errors_have_the_exact_covariance(monkeypatch):
    seen, samples = [], SparseSystem.samples
    monkeypatch.setattr("roslam_eqf_ros.mapping.global_map.SAMPLES", 1)

    def compare(self, indices):
        errors = samples(self, indices)
        seen.append((errors**2).sum(1) / self.covariance(indices).diagonal())
        return errors

    monkeypatch.setattr(SparseSystem, "samples", compare)
    trial(named("clean", 0, seconds=60))
    assert seen and all(ratios.min() > 0.5 and ratios.max() < 1.7 for ratios in seen)


def test_a_saved_map_keeps_what_its_anchors_share():
    marks = settled()[0].estimator.landmarks()
    shared = np.vstack([mark.joint[:, 4:] for mark in marks])
    covariance = shared @ shared.T
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert correlation[3::4, 3::4].mean() > 0.3  # the offsets, whose common part is the larger


def test_loaded_ids_are_matched_confirmed_or_named():
    truth = flight(seconds=25)
    survey = [Landmark(f"0x{name}A", place) for name, place in truth.anchors.items() if name != "8"]
    run = Run(truth, [*survey, Landmark("gone", np.array([5.0, 5, 2]))])
    run.feed(s._replace(anchor=f"{s.anchor}a") if is_range(s) else s for s in truth.samples())
    assert (run.status.unheard, run.status.unmapped) == (("gone",), ("8a",))
    assert run.landmarks["0x1A"].state == "settled" and len(run.landmarks) == 9
    assert run.landmarks["gone"].state == "unsettled" and run.landmarks["gone"].mapped


def test_a_mistyped_anchor_stays_mended_in_hindsight():
    truth = flight(seconds=50)
    survey = [Landmark(name, place) for name, place in truth.anchors.items()]
    survey[2] = replace(survey[2], position=survey[2].position + [9, 0, 0])
    smoothed = Run(truth, survey, keep_history=True).feed(truth.samples()).estimator.smooth()
    for mark in smoothed.landmarks:
        assert np.linalg.norm(mark.position - truth.anchors[mark.anchor]) < 0.4


def test_two_tags_that_share_a_stamp_weigh_the_same():
    def position(order):
        truth = flight(seconds=3)
        run = Run(truth, [Landmark(*item) for item in truth.anchors.items()], search__enabled=False,
                  range__tag_ids=["a", "b"], range__tag_lever_arms=[0] * 6)
        for sample in truth.samples():
            run.feed([sample._replace(tag=tag, distance=sample.distance + 0.3 * (tag == "a"))
                      for tag in order] if is_range(sample) else [sample])
        return run.rows[-1].position

    assert position("ab") == pytest.approx(position("ba"), abs=1e-4)


def test_a_lost_filter_stays_near_a_map_that_is_flat():
    truth = flight(seconds=2, anchor_heights=(2.0, 2.05))
    run = Run(truth, [Landmark(*item) for item in truth.anchors.items()]).feed(truth.samples())
    assert max(np.linalg.norm(row.position) for row in run.rows) < truth.scenario.size


def test_a_tunnel_is_trusted_from_the_turn_in_a_frame_that_stays():
    result = trial(named("tunnel", 1001, seconds=300))
    assert result.first < 260 and result.trusted > 0.9 and not result.lies, str(result)
    assert max(second.sigma for second in result.seconds if second.t > result.first + 8) < 2


def test_a_long_first_lane_past_many_anchors_is_kept():
    result = trial(named("campus", 2, seconds=130))
    assert "map_discarded" not in result.status.notices and not result.lies, str(result)
    assert np.linalg.norm(np.diff(result.path[:, 1:], axis=0), axis=1).max() < 6


def test_a_drone_that_loses_its_first_stretch_maps_on_from_there():
    result = trial(named("long_flight", 1000, seconds=125,
                         faults=(fault("gyro_clips", onset=62),)))
    # For 10 s the audit still aligns by the untrusted path, which was in another frame.
    judged = [second for second in result.seconds if second.t > result.first + 10]
    assert judged and all(second.pose < 2 and not second.lie for second in judged), str(result)
    assert "could not be reconstructed" in result.status.notices["map_discarded"]
