"""A drone at speed passes each anchor once, so the anchor's side is the last thing to be known."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from problems import located, problem_of, true_fit

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.mapping import diagnosis
from roslam_eqf_ros.mapping.atlas import Atlas
from roslam_eqf_ros.mapping.chart import chart_of
from roslam_eqf_ros.mapping.doctor import Doctor
from roslam_eqf_ros.mapping.fit import Noise
from roslam_eqf_ros.mapping.gaussian import inverse
from roslam_eqf_ros.mapping.obstructions import unobstructed
from roslam_eqf_ros.mapping.piece import Piece
from roslam_eqf_ros.mapping.problem import Problem
from roslam_eqf_ros.mapping.search import search
from roslam_eqf_ros.mapping.solver import Linearisation, descend
from roslam_eqf_ros.mapping.spread import path_error
from roslam_eqf_ros.mapping.starts import at_height, dead_reckoning, with_mirrored
from roslam_eqf_ros.mapping.verdict import Grade
from roslam_eqf_ros.mapping.window import Window


@cache
def passing(seed, seconds=50):
    """The cold problem, and the truth."""
    with pytest.MonkeyPatch.context() as patch:
        simulation, problem = problem_of(named("long_flight", seed, seconds=seconds), patch)
    return problem, true_fit(simulation, problem)


def follow(problem, guess):
    return search(problem, [guess], followed=True, cold=False)


def on_the_wrong_side(seed, slot):
    cold, truth = passing(seed)
    problem = located(cold, truth, known=4)
    image = with_mirrored(problem, follow(problem, truth).fit, np.eye(len(cold.anchors))[slot] > 0)
    wrong = descend(Linearisation(problem, image), 0.01, 0.5)
    assert np.linalg.norm((wrong.landmarks - truth.landmarks)[slot]) > 10
    return problem, wrong, truth


def test_ranges_that_climb_against_a_misplaced_anchor_are_not_obstructed():
    problem, truth = passing(6)
    misplaced = truth._replace(landmarks=truth.landmarks + np.outer(
        np.arange(len(problem.anchors)) == 7, [20, 0, 0, 0]))
    assert not unobstructed(problem, misplaced)[0].excess.any()


def test_nor_are_those_that_leap_as_the_path_turns():
    problem, wrong, _ = on_the_wrong_side(6, 4)
    assert not unobstructed(problem, wrong)[0].excess.any()


def test_an_anchor_is_mirrored_before_its_first_use_however_hopeless_that_looks():
    problem, wrong, truth = on_the_wrong_side(4, 7)
    solution = follow(problem, wrong)
    assert solution.verdict.grades[7].usable
    assert np.linalg.norm((solution.fit.landmarks - truth.landmarks)[7]) < 1


def test_a_rover_whose_new_anchors_are_all_mirrored_recovers_at_the_turn(monkeypatch):
    scenario = named("warehouse", 3, seconds=50, streams=(), faults=())
    simulation, cold = problem_of(scenario, monkeypatch)
    truth = true_fit(simulation, cold)
    problem = located(cold, truth)
    image = with_mirrored(problem, truth, problem.unknown)
    wrong = descend(Linearisation(problem, image), 0.01, 0.5)
    assert np.linalg.norm(follow(problem, wrong).fit.positions[-1] - truth.positions[-1]) < 2


def test_a_barely_heard_anchor_tends_to_the_height_of_the_others():
    cold, truth = passing(11)
    problem = located(cold, truth, known=4)
    lifted = truth.landmarks + np.outer(problem.counts < 15, [0, 0, 20, 0])
    fit = follow(problem, truth._replace(landmarks=lifted)).fit
    assert np.abs(fit.landmarks - truth.landmarks)[:, 2].max() < 12


def test_new_anchors_that_are_all_too_high_come_down_together():
    cold, truth = passing(4)
    problem = located(cold, truth, known=4)
    wrong = descend(Linearisation(problem, at_height(problem, truth, 20.0, 1)), 0.01, 0.5)
    fit = follow(problem, wrong).fit
    assert np.linalg.norm(fit.positions - truth.positions, axis=1).max() < 2


def flown_over(seed, monkeypatch, window=None):
    """For 30 s, with the anchors known to be below."""
    return problem_of(named("long_flight", seed, seconds=30), monkeypatch, window,
                      **{"map.anchor_side": "below"})


def test_the_image_of_an_anchor_that_is_known_to_be_below_is_below_too(monkeypatch):
    simulation, problem = flown_over(4, monkeypatch)
    truth = true_fit(simulation, problem)
    shifts = with_mirrored(problem, truth, problem.unknown).landmarks - truth.landmarks
    assert np.abs(shifts[:, 2]).max() < 1e-3
    assert np.median(np.linalg.norm(shifts[:, :2], axis=1)) > 10


def test_anchors_are_found_though_their_neighbours_stand_far_higher():
    cold, truth = passing(4)
    prior = located(cold, truth, known=4).prior
    uphill = prior._replace(anchors=list("ABCD"), belief=prior.belief._replace(
        landmarks=prior.belief.landmarks + [0, 0, 20, 0]))
    solution = follow(Problem(cold.model, cold.batch, cold.anchors, uphill, Noise()), truth)
    usable = np.array([grade.usable for grade in solution.verdict.grades])
    errors = np.linalg.norm(solution.fit.landmarks - truth.landmarks, axis=1)
    assert usable.sum() >= 3 and errors[usable].max() < 2


def test_a_flight_that_no_anchor_holds_is_doubted_by_its_own_drift():
    cold, truth = passing(6, seconds=30)
    problem, fit, verdict, _ = follow(located(cold, truth), truth)
    drift = path_error(problem, fit, inverse(Linearisation(problem, fit).information()[0]), [])[0]
    assert verdict.placed and sum(grade.settled for grade in verdict.grades) < 4
    assert verdict.doubt[2, 2] > 0.9 * drift[2, 2]


def test_passes_that_may_have_drifted_in_height_place_fewer_anchors(monkeypatch):
    simulation, cold = problem_of(named("aerial", 0, seconds=40), monkeypatch)
    truth = true_fit(simulation, cold)

    def placed(height):
        atlas = Atlas(cold.model, chart_of([], cold.model, np.zeros(3)))
        for _ in range(2):
            atlas.add(Piece(located(cold, truth, height=height), truth, False, False),
                      dict.fromkeys(cold.anchors, Grade()), refine=False)
        return len(atlas.places)

    assert placed(5.0) < placed(0.01) == len(cold.anchors)


@pytest.mark.parametrize(("seconds", "beyond_the_fit"), [(16, True), (26, False)])
def test_the_axes_are_judged_from_a_fit_that_is_long_enough(seconds, beyond_the_fit, monkeypatch):
    cold, truth = passing(4, seconds)
    solution = follow(located(cold, truth), truth).refused("no map fits")
    examined, moving = [], SimpleNamespace(step=SimpleNamespace(rest=0.0))
    monkeypatch.setattr(diagnosis, "reversed_axis", lambda *args: examined.append(len(args[2])))
    Doctor(surveyed=False).examine(solution, [moving] * 100, followed=True)
    assert (examined[0] > len(cold.durations)) == beyond_the_fit


def test_an_axis_is_not_called_reversed_because_its_cold_start_was_luckier(monkeypatch):
    window = Window()
    _, problem = flown_over(3, monkeypatch, window)
    too_short = dead_reckoning(problem).nodes(slice(2))
    assert diagnosis.reversed_axis(problem, too_short, window.keyframes) is None
