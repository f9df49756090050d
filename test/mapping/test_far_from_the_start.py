"""What goes wrong only after a long way: a loose frame, anchors on a ring, a map that shrinks."""

import numpy as np
import pytest
from problems import located, problem_of, true_fit

from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.filters.layout import POSITION, YAW
from roslam_eqf_ros.filters.step import DISTANCE
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.mapping.atlas import Atlas
from roslam_eqf_ros.mapping.chart import chart_of
from roslam_eqf_ros.mapping.piece import Piece
from roslam_eqf_ros.mapping.placing import place
from roslam_eqf_ros.mapping.problem import FAR, Problem
from roslam_eqf_ros.mapping.search import search
from roslam_eqf_ros.mapping.solver import Linearisation
from roslam_eqf_ros.mapping.starts import continued
from roslam_eqf_ros.mapping.verdict import MAPPED, Grade
from roslam_eqf_ros.sensors.model import Model


def test_a_loose_frame_neither_unsettles_anchors_nor_moves_the_fit(monkeypatch):
    simulation, problem = problem_of(named("room", 0, seconds=70), monkeypatch)
    truth = true_fit(simulation, problem)
    tight, loose = (search(located(problem, truth, *sigmas)) for sigmas in ((), (30.0, 0.3)))
    assert len(loose.settled()) == len(tight.settled()) == 4
    assert np.abs(loose.fit.positions - tight.fit.positions).max() < 0.02
    assert loose.problem.prior.belief.covariance[YAW, YAW] == pytest.approx(0.3**2)


def test_a_smaller_map_fits_a_rover_no_better(monkeypatch):
    simulation, problem = problem_of(named("campus", 0, seconds=25), monkeypatch)
    solution = search(located(problem, true_fit(simulation, problem)))
    problem, fit = solution.problem, solution.fit
    slip = [term.sensor.name for term in problem.terms].index("no_slip")

    def slip_costs(size):
        """Sideways in the radio's units; upwards in metres, as that axis has its own scale."""
        calibration = fit.calibration.copy()
        calibration[:, problem.layout["axle"]] *= size
        scale = calibration[:, problem.layout["range_scale"]]
        scale[:] = (1 + scale) / size - 1
        model = Linearisation(problem, fit._replace(positions=size * fit.positions,
                                                    calibration=calibration))
        return (model.origin().residuals[slip].error ** 2).sum(0) / [1, size**2]

    assert slip_costs(0.9) == pytest.approx(slip_costs(1.0), rel=1e-3)


def test_noise_does_not_add_up_to_a_scale_that_a_rover_never_excites(monkeypatch):
    simulation, problem = problem_of(named("campus", 0, seconds=25), monkeypatch)
    atlas = Atlas(problem.model, chart_of([], problem.model, np.zeros(3)))
    fit = search(located(problem, true_fit(simulation, problem))).fit
    piece = Piece(problem, fit, False, False)
    piece.information, piece.gradient = 100 * piece.information, 100 * piece.gradient  # a site's
    atlas.add(piece, dict.fromkeys(problem.anchors, Grade()), refine=False)
    calibration = atlas.prior([], None, 0, joined=True, stepped=False).belief.calibration
    assert abs(calibration[problem.layout["accel_scale"]][2]) < 0.01
    assert np.abs(calibration[problem.layout["gyro_scale"]][:2]).max() < 0.01


def test_pieces_that_disagree_do_not_shrink_the_map(monkeypatch):
    simulation, cold = problem_of(named("campus", 0, seconds=40), monkeypatch)
    truth = true_fit(simulation, cold)

    def scale(error):
        atlas = Atlas(cold.model, chart_of([], cold.model, np.zeros(3)))
        for sign in (1, -1):
            ranges = cold.batch.ranges.copy()
            ranges[:, DISTANCE] += sign * error * np.sin(ranges[:, DISTANCE] / 3)
            bent = Problem(cold.model, cold.batch._replace(ranges=ranges), cold.anchors, cold.prior,
                           cold.noise)
            problem, fit, *_ = search(located(bent, truth, known=len(cold.anchors)), [truth])
            piece = Piece(problem, fit, False, False)
            piece.information, piece.gradient = 30 * piece.information, 30 * piece.gradient
            atlas.add(piece, dict.fromkeys(cold.anchors, MAPPED), refine=False)
        calibration = atlas.prior([], None, 0, joined=True, stepped=False).belief.calibration
        return calibration[cold.layout["range_scale"]]

    assert scale(0.2) == pytest.approx(scale(0.0), abs=0.002)


