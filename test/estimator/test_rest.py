"""Rest helps a vehicle that stands, and must not be found in one that hovers."""

import numpy as np
import pytest

from roslam_eqf_ros.analysis.audit import trial
from roslam_eqf_ros.analysis.hover import hover
from roslam_eqf_ros.analysis.simulation.catalogue import drawn, named
from roslam_eqf_ros.io.config import load_config


@pytest.mark.parametrize("seed", range(2))
def test_a_drone_that_hovers_on_the_output_stays_on_its_spot(seed):
    flown = hover(load_config(["aerial"], []), seed, seconds=40)
    assert flown.stray < 0.25 and flown.trusted == 1


def test_rest_steadies_a_drone_that_has_landed():
    def jitter(detect_rest):
        result = trial(named("hard_landing", 1, seconds=80), {"imu.detect_rest": detect_rest})
        assert result.status.converged
        return np.linalg.norm(result.path[result.path[:, 0] > 70, 1:].std(0))

    assert jitter(True) < jitter(False) / 2


def test_a_slow_turn_at_a_waypoint_is_not_taken_for_rest_before_the_first_trust():
    result = trial(drawn(8211))
    assert result.first < 75 and result.lies == 0, str(result)
