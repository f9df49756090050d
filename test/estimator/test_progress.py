"""The log says when mapping can stop."""

from flights import flight

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.faults import FaultLog
from roslam_eqf_ros.io.replay import replay


def variances_when_told(simulation, known_map=()):
    """The anchors' variances each time that the log says so, and the estimator."""
    told = []

    def listen(message):
        if message.startswith("more motion would no longer improve the map"):
            told.append({mark.anchor: mark.covariance.trace() for mark in estimator.landmarks()})

    estimator = Estimator(simulation.scenario.config(), known_map, faults=FaultLog(listen))
    replay(simulation.samples(), estimator)
    return told, estimator


def test_it_is_said_once_the_anchors_stop_narrowing_and_not_in_a_map_that_was_finished():
    told, estimator = variances_when_told(flight(seconds=240, imu_rate=50))
    (then,) = told
    assert all(mark.covariance.trace() > 0.8 * then[mark.anchor] for mark in estimator.landmarks())
    assert not estimator.status().events
    assert variances_when_told(flight(seconds=90, imu_rate=50), estimator.landmarks())[0] == []
