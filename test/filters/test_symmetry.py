"""The paper's lemmas and matrices, on random elements."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from roslam_eqf_ros.filters.reference import dense
from roslam_eqf_ros.filters.reference.symmetry import (
    State,
    Tangent,
    act,
    act_on_ranges,
    chart,
    from_chart,
    lift,
    measure,
    origin,
)
from roslam_eqf_ros.geometry import se23, so3, sot3

COUNT, SIZE = 3, 18
GRAVITY = np.array([0, 0, -9.81])


@pytest.fixture(params=range(5))
def rng(request):
    return np.random.default_rng(request.param)


def element(rng):
    return Tangent(rng.normal(size=9), rng.normal(size=(COUNT, 3)), rng.normal(size=COUNT)).exp()


def state(rng):
    return act(element(rng), origin(COUNT))


def flat(parts):
    return np.concatenate([part.ravel() for part in parts])


def derivative(function, size, step=1e-5):
    columns = [(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)]
    return np.column_stack(columns)


def dynamics(now, gyro, accel):
    rotation, velocity, _ = se23.parts(now.pose)
    rate = np.zeros((5, 5))
    rate[:3] = np.column_stack([rotation @ so3.skew(gyro), rotation @ accel + GRAVITY, velocity])
    return State(rate, -np.cross(gyro, now.landmarks) - rotation.T @ velocity)


def test_group_axioms(rng):
    a, b, c = element(rng), element(rng), element(rng)
    identity = from_chart(np.zeros(SIZE))
    assert_allclose(flat((a @ b) @ c), flat(a @ (b @ c)), atol=1e-10)
    assert_allclose(flat(a @ identity), flat(a))
    assert_allclose(flat(a @ a.inverse()), flat(identity), atol=1e-10)


def test_both_actions_are_right_actions(rng):
    a, b, now = element(rng), element(rng), state(rng)
    assert_allclose(flat(act(a, act(b, now))), flat(act(b @ a, now)), atol=1e-10)
    assert_allclose(flat(act(a @ a.inverse(), now)), flat(now), atol=1e-10)
    ranges = measure(now)
    assert_allclose(act_on_ranges(a, act_on_ranges(b, ranges)), act_on_ranges(b @ a, ranges))


def test_output_is_equivariant(rng):
    a, now = element(rng), state(rng)
    assert_allclose(measure(act(a, now)), act_on_ranges(a, measure(now)))


def test_lift_reproduces_the_dynamics(rng):
    now, (gyro, accel) = state(rng), rng.normal(size=(2, 3))
    velocity = lift(now, gyro, accel, GRAVITY)
    lifted = derivative(lambda t: flat(act(velocity.exp(t[0]), now)), 1)[:, 0]
    assert_allclose(lifted, flat(dynamics(now, gyro, accel)), atol=1e-5)


def test_chart_is_normal_about_the_origin(rng):
    coordinates = 0.5 * rng.normal(size=SIZE)
    assert_allclose(chart(act(from_chart(coordinates), origin(COUNT))), coordinates, atol=1e-10)
    slope = derivative(lambda move: sot3.chart(sot3.E3 + move), 3)
    assert_allclose(slope, sot3.CHART_DIFFERENTIAL, atol=1e-8)


def test_state_and_input_matrices_match_the_error_dynamics(rng):
    observer, (gyro, accel) = element(rng), rng.normal(size=(2, 3))
    velocity = lift(dense.estimate(observer), gyro, accel, GRAVITY)

    def error_rate(error, noise):
        truth = act(from_chart(error) @ observer, origin(COUNT))
        true_velocity = lift(truth, gyro + noise[:3], accel + noise[3:], GRAVITY)

        def later(t):
            moved = act(true_velocity.exp(t[0]), truth)
            return chart(act((observer @ velocity.exp(t[0])).inverse(), moved))

        return derivative(later, 1)[:, 0]

    by_error = derivative(lambda error: error_rate(error, np.zeros(6)), SIZE, 1e-4)
    by_noise = derivative(lambda noise: error_rate(np.zeros(SIZE), noise), 6, 1e-4)
    assert_allclose(dense.state_matrix(observer, GRAVITY), by_error, atol=1e-4)
    assert_allclose(dense.input_matrix(observer), by_noise, atol=1e-4)


def test_equivariant_output_matrix_is_one_order_better(rng):
    observer, direction, heard = element(rng), rng.normal(size=SIZE), [2, 0]
    predicted = measure(dense.estimate(observer))[heard]
    plain = dense.output_matrix(observer, heard, predicted)

    def ranges(error):
        return measure(dense.estimate(from_chart(error) @ observer))[heard]

    def misfits(error):
        star = dense.output_matrix(observer, heard, ranges(error))
        return [np.linalg.norm(ranges(error) - predicted - c @ error) for c in (plain, star)]

    assert_allclose(plain, derivative(ranges, SIZE), atol=1e-7)
    orders = np.log10(np.divide(misfits(1e-2 * direction), misfits(1e-3 * direction)))
    assert_allclose(orders, [2, 3], atol=0.05)
