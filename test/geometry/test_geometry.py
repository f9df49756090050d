import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.geometry import quaternion, se23, so3, sot3

pytestmark = pytest.mark.parametrize("size", [0.0, 1e-9, 1e-4, 0.5, 3.1])


def vectors(size, count=6):
    directions = np.random.default_rng(1).normal(size=(count, 3))
    return size * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def test_rotations_agree_with_scipy(size):
    reference = Rotation.from_rotvec(vectors(size))
    matrices = so3.exp(vectors(size))
    assert_allclose(matrices, reference.as_matrix(), atol=1e-12)
    assert_allclose(so3.exp(vectors(size)[0]), matrices[0], atol=1e-12)
    assert_allclose(so3.log(matrices), vectors(size), atol=1e-12)
    assert_allclose(so3.to_quaternion(matrices), reference.as_quat(), atol=1e-12)
    assert_allclose(so3.from_quaternion(reference.as_quat()), matrices, atol=1e-12)
    assert_allclose(so3.from_rpy(*reference[0].as_euler("xyz")), matrices[0], atol=1e-12)


def test_float_quaternions_agree_with_scipy(size):
    first, second, point = *Rotation.from_rotvec(vectors(size, 2)), (1.0, -2.0, 3.0)
    assert_allclose(quaternion.from_rows(first.as_matrix()), first.as_quat(), atol=1e-12)
    product = quaternion.multiply(first.as_quat(), quaternion.conjugate(second.as_quat()))
    assert_allclose(quaternion.rotate(product, point), (first * second.inv()).apply(point))


def test_levelling_turns_a_vector_upright(size):
    for up in so3.exp(vectors(size)) @ sot3.E3:
        assert_allclose(so3.levelling(9.8 * up) @ up, sot3.E3, atol=1e-12)


def test_extended_pose_exponential_logarithm_and_adjoint(size):
    tangent = np.concatenate([vectors(size)[0], [1, -2, 3, 4, 5, -6]])
    algebra = np.zeros((5, 5))
    algebra[:3] = np.column_stack([so3.skew(tangent[:3]), tangent[3:6], tangent[6:]])
    pose, other = se23.exp(tangent), np.linspace(-0.4, 0.5, 9)
    assert_allclose(pose, expm(algebra), atol=1e-9)
    assert_allclose(se23.log(pose), tangent, atol=1e-9)
    conjugated = pose @ se23.exp(other) @ se23.inverse(pose)
    assert_allclose(se23.exp(se23.adjoint(pose) @ other), conjugated, atol=1e-9)


def test_log_polar_chart_inverts(size):
    points = so3.exp(vectors(size)) @ sot3.E3 * np.logspace(-2, 2, 6)[:, None]
    assert_allclose(sot3.chart_inverse(sot3.chart(points)), points, atol=1e-10)
