"""A vehicle that starts among new anchors, and hears those of a known map late or hardly."""

import numpy as np
from flights import Run, during, flight, is_range

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.audit import TRUSTED
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.replay import replay


def test_one_anchor_of_a_larger_map_gives_no_heading_in_it():
    truth = flight(seconds=45)
    survey = [Landmark("1", truth.anchors["1"]), Landmark("silent", np.array([30.0, 0, 2]))]
    run = Run(truth, survey).feed(truth.samples())
    assert not run.states_between(0, 45) & set(TRUSTED)
    assert "too few anchors of the known map" in run.status.reason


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
