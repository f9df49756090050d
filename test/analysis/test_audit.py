"""The audit tells an honest estimate from a confident wrong one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.audit import Judge, Outcome, trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.types import Landmark, Odometry

TRUTH = simulate(named("clean", seconds=20)).truth
FRAME = Rotation.from_rotvec([0, 0, 2])  # an estimate's own


def estimate(shift=(0, 0, 0), turn=0.0, sigma=0.05, axes=(1, 1, 1)):
    orientations = Rotation.from_rotvec([0, 0, 2 + turn]) * Rotation.from_quat(TRUTH.orientations)
    rows = [Odometry(stamp, position, orientation, None, None, sigma**2 * np.eye(6), None)
            for stamp, position, orientation in zip(
                TRUTH.stamps, FRAME.apply(TRUTH.positions * axes) + 7 + shift,
                orientations.as_quat(), strict=True)]
    return rows, [Landmark(name, FRAME.apply(place * axes) + 7, 1e-4 * np.eye(3))
                  for name, place in TRUTH.anchors.items()]


@pytest.mark.parametrize("changes, options, lie", [
    ({}, {}, False), ({"shift": (0.3, 0, 0)}, {}, False), ({"shift": (0, 0, 1)}, {}, True),
    ({"shift": (0, 0, 1), "sigma": 0.3}, {}, False),
    ({"shift": (0, 0, 1)}, {"planar": True}, False),
    ({"turn": 0.5}, {"attitude": True}, True), ({"turn": 0.5}, {}, False),
    ({"axes": (1, -1, 1)}, {"planar": True}, True)])
def test_a_lie_is_a_large_error_that_the_covariance_denies(changes, options, lie):
    rows, marks = estimate(**changes)
    judge = Judge(TRUTH, **options)
    assert judge.second(0, "tracking", rows[-100:], marks).lie == lie
    assert not judge.second(0, "searching", rows[-100:], marks).lie


def test_only_a_settled_anchor_can_lie():
    rows, (first, *others) = estimate()
    wrong = replace(first, position=first.position + [0, 0, 1])
    assert Judge(TRUTH).second(0, "converged", rows, [wrong, *others]).lie
    assert not Judge(TRUTH).second(0, "tracking", rows,
                                   [replace(wrong, state="unsettled"), *others]).lie


@pytest.mark.parametrize("axes, good", [((1, 1, 5), True), ((1, -1, 1), False)])
def test_a_planar_score_forgives_heights_but_not_a_mirror(axes, good):
    rows, marks = estimate(axes=axes)
    path = np.array([(row.stamp / 1e9, *row.position) for row in rows])
    outcome = Judge(TRUTH, planar=True).scored(Outcome(None, marks, [], path, 0))
    assert (outcome.last40 < 1e-6, outcome.map < 1e-6) == (good, good)


def test_a_flight_in_its_true_map_is_trusted_and_honest():
    scenario = named("aerial", 1, seconds=40, imu_rate=100)
    outcome = trial(scenario, known_map=[Landmark(*item)
                                         for item in simulate(scenario).anchors.items()])
    assert len(outcome.seconds) == 40
    assert outcome.first < 30 and outcome.trusted > 0.9 and outcome.lies == 0, str(outcome)
    assert 0 < outcome.pose < 0.5 and 0 < outcome.last40 < 0.5 and outcome.map < 0.1
