"""What goes wrong only after a long way: a loose frame, anchors on a circle, a map that shrinks."""

import numpy as np
import pytest
from problems import case, changed, empty_map, located, with_range_errors

from roslam_eqf_ros.filters.layout import POSITION
from roslam_eqf_ros.filters.step import DISTANCE
from roslam_eqf_ros.mapping.submap import Submap
from roslam_eqf_ros.search.acceptance import SETTLED, Grade
from roslam_eqf_ros.search.search import search

VAGUE = Grade()


def add(global_map, problem, fit, grade=VAGUE, joined=False, times=1, refine=False):
    """One submap, which counts so many `times`, as on a whole site."""
    submap = Submap(problem, fit, joined, stepped=frozenset())
    submap.information, submap.gradient = times * submap.information, times * submap.gradient
    global_map.add(submap, dict.fromkeys(problem.anchors, grade), refine)
    return submap


def belief_at_end(global_map, anchors=()):
    return global_map.prior(list(anchors), None, 0, joined=True).belief


def first_lane():
    problem, truth, _ = case("campus", 0, seconds=25)
    return problem, search(located(problem, truth)).fit, empty_map(problem.model)


def test_noise_does_not_add_up_to_a_scale_that_a_rover_never_excites():
    problem, fit, global_map = first_lane()
    add(global_map, problem, fit, times=100)
    calibration = belief_at_end(global_map).calibration
    assert abs(calibration[problem.layout["accel_scale"]][2]) < 0.01
    assert np.abs(calibration[problem.layout["gyro_scale"]][:2]).max() < 0.01


def test_submaps_that_disagree_do_not_shrink_the_map():
    cold, truth, _ = case("campus", 0, seconds=40)

    def scale(error):
        global_map = empty_map(cold.model)
        for sign in (1, -1):
            wave = np.sin(cold.batch.ranges[:, DISTANCE] / 3)
            bent = with_range_errors(cold, sign * error * wave)
            problem, fit, *_ = search(located(bent, truth, known=len(cold.anchors)), [truth])
            add(global_map, problem, fit, SETTLED, times=30)
        return belief_at_end(global_map).calibration[cold.layout["range_scale"]]

    assert scale(0.2) == pytest.approx(scale(0.0), abs=0.002)


def test_tethers_say_nothing_of_the_scale(monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.mapping.submap.TETHER", 0.1)  # as much as a whole site's
    problem, fit, global_map = first_lane()
    add(global_map, problem, fit, refine=True)
    variance = belief_at_end(global_map).covariance.diagonal()[problem.layout.rows("range_scale")]
    assert variance**0.5 > 0.8 * 0.003


def test_the_start_fixes_the_gauge_while_the_map_lacks_the_datum_anchors():
    problem, fit, global_map = first_lane()
    global_map.datum = dict.fromkeys(("heard", "only", "later"), np.zeros(3))
    add(global_map, problem, fit, refine=True)
    assert belief_at_end(global_map).covariance.diagonal()[POSITION].max() < 5**2


def test_a_submap_stays_where_the_window_had_it_but_the_next_prior_owes_nothing_to_that():
    problem, truth, _ = case("campus", 0, seconds=25)  # one line; the truth is as later data has it
    global_map = empty_map(problem.model)
    submap = add(global_map, problem, truth, SETTLED, refine=True)
    assert np.abs(submap.fit.landmarks - truth.landmarks).max() < 0.2
    assert np.abs(list(global_map.places.values()) - truth.landmarks).max() < 0.2
    assert np.abs(belief_at_end(global_map, problem.anchors).landmarks - truth.landmarks).max() > 1


def test_a_step_between_two_submaps_of_one_line_is_no_second_lane():
    problem, truth, _ = case("tunnel", 0, seconds=45)
    global_map = empty_map(problem.model)
    for step in (0, 3):
        add(global_map, problem, truth.moved(problem.layout, 0.0, np.zeros(3), [0, step, 0]),
            joined=bool(step))
    assert not global_map.places


def test_passes_that_may_have_drifted_in_height_place_fewer_anchors():
    cold, truth, _ = case("aerial", 0, seconds=40)

    def placed(height):
        global_map = empty_map(cold.model)
        for _ in range(2):
            add(global_map, located(cold, truth, height=height), truth)
        return len(global_map.places)

    assert placed(5.0) < placed(0.01) == len(cold.anchors)


@pytest.mark.parametrize(("rise", "is_placed"), [(0, True), (-10, False)])
def test_passes_alone_do_not_place_an_anchor_far_above_its_neighbours(rise, is_placed):
    cold, truth, _ = case("aerial", 0, seconds=40)
    global_map = empty_map(cold.model)
    for index, place in enumerate(truth.landmarks):
        global_map.places[f"neighbour {index}"] = place + np.array([1, 1, rise, 0])
    for _ in range(2):
        add(global_map, located(cold, truth, height=0.01), truth)
    assert {name in global_map.places for name in cold.anchors} == {is_placed}


def test_a_range_between_anchors_counts_in_one_submap_only():
    problem, truth, _ = case("takeoff", 0, seconds=20)
    global_map, batch, anchors = empty_map(problem.model), problem.batch, problem.anchors
    add(global_map, problem, truth, SETTLED, refine=True)

    def ranged():
        prior = global_map.prior(anchors, batch.poses[0], batch.stamps[-1], True)
        later = changed(problem, prior=prior)
        term = later.terms.get("anchor_ranges")
        return [{later.anchors[slot] for slot in pair} for pair in term.slots] if term else []

    assert not ranged()
    global_map.retire(anchors[0])
    assert ranged() and all(anchors[0] in pair for pair in ranged())


def test_an_anchor_s_inflation_turns_with_the_map():
    problem, truth, _ = case("clean", 0, seconds=20)
    global_map = empty_map(problem.model)
    add(global_map, problem, truth, SETTLED._replace(inflation=np.diag([4.0, 0, 0])), refine=True)
    global_map.move_to_earth(np.pi / 2, np.zeros(3), np.zeros(3))
    assert global_map.grades[problem.anchors[0]].inflation == pytest.approx(np.diag([0, 4.0, 0]))
