"""Every factor's Jacobians against numerical differentiation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from roslam_eqf_ros import Config
from roslam_eqf_ros.factors import FACTORS
from roslam_eqf_ros.factors.base import Intervals, State
from roslam_eqf_ros.factors.model import Model
from roslam_eqf_ros.filters.eqf import Eqf
from roslam_eqf_ros.filters.layout import Belief
from roslam_eqf_ros.filters.step import VALUES
from roslam_eqf_ros.geometry import se23, so3

SETTINGS = {"motion.height_sigma": 0.2, "imu.mount_rpy": [10, -20, 70],
            "imu.mount_position": [0.3, -0.1, 0.2]}
VALUE_COUNTS = {"odometry": 3, "gnss": 6, "pose": 9}
EXTRA_SETTINGS = {
    "no_slip": {"motion.slip_sigma": 0.01},
    "upright": {"motion.source": "odometry"},
    "anchor_height": {"map.anchor_height_sigma": 1},
    "anchor_side": {"map.anchor_side": "above"},
}
STEP = 1e-6


def case(kind):
    """The factor, a state and a reading, all drawn at random."""
    rng = np.random.default_rng(len(kind.name))
    model = Model(Config(SETTINGS | EXTRA_SETTINGS.get(kind.name, {})))
    turn = 0.2 * rng.normal(size=(1, 3))
    intervals = Intervals(np.array([0.5]), turn, so3.exp(-turn / 2), np.array([0.01]),
                          rng.normal(size=(1, 6)), np.array([False]))
    calibration = 0.2 * rng.normal(size=(1, model.layout.size))
    calibration[:, model.layout["range_blur"]] = 0  # the rest is not fitted to its term
    anchors = 5 * rng.normal(size=(1, 2 if kind.stream and kind.stream.ids else 1, 4))
    anchors[..., 2] = -np.abs(anchors[..., 2]) - 1  # on the wrong side
    at = State(so3.exp(rng.normal(size=(1, 3))), *rng.normal(size=(5, 1, 3)), calibration, anchors,
               intervals, model.layout, model.gravity)
    rows = rng.uniform(0.1, 1, (1, VALUES + VALUE_COUNTS.get(kind.name, 1)))
    return model.factors[kind.name], at, rows


def nudged(at, name, change):
    if name == "attitude":
        turn = so3.exp(change)
        return at._replace(rotation=turn @ at.rotation, pace=at.pace @ turn.T,
                           acceleration=at.acceleration @ turn.T)
    if name in at.layout.blocks:
        calibration = at.calibration.copy()
        calibration[:, at.layout[name]] += change
        return at._replace(calibration=calibration)
    value = getattr(at, name)
    return at._replace(**{name: value + change.reshape(value.shape)})


@pytest.mark.parametrize("kind", [kind for kind in FACTORS if kind.corrects],
                         ids=lambda kind: kind.name)
def test_jacobians_are_right_and_none_is_missing(kind):
    factor, at, rows = case(kind)
    residual = factor.residual(at, rows)
    sizes = {"attitude": 3, "velocity": 3, "position": 3, "travel": 3, "anchors": at.anchors.size,
             **{name: len(block.sigma) for name, block in at.layout.blocks.items()}}
    assert set(residual.jacobians) <= set(sizes) and residual.error.shape == (1, factor.dimension)
    for name, size in sizes.items():
        slopes = [(factor.residual(nudged(at, name, change), rows).error - residual.error)[0] / STEP
                  for change in STEP * np.eye(size)]
        given = np.reshape(
            residual.jacobians.get(name, np.zeros((len(slopes[0]), size))), (-1, size)
        )
        assert_allclose(given, np.transpose(slopes), atol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", ["range", "no_slip", "odometry", "level", "rangefinder"])
def test_only_gnss_could_tell_the_filter_its_heading(name):
    factor, at, rows = case(next(kind for kind in FACTORS if kind.name == name))
    at.calibration[:, at.layout["ground_slope"]] = 0  # a slope that is known does tell it
    pose = se23.from_parts(at.rotation, at.velocity, at.position)[0]
    belief = Belief(pose, at.calibration[0], at.anchors[0], np.eye(at.layout.core + 4))
    state = Eqf(at.layout, belief, at.gravity)
    state.travel, state.duration = at.travel[0], 0.5
    error, _, jacobians, _ = factor.residual(at, rows)
    matrix = state.output_matrix(error.shape, jacobians, np.zeros((1, 1), int))
    assert_allclose(matrix[:, 2], 0, atol=1e-9)
