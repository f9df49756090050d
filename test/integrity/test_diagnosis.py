"""A fit that is wrong must not pass for a faulty sensor, nor be trusted by calling one noisy."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from problems import case, changed, in_map, located, track

from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.simulation.catalogue import drawn, named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.graph.linearisation import Linearisation
from roslam_eqf_ros.integrity import wiring
from roslam_eqf_ros.integrity.diagnosis import SYMPTOM, Diagnosis
from roslam_eqf_ros.search.paths import dead_reckoning
from roslam_eqf_ros.search.search import search


def relocalised(cold, truth, signs=(1, 1, 1, 1)):
    """In a map of all the anchors, reflected by `signs`."""
    mapped = truth._replace(landmarks=truth.landmarks * signs)
    return search(in_map(cold, mapped, len(cold.anchors)))


def test_a_mirrored_map_is_neither_trusted_nor_blamed_on_the_axes():
    cold, truth, frames = case("room", 0, seconds=40, faults=(), streams=())
    diagnosis, bent = Diagnosis(surveyed=False), relocalised(cold, truth, (1, -1, 1, 1))
    assert diagnosis.review(relocalised(cold, truth), frames, tracking=True)[0].verdict.localised
    assert bent.verdict.localised and bent.problem.noise.motion > SYMPTOM
    judged, findings = diagnosis.review(bent, frames, tracking=False)
    assert not judged.verdict.localised and "without the map" in judged.verdict.reason
    assert not findings


def test_an_imu_that_is_noisier_than_stated_still_relocalises():
    cold, truth, frames = case("room", 0, seconds=40, faults=(), streams=())
    motions = cold.batch.preintegrations
    stated = motions._replace(covariance=motions.covariance / 16)
    found = relocalised(changed(cold, cold.batch._replace(preintegrations=stated)), truth)
    assert found.problem.noise.motion > SYMPTOM
    assert Diagnosis(surveyed=False).review(found, frames, tracking=False)[0].verdict.localised


@pytest.mark.parametrize(("seconds", "beyond_the_fit"), [(16, True), (26, False)])
def test_the_axes_are_judged_from_a_fit_that_is_long_enough(seconds, beyond_the_fit, monkeypatch):
    cold, truth, _ = case("long_flight", 4, seconds=seconds)
    solution = track(located(cold, truth), truth).refused("no map fits")
    examined, moving = [], SimpleNamespace(step=SimpleNamespace(rest=0.0))
    monkeypatch.setattr(wiring, "reversed_axis", lambda *args: examined.append(len(args[2])))
    Diagnosis(surveyed=False).review(solution, [moving] * 100, tracking=True)
    assert (examined[0] > len(cold.durations)) == beyond_the_fit


def test_an_axis_is_not_called_reversed_because_its_cold_start_was_luckier():
    problem, _, frames = case("long_flight", 3, (("map.anchor_side", "below"),), seconds=30)
    too_short = dead_reckoning(problem).nodes(slice(2))
    assert wiring.reversed_axis(problem, too_short, frames) is None


def test_a_rover_may_not_be_above_all_the_anchors_of_a_loaded_map():
    cold, truth, _ = case("room", 0, seconds=40, faults=(), streams=())
    known = in_map(cold, truth, len(cold.anchors))
    loaded = known.given(known.prior._replace(uncalibrated=True))

    def cost_of_side(rise):
        fit = truth.moved(cold.layout, 0.0, np.zeros(3), np.array([0, 0, rise]))
        point = Linearisation(loaded, fit._replace(landmarks=truth.landmarks)).origin()
        return point.squares["anchor_side"].sum()

    lowest, highest = np.sort(truth.landmarks[:, 2])[[0, -1]]
    assert cost_of_side((lowest + highest) / 2) == 0  # the lower ones may be of another floor
    assert cost_of_side(highest + 1) > 100


@pytest.mark.parametrize("seed", [5033, 8564])
def test_a_nearly_flat_survey_with_z_down_is_named(seed):
    result = trial(drawn(seed))
    assert result.lies <= 2 and "its z points down" in result.status.notices["map_mirrored"]


def test_a_survey_below_zero_that_is_too_flat_to_test_is_doubted_in_its_heights():
    result = trial(drawn(8527))
    assert result.status.converged and result.lies <= 2, str(result)
    assert "which way z points" in result.status.notices["map_below_zero"]


def test_a_yaw_rate_that_has_seemed_reversed_is_not_trusted_on_one_better_search():
    result = trial(drawn(8684))
    assert result.lies == 0 and "imu.gyro_signs" in result.status.cures, str(result)


def test_a_survey_of_a_basement_is_not_called_mirrored():
    scenario = named("room", 1, seconds=40, surveyed=True)
    lowered = [replace(mark, position=mark.position - np.array([0, 0, 6]))
               for mark in simulate(scenario).known_map]
    assert trial(scenario, known_map=lowered).status.converged
