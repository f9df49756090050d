"""One search by itself: its hypotheses, its verdict, and what it learns of the noise."""

import numpy as np
import pytest
from problems import case, in_map, with_range_errors

from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.graph.gaussian import inverse
from roslam_eqf_ros.graph.linearisation import Linearisation
from roslam_eqf_ros.search.acceptance import within_map
from roslam_eqf_ros.search.noise import range_shares
from roslam_eqf_ros.search.search import History, search
from roslam_eqf_ros.search.uncertainty import measure


@pytest.mark.parametrize(("side", "localised"), [("above", True), ("any", False)])
def test_a_mirror_image_that_fits_as_well_is_not_ruled_out(side, localised):
    """On a flat floor the best fit is tight, and only the others show that it proves nothing."""
    solution = search(case("antenna_delay", 0, (("map.anchor_side", side),), faults=(),
                           seconds=50).problem)
    assert solution.verdict.consistent and solution.verdict.localised == localised
    assert localised or solution.uncertainty.spread.max() > 2


def test_tilt_position_and_heading_are_graded_apart():
    cold, truth, _ = case("clean", 0, seconds=6, rest=6)
    verdict = search(in_map(cold, truth, known=len(cold.anchors))).verdict
    assert (verdict.tilt, verdict.position, verdict.heading) == (True, True, False)


def test_noise_follows_the_data(monkeypatch):
    stated = ("range.sigma", 0.1), ("imu.accel_noise", 0.004)
    problem = case("clean", 0, stated, seconds=50, range_sigma=0.2, accel_noise=0.02).problem
    monkeypatch.setattr("roslam_eqf_ros.search.reweighting.REFITS", 8)
    noise = search(problem).problem.noise
    assert noise.scatter == pytest.approx(2, rel=0.2) and not noise.widened


def test_an_anchor_that_is_noisier_than_the_rest_has_less_say():
    cold, truth, _ = case("room", 0, seconds=40, faults=(), streams=())
    is_first = cold.batch.anchors == cold.anchors[0]
    errors = 0.2 * np.sin(cold.batch.range_intervals / 1.5) * is_first
    problem, fit, *_ = search(with_range_errors(cold, errors), [truth])
    shares = range_shares(problem, fit)
    noisy, *others = (shares[problem.bins.slot == slot].mean() for slot in range(len(cold.anchors)))
    assert noisy < 0.6 * min(others)


@pytest.mark.parametrize(("kind", "block", "size"), [
    ("latency", "range_delay", 0.3), ("scale", "range_scale", 0.05)])
def test_a_prior_is_widened_only_for_the_fault_that_is_there(kind, block, size):
    faulty = case("scale", 0, seconds=40, faults=(fault(kind, size=size),))
    problem, fit, *_ = search(faulty.problem)
    assert problem.noise.widened == {block}
    assert fit.calibration[-1, problem.layout[block]] == pytest.approx(size, rel=0.2)


def test_a_fit_with_an_implausible_calibration_is_not_consistent():
    verdict = search(case("accel_in_g", 0, seconds=30).problem).verdict
    assert not verdict.consistent and not verdict.localised


def test_an_anchor_at_the_limit_stays_as_it_was():
    def under(limit):
        return case("clean", 0, (("map.settled_sigma", limit),), seconds=45).problem

    first = search(under(0.55))
    tight = under(0.95 * first.uncertainty.spread[1:].max())
    without, with_past = (search(tight, [first.fit], History(before, tracking=True))
                          for before in ((), first.settled()))
    assert len(without.settled()) < len(with_past.settled()) == len(first.grades)


@pytest.mark.parametrize(("name", "known", "is_placed"),
                         [("tunnel", 2, False), ("tunnel", 3, True), ("rover", 2, True)])
def test_two_anchors_place_a_fit_only_if_their_sides_are_proven(name, known, is_placed):
    cold, truth, _ = case(name, 0, seconds=45)
    solution = within_map(search(in_map(cold, truth, known), [truth]), mapped=20)
    assert ("too few anchors of the known map" not in solution.verdict.reason) == is_placed


def test_the_same_shape_elsewhere_in_a_known_map_is_another_hypothesis():
    cold, truth, _ = case("clean", 0, seconds=20)
    problem, pivot = in_map(cold, truth, known=2), truth.landmarks[0, :3]
    covariance = inverse(Linearisation(problem, truth).information()[0])
    errors = measure(problem, truth, covariance, [truth.moved(problem.layout, 1.0, pivot, pivot)],
                     0 * truth.landmarks[:, :3])
    assert errors.heading == pytest.approx(1.0)
