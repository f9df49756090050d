"""The published covariance is neither narrower nor far wider than the errors."""

import numpy as np
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.replay import replay

SEEDS = range(4)
# Of the mean NEES per degree of freedom, which is 1 for a covariance that fits. The lower limits
# are wider where the covariance also covers faults that these flights do not have.
LIMITS = {"tilt": (0.4, 1.6), "velocity": (0.6, 1.6), "anchor distances": (0.15, 1.5)}


def nees(error, covariance):
    return error @ np.linalg.solve(covariance, error) / len(error)


def distance_nees(estimator, position, true_position, true_anchors):
    """Distances from the vehicle do not depend on the map's frame."""
    names, covariance = estimator.joint_covariance()
    places = {mark.anchor: mark.position for mark in estimator.landmarks(joint=False)}
    values = []
    for slot, name in enumerate(names):
        sight, slope = places[name] - position, np.zeros(len(covariance))
        distance = np.linalg.norm(sight)
        slope[:3], slope[9 + 3 * slot : 12 + 3 * slot] = -sight / distance, sight / distance
        error = distance - np.linalg.norm(true_anchors[name] - true_position)
        values.append(error**2 / (slope @ covariance @ slope))
    return np.mean(values)


def flown(seed):
    """The NEES of each of `LIMITS`, in each converged second."""
    flight, values = simulate(named("aerial", seed, seconds=80, imu_rate=100)), []

    def on_odometry(row):
        if not estimator.status().converged:
            return
        at = np.searchsorted(flight.imu_stamps, row.stamp)
        true, ours = Rotation.from_quat([flight.orientations[at], row.orientation]).as_matrix()
        values.append([
            nees(np.cross(ours @ true[2], [0, 0, 1])[:2], row.pose_covariance[3:5, 3:5]),
            nees(flight.velocities[at] @ true - row.velocity, row.twist_covariance[:3, :3]),
            distance_nees(estimator, row.position, flight.positions[at], flight.anchors)])

    estimator = Estimator(flight.scenario.config().replace({"output.rate": 1.0}),
                          on_odometry=on_odometry)
    replay(flight.samples(), estimator)
    return values


def test_the_nees_is_within_its_limits_on_both_sides():
    values = [row for seed in SEEDS for row in flown(seed)]
    assert len(values) > 25 * len(SEEDS)
    means = dict(zip(LIMITS, np.mean(values, 0), strict=True))
    assert all(least < means[name] < most for name, (least, most) in LIMITS.items()), means
