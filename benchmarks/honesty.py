"""Does the estimator know how good it is? Its covariances, and varied or hopeless flights."""

import argparse
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Estimator, Odometry
from roslam_eqf_ros.analysis.audit import Outcome, trial
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.geometry import so3
from roslam_eqf_ros.io.replay import replay

from . import common

ROOM = {"size": 6, "anchor_heights": (0.2, 2.8), "range_sigma": 0.1, "range_offset_sigma": 0.08}
VARIATIONS = {
    "20 Hz IMU, 3 % scale error": Scenario(imu_rate=20, accel_scale_error=0.03),
    "Uncalibrated IMU, started in motion": Scenario(
        gyro_bias_sigma=0.05, accel_bias_sigma=0.4, rest=0
    ),
    "Lawnmower, 4 anchors": Scenario(pattern="lawnmower", anchors=4),
    "Waypoints, ranges in turn at 2 Hz": Scenario(
        pattern="waypoints", range_rate=2, staggered=True
    ),
    "Orbit, 0.2 m anchor offsets": Scenario(pattern="orbit", range_offset_sigma=0.2),
    "Level orbit, started in motion": Scenario(pattern="orbit", rest=0),
    "Straight line": Scenario(pattern="line"),
    "Hover": Scenario(pattern="hover"),
    "15 % outliers, nearest 4 of 12": Scenario(outliers=0.15, anchors=12, nearest=4),
    "Carried in a 6 m room": Scenario(pattern="carried", **ROOM),
    "Flown in that room, 50 ms clock error": Scenario(time_offset=0.05, **ROOM),
    "Rover without `ground.yaml`": Scenario(vehicle="ground"),
}


def normalised(error: np.ndarray, covariance: np.ndarray) -> float:
    return float(error @ np.linalg.solve(covariance, error)) / len(error)


def consistency(seed: int) -> list[float]:
    """NEES of tilt, body velocity and body-frame landmarks, once a second when converged."""
    truth, rows, samples = simulate(named("aerial", seed)), [], []

    def on_odometry(row: Odometry) -> None:
        rows.append(row.stamp)
        if len(rows) % 50 or not estimator.status().converged:
            return
        at = np.searchsorted(truth.imu_stamps, row.stamp)
        true, ours = Rotation.from_quat([truth.orientations[at], row.orientation]).as_matrix()
        (names, joint), landmarks = estimator.joint_covariance(), []
        places = {mark.anchor: mark.position for mark in estimator.landmarks()}
        for slot, name in enumerate(names):
            sight, matrix = places[name] - row.position, np.zeros((3, len(joint)))
            matrix[:, :3], matrix[:, 3:6] = -np.eye(3), so3.skew(sight)
            matrix[:, 9 + 3 * slot : 12 + 3 * slot] = np.eye(3)
            error = ours @ true.T @ (truth.anchors[name] - truth.positions[at]) - sight
            landmarks.append(normalised(error, matrix @ joint @ matrix.T))
        samples.append([
            normalised(np.cross(ours @ true[2], [0, 0, 1])[:2], row.pose_covariance[3:5, 3:5]),
            normalised(truth.velocities[at] @ true - row.velocity, row.twist_covariance[:3, :3]),
            np.mean(landmarks),
        ])

    estimator = Estimator(truth.scenario.config(), on_odometry=on_odometry)
    replay(truth.samples(), estimator)
    return list(np.mean(samples or [[np.nan] * 3], 0))


def varied(name: str, seed: int) -> Outcome:
    scenario = VARIATIONS[name]
    return trial(replace(scenario, seed=seed, seconds=120, imu_rate=min(scenario.imu_rate, 100)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--parts", ("covariance", "varied"))
    common.add_seeds(parser, 5)
    args = parser.parse_args()
    seeds = common.seeds(args)
    if "covariance" in args.parts:
        figures = np.array(common.in_parallel(consistency, [(seed,) for seed in seeds]))
        common.print_table(
            f"NEES per degree of freedom on `aerial`, after convergence: {len(seeds)} seeds",
            ["Of", "Mean", "Least", "Most"],
            [[name, *(f"{f(column):.2f}" for f in (np.nanmean, np.nanmin, np.nanmax))]
             for name, column in zip(["Tilt", "Body velocity", "Body-frame landmarks"], figures.T,
                                     strict=True)])
    if "varied" in args.parts:
        common.print_table(
            f"Varied 120 s flights on default settings: medians of {len(seeds)} seeds",
            ["Flight", *common.AUDIT],
            [[name, *common.audit_cells(*runs)]
             for name, runs in common.by_name(varied, list(VARIATIONS), seeds).items()])


if __name__ == "__main__":
    main()
