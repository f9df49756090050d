"""A vehicle that starts among new anchors, and hears those of a known map late or hardly."""

import numpy as np
import pytest
from flights import Run, during, flight, is_range
from problems import located, problem_of, true_fit

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.audit import TRUSTED
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.mapping.gaussian import inverse
from roslam_eqf_ros.mapping.problem import Problem
from roslam_eqf_ros.mapping.solver import Linearisation
from roslam_eqf_ros.mapping.spread import measure_spread
from roslam_eqf_ros.mapping.verdict import firmly_tied


def tied(scenario, known, monkeypatch):
    """A problem that has the first anchors in its map and no known start, and its true fit."""
    simulation, cold = problem_of(scenario, monkeypatch)
    truth = true_fit(simulation, cold)
    prior = located(cold, truth, known=known).prior._replace(located=False)
    return Problem(cold.model, cold.batch, cold.anchors, prior, cold.noise), truth


def test_one_anchor_of_a_larger_map_gives_no_heading_in_it():
    truth = flight(seconds=45)
    survey = [Landmark("1", truth.anchors["1"]), Landmark("silent", np.array([30.0, 0, 2]))]
    run = Run(truth, survey).feed(truth.samples())
    assert not run.states_between(0, 45) & set(TRUSTED)
    assert "too few anchors of the known map" in run.status.reason


@pytest.mark.parametrize(("name", "known", "firm"),
                         [("tunnel", 2, False), ("tunnel", 3, True), ("rover", 2, True)])
def test_two_anchors_place_a_fit_only_if_their_sides_are_proven(name, known, firm, monkeypatch):
    problem, truth = tied(named(name, 0, seconds=45), known, monkeypatch)
    assert firmly_tied(problem, truth, mapped=20) == firm


def test_the_same_shape_elsewhere_in_a_known_map_is_a_rival(monkeypatch):
    problem, truth = tied(named("clean", 0, seconds=20), 2, monkeypatch)
    turned = truth.moved(problem.layout, 1.0, truth.landmarks[0, :3], truth.landmarks[0, :3])
    covariance = inverse(Linearisation(problem, truth).information()[0])
    spread = measure_spread(problem, truth, covariance, [turned], 0 * truth.landmarks[:, :3])
    assert spread.heading == pytest.approx(1.0)


def test_a_rover_is_trusted_only_in_the_frame_of_a_map_that_it_hears_late():
    truth, errors = simulate(named("rover", 1, seconds=80, anchors=8)), []
    survey = [Landmark(*item) for item in truth.anchors.items()][:3]
    late = {mark.anchor for mark in survey}

    def on_odometry(row):
        if estimator.status().state in TRUSTED:
            true = truth.positions[np.searchsorted(truth.imu_stamps, row.stamp)]
            errors.append(np.linalg.norm(row.position - true))

    estimator = Estimator(truth.scenario.config(), survey, on_odometry=on_odometry)
    replay((s for s in truth.samples()
            if during(s, 30 * (is_range(s) and s.anchor in late), 50)), estimator)
    assert errors and max(errors) < 1
