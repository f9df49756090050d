"""The fast filters against the dense form, numerical derivatives and the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from test_symmetry import GRAVITY, derivative

from roslam_eqf_ros import Config
from roslam_eqf_ros.estimator.observer import Observer
from roslam_eqf_ros.factors.model import Model
from roslam_eqf_ros.filters.ekf import Ekf
from roslam_eqf_ros.filters.eqf import Eqf
from roslam_eqf_ros.filters.integrator import ImuNoise, Integrator
from roslam_eqf_ros.filters.layout import Belief
from roslam_eqf_ros.filters.odometer import Odometer, OdometryNoise, twist
from roslam_eqf_ros.filters.preintegration import coast
from roslam_eqf_ros.filters.reference import dense
from roslam_eqf_ros.filters.reference.symmetry import Element
from roslam_eqf_ros.filters.step import AGE, DISTANCE, FALL, POINT, RANGE_COLUMNS, WEIGHT
from roslam_eqf_ros.geometry import se23, so3, sot3

COUNT = 4
MODEL = Model(Config())
LAYOUT = MODEL.layout
CORE = LAYOUT.core
PAPER_ROWS = np.r_[:9, LAYOUT.anchors(range(COUNT), 3).ravel()]
NO_DRIFT = np.zeros(LAYOUT.size)


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def imu(t):
    return [0.4 * np.sin(3 * t), 0.3, -0.5 * np.cos(t)], [np.cos(2 * t), 0.5, 9.81 + t]


def integrate(start, end, calibration=NO_DRIFT, steps=40, densities=(0.01, 0.1)):
    integrator = Integrator(*imu(start), calibration)
    for t in np.linspace(start, end, steps + 1)[1:]:
        integrator.add((end - start) / steps, *imu(t))
    return integrator.finish(ImuNoise(*densities))


def random_belief(rng):
    """With the calibration and the offsets known, as in the paper."""
    root = np.zeros((CORE + 4 * COUNT, len(PAPER_ROWS)))
    root[PAPER_ROWS] = 0.05 * rng.normal(size=(len(PAPER_ROWS),) * 2)
    landmarks = np.column_stack([rng.uniform(-9, 9, (COUNT, 3)), np.zeros(COUNT)])
    return Belief(se23.exp(rng.normal(size=9)), NO_DRIFT, landmarks, root @ root.T)


def body_landmarks(fast):
    return (fast.landmarks[:, :3] - fast.pose[:3, 4]) @ fast.pose[:3, :3]


def in_chart(fast, observer):
    blocks = sot3.CHART_DIFFERENTIAL @ observer.landmarks @ fast.pose[:3, :3].T
    change = block_diag(np.eye(9), *blocks)
    return change @ fast.covariance[np.ix_(PAPER_ROWS, PAPER_ROWS)] @ change.T


def dense_twin(fast):
    observer = Element(fast.pose, sot3.from_chart(sot3.chart(body_landmarks(fast))))
    return dense.DenseEqf(observer, in_chart(fast, observer), GRAVITY)


def assert_same(fast, slow, tolerance):
    assert_allclose(fast.pose, slow.observer.pose, atol=tolerance)
    assert_allclose(body_landmarks(fast), dense.estimate(slow.observer).landmarks, atol=tolerance)
    assert_allclose(in_chart(fast, slow.observer), slow.covariance, atol=tolerance)


def predict(fast, slots, ranges, ages=0.0, tags=0.0):
    rows = np.zeros((len(slots), RANGE_COLUMNS))
    rows[:, AGE], rows[:, FALL], rows[:, POINT] = ages, np.square(ages) / 2, tags
    rows[:, WEIGHT], rows[:, DISTANCE] = 1, ranges
    return Observer(MODEL).predict_ranges(fast, slots, rows)


def correct(fast, slots, ranges, only=None):
    prediction = predict(fast, slots, ranges)
    fast.correct(prediction, np.full(len(slots), 0.25**2), only)


def test_fast_propagation_is_the_limit_of_the_dense_form(rng):
    fast = Eqf(LAYOUT, random_belief(rng), GRAVITY)
    slow, dt = dense_twin(fast), 1e-4
    fast.propagate(integrate(0, 0.1, densities=(0.1, 0.5)).preintegration, NO_DRIFT)
    for t in np.arange(1000) * dt:
        slow.propagate(*np.array(imu(t + dt / 2)), dt, np.repeat([0.1, 0.5], 3))
    assert_same(fast, slow, 1e-4)


def test_fast_correction_equals_the_dense_form(rng):
    fast = Eqf(LAYOUT, random_belief(rng), GRAVITY)
    slow = dense_twin(fast)
    for heard in ([0, 1, 2, 3], [2], [3, 1]):
        ranges = np.linalg.norm(body_landmarks(fast)[heard], axis=1) + rng.normal(size=len(heard))
        correct(fast, np.array(heard), ranges)
        slow.correct(heard, ranges, 0.25)
        assert_same(fast, slow, 1e-7)


def test_calibration_jacobian_and_joining_of_increments(rng):
    calibration = 0.02 * rng.normal(size=12)
    whole = integrate(0, 0.4, calibration, 160).preintegration

    def error(change):
        motion = integrate(0, 0.4, calibration + change, 160).preintegration.motion
        return se23.log(motion @ se23.inverse(whole.motion))

    assert_allclose(whole.jacobian, derivative(error, 12), atol=1e-4)
    late = integrate(0.1, 0.4, calibration + 1e-4, 120).preintegration
    joined = late.after(integrate(0, 0.1, calibration).preintegration)
    for ours, theirs in zip(joined, whole, strict=True):
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


def test_a_past_range_from_a_lever_arm_is_predicted_exactly(rng):
    belief, lever, age = random_belief(rng), np.array([[0.3, -0.2, 0.5]]), np.array([0.07])
    then = integrate(0, 0.03).preintegration.advance(belief.pose, belief.calibration, GRAVITY)
    distance = np.linalg.norm(belief.landmarks[1, :3] - then[:3, 4] - then[:3, :3] @ lever[0])
    segment, fast = integrate(0, 0.1), Ekf(LAYOUT, belief, GRAVITY)
    fast.propagate(segment.preintegration, NO_DRIFT)
    tag = segment.preintegration.carry_back(segment.locate(0.1 - age, lever), age)
    assert abs(predict(fast, np.array([1]), np.array([distance]), age, tag).innovation[0]) < 1e-5


def test_output_matrix_matches_numerical_differentiation(rng):
    belief, calibration = random_belief(rng), NO_DRIFT.copy()
    calibration[LAYOUT["range_scale"]], calibration[LAYOUT["range_blur"]] = 0.04, 0.011
    belief = belief._replace(calibration=calibration)
    belief.pose[:3, 3] /= 10
    ranges = np.arange(COUNT), np.full(COUNT, 5.0), np.full(COUNT, 0.01), rng.normal(size=(4, 3))

    def predicted(error):
        rotation, velocity, position = se23.parts(belief.pose)
        pose = se23.exp(error[:9]) @ belief.pose
        landmarks = belief.landmarks + error[CORE:].reshape(-1, 4)
        landmarks[:, :3] = pose[:3, 4] + (landmarks[:, :3] - position) @ rotation @ pose[:3, :3].T
        calibration = belief.calibration + error[9:CORE]
        moved = Ekf(LAYOUT, Belief(pose, calibration, landmarks, belief.covariance), GRAVITY)
        return -predict(moved, *ranges).innovation

    matrix = predict(Ekf(LAYOUT, belief, GRAVITY), *ranges).matrix
    assert_allclose(matrix, derivative(predicted, matrix.shape[1]), atol=1e-3)


@pytest.mark.parametrize("kind", [Eqf, Ekf])
def test_noiseless_run_stays_on_the_truth(kind, rng):
    belief = random_belief(rng)
    fast, pose, anchors = kind(LAYOUT, belief, GRAVITY), belief.pose, belief.landmarks[:, :3]
    for start in np.arange(20) * 0.1:
        for t in start + (np.arange(50) + 0.5) * 0.002:  # an independent midpoint rule
            gyro, accel = np.array(imu(t))
            pose = coast(pose, 0.002, GRAVITY) @ se23.exp(0.002 * np.r_[gyro, accel, 0.001 * accel])
        fast.propagate(integrate(start, start + 0.1).preintegration, NO_DRIFT)
        correct(fast, np.arange(COUNT), np.linalg.norm(anchors - pose[:3, 4], axis=1))
    assert_allclose(fast.pose, pose, atol=1e-3)
    assert_allclose(fast.landmarks[:, :3], anchors, atol=1e-3)


def test_surveyed_rigid_landmarks_stay_put_under_large_corrections(rng):
    belief = random_belief(rng)
    belief.covariance[CORE:] = belief.covariance[:, CORE:] = 0
    fast = Eqf(LAYOUT, belief, GRAVITY)
    fast.rigid[:] = True
    for _ in range(5):
        correct(fast, np.arange(COUNT), rng.uniform(5, 9, COUNT))
    assert np.linalg.norm(so3.log(fast.pose[:3, :3] @ belief.pose[:3, :3].T)) > 0.05
    assert_allclose(fast.landmarks, belief.landmarks, atol=1e-9)
    assert_allclose(fast.belief().covariance[CORE:], 0, atol=1e-9)


def test_a_confined_correction_leaves_the_rest_alone(rng):
    belief = random_belief(rng)
    fast = Eqf(LAYOUT, belief, GRAVITY)
    correct(fast, np.array([3]), np.array([4.0]), only=np.array([3]))
    after = fast.belief()
    assert_allclose(after.pose, belief.pose)
    assert_allclose(after.landmarks[:3], belief.landmarks[:3])
    assert_allclose(after.covariance[:-4, :-4], belief.covariance[:-4, :-4], atol=1e-10)
    assert np.linalg.norm(after.landmarks[3] - belief.landmarks[3]) > 0.1


def test_loosening_the_pose_leaves_the_map_as_it_was(rng):
    belief, added = random_belief(rng), rng.uniform(0, 1, CORE)
    fast = Eqf(LAYOUT, belief, GRAVITY)
    fast.loosen(added)
    expected = belief.covariance + np.diag(np.pad(added, (0, 4 * COUNT)))
    assert_allclose(fast.belief().covariance, expected, atol=1e-9)


def test_the_odometer_retraces_its_poses_and_knows_its_derivative(rng):
    turns = so3.exp(np.cumsum(0.1 * rng.normal(size=(6, 3)), 0))
    places = np.cumsum(0.2 * rng.normal(size=(6, 3)), 0)
    poses = np.hstack([places, so3.to_quaternion(turns)]).tolist()

    def preintegration(calibration):
        odometer = Odometer((0, 0, 0), (0, 0, 0), calibration)
        for before, after in zip(poses, poses[1:], strict=False):
            motion = twist(before, after, 0.1)
            odometer.add(0.1, motion[:3], motion[3:])
        return odometer.finish(OdometryNoise(0.01, 0.01)).preintegration

    exact = preintegration(np.zeros(4))
    assert_allclose(exact.motion[:3, :3], turns[0].T @ turns[-1], atol=1e-9)
    assert_allclose(exact.motion[:3, 4], (places[-1] - places[0]) @ turns[0], atol=1e-9)
    back = se23.inverse(exact.motion)
    slope = derivative(lambda change: se23.log(preintegration(change).motion @ back), 4)
    assert_allclose(exact.jacobian, slope, atol=0.03)
