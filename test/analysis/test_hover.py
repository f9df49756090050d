"""Each case of the hover gives the estimator the data that it claims."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis import hover
from roslam_eqf_ros.parameters import Config


@pytest.fixture
def fly(monkeypatch):
    """With an estimator that knows the truth, but for an error of `off` times the time."""
    def flown(conditions, seconds=10, off=0.0):
        drone, imu, ranges = hover.Multirotor(), [], []

        class Oracle:
            state = "converged"

            def __init__(self, *_):
                self.status, self.close = lambda: self, lambda: None
                self.add_imu = lambda stamp, gyro, accel: imu.append((*gyro, *accel))
                self.add_range = lambda stamp, *_: ranges.append(stamp / 1e9)

            def odometry(self):
                fields = {"position": drone.position + [off * (len(imu) / 100 - 30), 0, 0],
                          "orientation": Rotation.from_matrix(drone.attitude).as_quat(),
                          "velocity": drone.velocity @ drone.attitude,
                          "pose_covariance": 1e-4 * np.eye(6)}
                return SimpleNamespace(**fields)

        with monkeypatch.context() as patch:
            patch.setattr(hover, "Multirotor", lambda: drone)
            patch.setattr(hover, "Estimator", Oracle)
            result = hover.hover(Config(), 1, seconds, conditions)
        return result, np.array(imu)[3000:], np.array(ranges)

    return flown


def test_shaking_and_warming_show_in_the_imu_and_move_nothing(fly):
    result, imu, _ = fly(hover.CASES["shaking"])
    assert imu.std(axis=0) == pytest.approx([0.02] * 3 + [0.4] * 3, rel=0.1)
    assert result.stray < 0.1 and (result.trusted, result.lies) == (1, 0)
    drift = fly(hover.CASES["warming"])[1] - fly(hover.CASES["calm"])[1]
    assert drift[-1] == pytest.approx([0, 0, np.radians(0.1) / 30, 0, 0, 0], rel=0.01)


def test_gusts_move_the_drone_and_an_outage_takes_its_ranges(fly):
    result, _, ranges = fly(hover.CASES["outage"], 35)
    assert 0.2 < result.stray < 1 and result.error < 1e-9
    assert np.diff(ranges).max() == pytest.approx(12.1)


def test_an_estimate_that_drifts_lies_and_takes_the_drone_away(fly):
    result, imu, _ = fly(hover.CASES["calm"], 60, off=1)
    assert 10 < result.stray < 10.1 and len(imu) < 1300 and result.lies >= 10


def test_a_hover_needs_a_second():
    with pytest.raises(ValueError, match="seconds must be 1 or more"):
        hover.hover(Config(), 1, 0)
