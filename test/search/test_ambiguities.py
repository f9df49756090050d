"""Each way in which a fit can be wrong and still look right, and the search's way out of it."""

import numpy as np
import pytest
from problems import case, changed, located, track

from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.factors.model import Model
from roslam_eqf_ros.graph.linearisation import Linearisation
from roslam_eqf_ros.graph.solver import descend
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.search.multilateration import place
from roslam_eqf_ros.search.reflections import mirrored
from roslam_eqf_ros.search.search import search
from roslam_eqf_ros.search.starts import from_earlier


def settled_at(problem, guess):
    return descend(Linearisation(problem, guess), 0.01, 0.5)


def test_an_anchor_is_mirrored_before_its_first_use_however_hopeless_that_looks():
    cold, truth, _ = case("long_flight", 4, seconds=50)
    problem = located(cold, truth, known=4)
    alone = np.arange(len(cold.anchors)) == 7
    wrong = settled_at(problem, mirrored(problem, track(problem, truth).fit, alone))
    assert np.linalg.norm((wrong.landmarks - truth.landmarks)[7]) > 10
    solution = track(problem, wrong)
    assert solution.grades[7].usable
    assert np.linalg.norm((solution.fit.landmarks - truth.landmarks)[7]) < 1


def test_a_rover_whose_new_anchors_are_all_mirrored_recovers_at_the_turn():
    cold, truth, _ = case("warehouse", 3, seconds=50, streams=(), faults=())
    problem = located(cold, truth)
    wrong = settled_at(problem, mirrored(problem, truth, problem.unknown))
    assert np.linalg.norm(track(problem, wrong).fit.positions[-1] - truth.positions[-1]) < 2


def test_a_barely_heard_anchor_tends_to_the_height_of_the_others():
    cold, truth, _ = case("long_flight", 11, seconds=50)
    problem = located(cold, truth, known=4)
    lifted = truth.landmarks + np.outer(problem.counts < 15, [0, 0, 20, 0])
    fit = track(problem, truth._replace(landmarks=lifted)).fit
    assert np.abs(fit.landmarks - truth.landmarks)[:, 2].max() < 12


def test_new_anchors_that_are_all_too_high_come_down_together():
    cold, truth, _ = case("long_flight", 4, seconds=50)
    problem = located(cold, truth, known=4)
    wrong = settled_at(problem, mirrored(problem, truth, problem.unknown))
    assert np.linalg.norm(track(problem, wrong).fit.positions - truth.positions, axis=1).max() < 2


def test_anchors_are_found_though_their_neighbours_stand_far_higher():
    cold, truth, _ = case("long_flight", 4, seconds=50, vibration=1.5)
    prior = located(cold, truth, known=4).prior
    uphill = prior._replace(anchors=list("ABCD"), belief=prior.belief._replace(
        landmarks=prior.belief.landmarks + [0, 0, 20, 0]))
    solution = track(changed(cold, prior=uphill), truth)
    usable = np.array([grade.usable for grade in solution.grades])
    errors = np.linalg.norm(solution.fit.landmarks - truth.landmarks, axis=1)
    assert usable.sum() >= 3 and errors[usable].max() < 2


def test_the_image_of_an_anchor_that_is_known_to_be_below_is_below_too():
    problem, truth, _ = case("long_flight", 4, (("map.anchor_side", "below"),), seconds=30)
    shifts = mirrored(problem, truth, problem.unknown).landmarks - truth.landmarks
    assert np.abs(shifts[:, 2]).max() < 1e-3
    assert np.median(np.linalg.norm(shifts[:, :2], axis=1)) > 10


def test_odometry_says_which_end_of_the_vehicle_is_its_front():
    problem = case("room", 0, seconds=40, faults=(), mount_rpy=(0, 0, 160),
                   mount_known=False).problem
    right, own = search(problem).fit, problem.layout["mount_yaw"]
    calibration = right.calibration.copy()
    calibration[:, own] -= np.copysign(np.pi, calibration[0, own])
    found = track(problem, right._replace(calibration=calibration))
    assert np.cos(found.fit.calibration[0, own] - np.radians(-160)) > 0.99
    assert found.problem.noise.factor("odometry") < 3


@pytest.mark.parametrize(("variance", "kept"), [(0.01, False), (4.0, True)])
def test_a_search_resumes_from_its_own_anchors_unless_the_map_knows_better(variance, kept):
    cold, truth, _ = case("room", 0, seconds=12)
    problem = located(cold, truth, known=4)
    rows = problem.layout.anchors(range(4)).ravel()
    problem.prior.belief.covariance[rows, rows] = variance
    earlier = truth._replace(landmarks=truth.landmarks + [0, 0, 3, 0])
    guess = from_earlier(problem, problem, earlier)
    assert guess.landmarks == pytest.approx((earlier if kept else truth).landmarks)


@pytest.mark.parametrize(("lanes", "placed"), [((-1.4,), False), ((-1.4, 1.4), True)])
def test_a_straight_pass_places_no_anchor_however_many_submaps_it_fills(lanes, placed):
    along, anchor = np.linspace(-40, 40, 160), np.array([0, -2.6, 2.0])
    tags = np.vstack([np.column_stack([along, lane + 0.4 * np.sin(along / 4), 0 * along])
                      for lane in lanes])
    seen = np.column_stack([tags, np.linalg.norm(tags - anchor, axis=1)])
    found = place(Model(load_config(["wheeled"], [])), seen, 8, 2.0, drift=1.0)
    assert (found.spread < 1) == placed and np.linalg.norm(found.position - anchor) < 0.2


def test_a_rover_that_seemed_to_drive_backwards_is_turned_about_before_it_is_trusted():
    """The audit aligns by the last 10 s of the path, so a late turn shows as lies."""
    result = trial(named("rover", 1))
    assert result.first < 30 and result.lies == 0, str(result)
