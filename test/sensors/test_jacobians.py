"""Every sensor's Jacobians against numerical differentiation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from roslam_eqf_ros import Config
from roslam_eqf_ros.estimator.aiding import output_matrix
from roslam_eqf_ros.filters.eqf import Eqf
from roslam_eqf_ros.filters.layout import Belief
from roslam_eqf_ros.filters.step import VALUES
from roslam_eqf_ros.geometry import se23, so3
from roslam_eqf_ros.sensors import SENSORS
from roslam_eqf_ros.sensors.base import Links, State
from roslam_eqf_ros.sensors.model import Model

SETTINGS = {"motion.height_sigma": 0.2, "imu.mount_rpy": [10, -20, 70],
            "imu.mount_position": [0.3, -0.1, 0.2]}
VALUE_COUNTS = {"odometry": 3, "gnss": 6}
STEP = 1e-6


def case(kind):
    """The sensor, a state and a reading, all drawn at random."""
    rng = np.random.default_rng(len(kind.name))
    extra = {"no_slip": {"motion.slip_sigma": 0.01}, "upright": {"motion.source": "odometry"}}
    model = Model(Config({**SETTINGS, **extra.get(kind.name, {})}))
    turn = 0.2 * rng.normal(size=(1, 3))
    links = Links(np.array([0.5]), turn, so3.exp(-turn / 2), np.array([0.01]),
                  rng.normal(size=(1, 6)), np.array([False]))
    at = State(so3.exp(rng.normal(size=(1, 3))), *rng.normal(size=(3, 1, 3)),
               0.2 * rng.normal(size=(1, model.layout.size)), 5 * rng.normal(size=(1, 2, 4)),
               links, model.layout, model.gravity)
    return (
        model.sensors[kind.name],
        at,
        rng.uniform(0.1, 1, (1, VALUES + VALUE_COUNTS.get(kind.name, 1))),
    )


def nudged(at, name, change):
    if name == "attitude":
        return at._replace(rotation=so3.exp(change) @ at.rotation)
    if name in at.layout.blocks:
        calibration = at.calibration.copy()
        calibration[:, at.layout[name]] += change
        return at._replace(calibration=calibration)
    value = getattr(at, name)
    return at._replace(**{name: value + change.reshape(value.shape)})


@pytest.mark.parametrize("kind", SENSORS, ids=lambda kind: kind.name)
def test_jacobians_are_right_and_none_is_missing(kind):
    sensor, at, rows = case(kind)
    residual = sensor.residual(at, rows)
    sizes = {"attitude": 3, "velocity": 3, "position": 3, "travel": 3, "anchors": 8,
             **{name: len(block.sigma) for name, block in at.layout.blocks.items()}}
    assert set(residual.jacobians) <= set(sizes)
    for name, size in sizes.items():
        slopes = [(sensor.residual(nudged(at, name, change), rows).error - residual.error)[0] / STEP
                  for change in STEP * np.eye(size)]
        given = np.reshape(
            residual.jacobians.get(name, np.zeros((len(slopes[0]), size))), (-1, size)
        )
        assert_allclose(given, np.transpose(slopes), atol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", ["no_slip", "odometry", "level", "rangefinder"])
def test_only_gnss_could_tell_the_filter_its_heading(name):
    sensor, at, rows = case(next(kind for kind in SENSORS if kind.name == name))
    pose = se23.from_parts(at.rotation, at.velocity, at.position)[0]
    state = Eqf(
        at.layout,
        Belief(pose, at.calibration[0], at.anchors[0], np.eye(at.layout.core + 8)),
        at.gravity,
    )
    state.travel = at.travel[0]
    matrix = state.from_plain(output_matrix(state, sensor.residual(at, rows), 0.5))
    assert_allclose(matrix[:, 2], 0, atol=1e-9)
