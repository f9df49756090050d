"""A fit that is wrong must not pass for a faulty sensor, nor be trusted by calling one noisy."""

from functools import cache

import numpy as np
import pytest
from problems import located, problem_of, true_fit

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.filters.step import DISTANCE
from roslam_eqf_ros.mapping.doctor import SYMPTOM, Doctor
from roslam_eqf_ros.mapping.noise import honest_share
from roslam_eqf_ros.mapping.problem import Problem
from roslam_eqf_ros.mapping.search import search
from roslam_eqf_ros.mapping.window import Window


@cache
def drive(**changes):
    """The cold problem, the truth and the keyframes."""
    scenario, window = named("room", 0, seconds=40, faults=(), **changes), Window()
    with pytest.MonkeyPatch.context() as patch:
        simulation, problem = problem_of(scenario, patch, window)
    return problem, true_fit(simulation, problem), window.keyframes


def relocated(cold, truth, signs=(1, 1, 1, 1)):
    """In a map of all the anchors, reflected by `signs`."""
    mapped = truth._replace(landmarks=truth.landmarks * signs)
    prior = located(cold, mapped, known=len(cold.anchors)).prior._replace(located=False)
    return search(Problem(cold.model, cold.batch, cold.anchors, prior, cold.noise))


def test_odometry_says_which_end_of_the_vehicle_is_its_front():
    cold, truth, _ = drive(mount_rpy=(0, 0, 160), mount_known=False)
    own = cold.layout["mount_yaw"]
    right = search(cold).fit
    calibration = right.calibration.copy()
    calibration[:, own] -= np.copysign(np.pi, calibration[0, own])
    found = search(cold, [right._replace(calibration=calibration)], followed=True, cold=False)
    assert np.cos(found.fit.calibration[0, own] - np.radians(-160)) > 0.99
    assert found.problem.noise.factors["odometry"] < 3


def test_a_mirrored_map_is_neither_trusted_nor_blamed_on_the_axes():
    cold, truth, frames = drive(streams=())
    doctor, bent = Doctor(surveyed=False), relocated(cold, truth, (1, -1, 1, 1))
    assert doctor.examine(relocated(cold, truth), frames, followed=True)[0].verdict.placed
    assert bent.verdict.placed and bent.problem.noise.motion > SYMPTOM
    judged, findings = doctor.examine(bent, frames, followed=False)
    assert not judged.verdict.placed and "without the map" in judged.verdict.reason
    assert not findings


def test_an_imu_that_is_noisier_than_stated_still_relocates():
    cold, truth, frames = drive(streams=())
    stated = cold.batch.increments._replace(covariance=cold.batch.increments.covariance / 16)
    cold = Problem(cold.model, cold.batch._replace(increments=stated), cold.anchors, cold.prior,
                   cold.noise)
    found = relocated(cold, truth)
    assert found.problem.noise.motion > SYMPTOM
    assert Doctor(surveyed=False).examine(found, frames, followed=False)[0].verdict.placed


def misread(cold, guess, errors):
    """Solved with `errors(links)` added to the ranges of the first anchor."""
    ranges, first = cold.batch.ranges.copy(), np.equal(cold.batch.anchors, cold.anchors[0])
    ranges[first, DISTANCE] += errors(cold.batch.range_links[first])
    problem = Problem(cold.model, cold.batch._replace(ranges=ranges), cold.anchors, cold.prior,
                      cold.noise)
    return search(problem, [guess], cold=False)


def test_an_anchor_that_is_noisier_than_the_rest_has_less_say():
    cold, truth, _ = drive(streams=())
    problem, fit, *_ = misread(cold, truth, lambda links: 0.2 * np.sin(links / 1.5))
    share = honest_share(problem, fit)
    noisy, *others = (share[problem.heard & (problem.cells.slot == slot)].mean()
                      for slot in range(len(problem.anchors)))
    assert noisy < 0.6 * min(others)


def test_a_height_that_stands_out_on_weak_evidence_is_doubted():
    cold, truth, _ = drive(streams=())
    lifted = truth.landmarks + np.outer(np.arange(len(cold.anchors)) == 0, [0, 0, 4, 0])
    high, low = (np.linalg.norm(truth.positions[1:] - places[0, :3], axis=1)
                 for places in (lifted, truth.landmarks))
    verdict = misread(cold, truth._replace(landmarks=lifted), (high - low).take).verdict
    odd, *others = (grade.doubt[2, 2] for grade in verdict.grades)
    assert odd > max(others)
