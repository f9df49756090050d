"""Published odometry and covariances, against samples drawn in the filter's own coordinates."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Config
from roslam_eqf_ros.estimator.anchor_table import AnchorTable
from roslam_eqf_ros.estimator.map_readout import MapReadout
from roslam_eqf_ros.estimator.readout import Readout
from roslam_eqf_ros.estimator.tracker import Tracker
from roslam_eqf_ros.factors.model import Model
from roslam_eqf_ros.filters.integrator import Integrator
from roslam_eqf_ros.filters.layout import Belief
from roslam_eqf_ros.geometry import se23, so3
from roslam_eqf_ros.integrity.gating import Trust
from roslam_eqf_ros.search.acceptance import SETTLED

MOUNT = {"imu.mount_rpy": [170, 20, -60], "imu.mount_position": [0.5, -0.3, 0.2]}
CORE = Model(Config()).layout.core
SIZE = CORE + 4


def read(config, pose, gyro, covariance):
    model = Model(config)
    belief = Belief(pose, np.zeros(model.layout.size), np.array([[4.0, -9, 2, 0]]), covariance)
    tracker, table = (
        Tracker(model, belief, {"a": SETTLED}),
        AnchorTable(model, [], None, lambda: None),
    )
    tracker.filter.covariance, tracker.trust = covariance, Trust.FULL
    readout = Readout(model, table)
    readout.refresh(tracker, 0.0, None)
    odometry = readout.odometry(0, Integrator(gyro, (0, 0, 0), belief.calibration))
    return odometry, MapReadout(table, readout), tracker


def test_twist_is_in_the_body_frame():
    pose = se23.from_parts(so3.from_rpy(0, 0, np.pi / 2), np.array([0, 2.0, 0]), np.zeros(3))
    assert_allclose(
        read(Config(), pose, (0, 0, 0), np.eye(SIZE))[0].velocity, [2, 0, 0], atol=1e-12
    )


def test_covariances_match_sampling():
    rng = np.random.default_rng(0)
    config, pose, root = (
        Config(MOUNT),
        se23.exp(2 * rng.normal(size=9)),
        1e-3 * rng.normal(size=(SIZE, SIZE)),
    )
    odometry, readout, tracker = read(config, pose, (0, 0, 0), root @ root.T)
    errors = rng.normal(size=(20_000, SIZE)) @ root.T
    rotations, velocities, positions = se23.parts(se23.exp(errors[:, :9]) @ pose)
    mount = Rotation.from_euler("xyz", MOUNT["imu.mount_rpy"], degrees=True)
    body = Rotation.from_matrix(rotations) * mount.inv()
    rates = mount.apply(-errors[:, 9:12])
    origin = positions - body.apply(MOUNT["imu.mount_position"])
    turn = (body * Rotation.from_quat(odometry.orientation).inv()).as_rotvec()
    twist = body.inv().apply(velocities) - np.cross(rates, MOUNT["imu.mount_position"])
    seen = (tracker.filter.landmarks[0, :3] - pose[:3, 4] + errors[:, CORE:-1]) @ pose[:3, :3]
    anchor = positions + so3.rotate(rotations, seen)

    assert_allclose(origin.mean(0), odometry.position, atol=2e-3)
    assert_allclose(twist.mean(0), odometry.velocity, atol=2e-3)
    for published, parts in [
        (odometry.pose_covariance, [origin, turn]),
        (odometry.twist_covariance, [twist, rates]),
        (readout.joint_covariance(tracker)[1], [origin, turn, velocities, anchor]),
    ]:
        scale = np.sqrt(np.outer(published.diagonal(), published.diagonal()))
        assert_allclose(np.cov(np.hstack(parts).T) / scale, published / scale, atol=0.04)
