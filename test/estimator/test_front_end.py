"""What must carry over gaps, re-seeds and changes of the parameters."""

import numpy as np
import pytest
from flights import Run, S, during, flight, is_imu, is_range, settled

from roslam_eqf_ros import Config, Estimator, Landmark
from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.estimator.runner import InlineRunner
from roslam_eqf_ros.types import IMU_FLAGS, Reading


def test_every_leap_after_a_gap_is_counted_as_a_jump():
    (run, samples), counts = settled(), []
    run.estimator.on_odometry = lambda row: (run.record(row), counts.append(run.estimator.jumps))
    run.feed(s for s in samples if s.stamp < 60 * S and not (is_imu(s) and during(s, 51, 56)))
    positions = [row.position for row in run.rows[-len(counts):]]
    leaps = np.linalg.norm(np.diff(positions, axis=0), axis=1) > 0.7
    assert leaps.any() and (np.diff(counts)[leaps] > 0).all()


def test_a_bias_jump_that_the_autopilot_reports_during_a_search_is_replayed():
    first = Run(flight())
    trusted_at = next(s.stamp for s in flight().samples() if first.feed([s]).status.bounds)
    late = trusted_at - S // 2  # while the search that first trusts the pose is under way
    widths = []
    for flags in ((0, 0, 0, 0), (0, 1, 0, 0)):
        run = Run(flight()).feed(s for s in flight().samples() if s.stamp < late)
        run.feed([Reading(IMU_FLAGS, late, flags)])
        run.feed(s for s in flight().samples() if late <= s.stamp < trusted_at + S // 5)
        widths.append(run.rows[-1].twist_covariance[:3, :3].trace())
    assert widths[1] > 1.5 * widths[0]


def test_a_new_anchor_still_follows_its_hint_after_a_reseed():
    truth = flight(seconds=40)
    survey = [Landmark(name, place, state="unsettled" if name == "4" else "settled")
              for name, place in truth.anchors.items()]
    run = Run(truth, survey)
    run.feed(s for s in truth.samples() if s.stamp < 30.3 * S
             and not (is_range(s, "4") and s.stamp < 30 * S))
    assert run.status.reseeds
    assert np.linalg.norm(run.landmarks["4"].position - truth.anchors["4"]) < 2


def test_retuning_the_longest_range_covers_those_between_anchors():
    estimator = Estimator(Config())
    estimator.retune(Config({"range.max": 20}))
    estimator.add("anchor_ranges", 1, [30], ["a", "b"])
    assert "range.max" in estimator.status().notices["anchor_ranges_invalid"]


def test_a_self_made_map_can_still_be_discarded_after_the_search_has_died():
    run, samples = settled()
    names = sorted(run.simulation.anchors)
    swapped = dict(zip(names, names[3:] + names[1:3] + names[:1], strict=True))
    samples = [s._replace(anchor=swapped[s.anchor]) if is_range(s) else s for s in samples]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(InlineRunner, "result", lambda _: None)
        run.feed(s for s in samples if s.stamp < 58 * S)
    run.feed(s for s in samples if s.stamp >= 58 * S)
    assert run.status.events["search_died"] and run.status.events["map_discarded"]


@pytest.mark.parametrize("hears_an_anchor", [False, True])
def test_a_runaway_is_a_fault_only_if_there_was_an_anchor_to_hold_it(hears_an_anchor):
    estimator = Estimator(Config())
    for tick in range(3000):
        estimator.add_imu(tick * S // 100, (0, 0, 1e-3 * (tick % 2)),
                          (15.0 * (tick > 300) + 0.01 * (tick % 3), 0, 9.81))
        if hears_an_anchor and tick < 300 and not tick % 10:
            estimator.add_range(tick * S // 100, "A", 5 + 1e-4 * tick)
    assert estimator.status().reseeds
    assert ("filter_diverged" in estimator.status().events) == hears_an_anchor


def test_an_anchor_that_a_later_search_doubts_is_no_longer_published_as_settled():
    result = trial(named("level", 9214))
    assert result.status.converged and result.lies == 0, str(result)
