"""NLOS is taken off a range, and nothing else is."""

import numpy as np
import pytest
from problems import case, in_map, located, track

from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.graph.linearisation import Linearisation
from roslam_eqf_ros.graph.solver import descend
from roslam_eqf_ros.search.anchor_bias import excluded, screened
from roslam_eqf_ros.search.reflections import mirrored
from roslam_eqf_ros.search.search import search


def test_nlos_is_taken_off_at_its_true_size():
    problem = search(case("wall", 0, seconds=50).problem).problem
    biased = problem.bins.bias > 0
    assert set(problem.bins.slot[biased]) == {problem.anchors.index(fault("wall").anchor)}
    assert np.median(problem.bins.bias[biased]) == pytest.approx(0.8, abs=0.06)


def test_ranges_that_climb_against_a_misplaced_anchor_are_not_nlos():
    problem, truth, _ = case("long_flight", 6, seconds=50)
    shift = np.outer(np.arange(len(problem.anchors)) == 7, [20, 0, 0, 0])
    assert not screened(problem, truth._replace(landmarks=truth.landmarks + shift)).bias.any()


def test_nor_are_those_that_step_as_the_path_turns():
    cold, truth, _ = case("long_flight", 6, seconds=50)
    problem = located(cold, truth, known=4)
    image = mirrored(problem, track(problem, truth).fit, np.arange(len(cold.anchors)) == 4)
    wrong = descend(Linearisation(problem, image), 0.01, 0.5)
    assert np.linalg.norm((wrong.landmarks - truth.landmarks)[4]) > 10
    assert not screened(problem, wrong).bias.any()


@pytest.mark.parametrize(("wrong", "consistent"), [(1, True), (4, False)])
def test_a_few_mapped_anchors_that_disagree_are_excluded_and_many_are_not(wrong, consistent):
    cold, truth, _ = case("aerial", 0, seconds=30, imu_rate=100)
    typed = truth.landmarks.copy()
    typed[:wrong, :2] += np.array([[4, 0], [0, -5], [-6, 3], [3, 6]])[:wrong]
    solution = search(in_map(cold, truth._replace(landmarks=typed), known=8))
    assert solution.verdict.consistent == consistent
    assert not consistent or excluded(solution.problem) == cold.anchors[:1]