def test_a_step_between_two_pieces_of_one_line_is_no_second_lane(monkeypatch):
    simulation, cold = problem_of(named("tunnel", 0, seconds=45), monkeypatch)
    atlas = Atlas(cold.model, chart_of([], cold.model, np.zeros(3)))
    for step in (0, 3):
        fit = true_fit(simulation, cold).moved(cold.layout, 0.0, np.zeros(3), [0, step, 0])
        atlas.add(Piece(cold, fit, bool(step), False), dict.fromkeys(cold.anchors, Grade()),
                  refine=False)
    assert not atlas.places


def after_one_piece(monkeypatch, frame=()):
    """The covariance at the end of an atlas that has one, and the layout."""
    simulation, problem = problem_of(named("campus", 0, seconds=25), monkeypatch)
    atlas = Atlas(problem.model, chart_of([], problem.model, np.zeros(3)))
    fit = search(located(problem, true_fit(simulation, problem))).fit
    piece = Piece(problem, fit, False, False)
    if frame:
        atlas.frame, piece.start_sigma[POSITION] = dict.fromkeys(frame, np.zeros(3)), FAR
    atlas.add(piece, dict.fromkeys(problem.anchors, Grade()))
    return atlas.prior([], None, 0, joined=True, stepped=False).belief.covariance, problem.layout


def test_tethers_say_nothing_of_the_scale(monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.mapping.piece.TETHER", 0.1)  # as much as a whole site's
    covariance, layout = after_one_piece(monkeypatch)
    assert covariance.diagonal()[layout.rows("range_scale")] ** 0.5 > 0.8 * 0.003


def test_the_start_holds_the_frame_while_the_atlas_lacks_the_anchors_that_did(monkeypatch):
    covariance, _ = after_one_piece(monkeypatch, frame=("heard", "only", "later"))
    assert covariance.diagonal()[POSITION].max() < 5**2


def test_a_piece_stays_where_the_window_had_it_but_its_prior_owes_nothing_to_that(monkeypatch):
    simulation, problem = problem_of(named("campus", 0, seconds=25), monkeypatch)
    truth = true_fit(simulation, problem)  # as later data would have it; this piece is one line
    atlas = Atlas(problem.model, chart_of([], problem.model, np.zeros(3)))
    piece = Piece(problem, truth, False, False)
    atlas.add(piece, dict.fromkeys(problem.anchors, MAPPED))
    prior = atlas.prior(problem.anchors, None, 0, joined=True, stepped=False).belief
    assert np.abs(piece.fit.landmarks - truth.landmarks).max() < 0.2
    assert np.abs(list(atlas.places.values()) - truth.landmarks).max() < 0.2
    assert np.abs(prior.landmarks - truth.landmarks).max() > 1


@pytest.mark.parametrize(("variance", "kept"), [(0.01, False), (4.0, True)])
def test_a_search_resumes_from_its_own_anchors_unless_the_atlas_knows_better(
        variance, kept, monkeypatch):
    simulation, cold = problem_of(named("room", 0, seconds=12), monkeypatch)
    truth = true_fit(simulation, cold)
    problem = located(cold, truth, known=4)
    rows = problem.layout.anchors(range(4)).ravel()
    problem.prior.belief.covariance[rows, rows] = variance
    earlier = truth._replace(landmarks=truth.landmarks + [0, 0, 3, 0])
    guess = continued(problem, problem.batch.stamps, problem.anchors, earlier)
    assert guess.landmarks == pytest.approx((earlier if kept else truth).landmarks)


@pytest.mark.parametrize(("lanes", "placed"), [((-1.4,), False), ((-1.4, 1.4), True)])
def test_a_straight_pass_places_no_anchor_however_many_pieces_it_fills(lanes, placed):
    along, anchor = np.linspace(-40, 40, 160), np.array([0, -2.6, 2.0])
    tags = np.vstack([np.column_stack([along, lane + 0.4 * np.sin(along / 4), 0 * along])
                      for lane in lanes])
    seen = np.column_stack([tags, np.linalg.norm(tags - anchor, axis=1)])
    found = place(Model(load_config(["wheeled"], [])), seen, 8, 2.0, drift=1.0)
    assert (found.spread < 1) == placed and np.linalg.norm(found.position - anchor) < 0.2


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
    assert "could not be followed" in result.status.notices["map_discarded"]
