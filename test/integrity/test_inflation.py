"""What is added to the posterior before it is published."""

import numpy as np
from problems import case, located, track, with_range_errors

from roslam_eqf_ros.integrity import inflation
from roslam_eqf_ros.search.search import search


def test_a_flight_that_no_anchor_holds_counts_its_drift_again():
    cold, truth, _ = case("long_flight", 6, seconds=30)
    solution = track(located(cold, truth), truth)
    assert solution.verdict.localised and len(solution.settled()) < 4
    assert inflation.of_search(solution)[0][2, 2] > 0.9 * solution.drift[0][2, 2]


def test_a_height_that_stands_out_on_weak_evidence_is_published_as_vaguer():
    cold, truth, _ = case("room", 0, seconds=40, faults=(), streams=())
    lifted = truth.landmarks + np.outer(np.arange(len(cold.anchors)) == 0, [0, 0, 4, 0])
    high, low = (np.linalg.norm(truth.positions[1:] - places[0, :3], axis=1)
                 for places in (lifted, truth.landmarks))
    errors = (high - low)[cold.batch.range_intervals] * (cold.batch.anchors == cold.anchors[0])
    solution = search(with_range_errors(cold, errors), [truth._replace(landmarks=lifted)])
    odd, *others = (grade.inflation[2, 2] for grade in inflation.of_search(solution)[1])
    assert odd > max(others)
