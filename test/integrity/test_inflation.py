"""What is added to the posterior before it is published."""

from problems import case, located, track

from roslam_eqf_ros.integrity import inflation


def test_a_flight_that_no_anchor_holds_counts_its_drift_again():
    cold, truth, _ = case("long_flight", 6, seconds=30)
    solution = track(located(cold, truth), truth)
    assert solution.verdict.localised and len(solution.settled()) < 4
    assert inflation.of_search(solution)[0][2, 2] > 0.9 * solution.drift[0][2, 2]
