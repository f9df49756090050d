"""Does the estimator know how good it is? Covariances, saved maps, and varied flights."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Config, Estimator, Odometry
from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.geometry import so3
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.replay import replay

from . import common
from .accuracy import FIRST_SEED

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


def path_of(rows: list[Odometry]) -> np.ndarray:
    return np.array([(row.stamp / 1e9, *row.position) for row in rows])


def consistency(shared: Path, seed: int) -> list[float]:
    """NEES of tilt, body velocity and body-frame landmarks; then the error in the saved map."""
    config, rows, samples = load_config(["aerial"], ["range.sigma:=0.25"]), [], []

    def on_odometry(row: Odometry) -> None:
        rows.append(row)
        if len(rows) % 50 or not estimator.status().converged:
            return
        at = np.abs(truth.stamps[:-1] - row.stamp).argmin()
        true, ours = (
            Rotation.from_quat(q).as_matrix() for q in (truth.orientations[at], row.orientation)
        )
        velocity = (truth.positions[at + 1] - truth.positions[at - 1]) / 0.04
        joint, landmarks = estimator.joint_covariance()[1], []
        for slot, mark in enumerate(estimator.landmarks()):
            sight, matrix = mark.position - row.position, np.zeros((3, len(joint)))
            matrix[:, :3], matrix[:, 3:6] = -np.eye(3), so3.skew(sight)
            matrix[:, 9 + 3 * slot : 12 + 3 * slot] = np.eye(3)
            error = ours @ true.T @ (truth.anchors[mark.anchor] - truth.positions[at]) - sight
            landmarks.append(normalised(error, matrix @ joint @ matrix.T))
        samples.append([
            normalised(np.cross(ours @ true[2], [0, 0, 1])[:2], row.pose_covariance[3:5, 3:5]),
            normalised(velocity @ true - row.velocity, row.twist_covariance[:3, :3]),
            np.mean(landmarks),
        ])

    with tempfile.TemporaryDirectory() as scratch:
        first = common.make_field(shared, "aerial", seed, Path(scratch, "first"))
        truth, estimator = read_truth(first), Estimator(config, on_odometry=on_odometry)
        replay(open_recording(first, config).samples(), estimator)
        saved = estimator.landmarks()
        frame = score(path_of(rows), np.column_stack([truth.stamps / 1e9, truth.positions]),
                      {mark.anchor: mark.position for mark in saved}, truth.anchors).alignment
        # The same seed gives `harsh` the same field, with new noise and a start in mid-flight.
        second = common.make_field(shared, "harsh", seed, Path(scratch, "second"), seconds=15)
        truth, rows = read_truth(second), []
        replay(
            open_recording(second, config).samples(),
            Estimator(config, saved, on_odometry=rows.append),
        )
    path = path_of([row for row in rows if row.stamp >= 10e9])
    true = np.column_stack(
        [np.interp(path[:, 0], truth.stamps / 1e9, x) for x in truth.positions.T]
    )
    return [*np.mean(samples, 0), np.sqrt(((frame.apply(path[:, 1:]) - true) ** 2).sum(1).mean())]


def varied(scenario: Scenario) -> tuple[float, float, bool, float]:
    """Path and map error, whether it ended converged, and its worst map while it said so."""
    simulation, rows, claims = simulate(scenario), [], [0.0]

    def on_odometry(row: Odometry) -> None:
        rows.append(row)
        if len(rows) % 100 == 0 and estimator.status().converged:
            recent = path_of(rows[-100:])
            true = simulation.true_path
            true = true[(true[:, 0] >= recent[0, 0]) & (true[:, 0] <= recent[-1, 0])]
            landmarks = {mark.anchor: mark.position for mark in estimator.landmarks()}
            claims.append(score(recent, true, landmarks, simulation.anchors).map)

    estimator = Estimator(Config(scenario.parameters()), on_odometry=on_odometry)
    replay(simulation.samples(), estimator)
    result = simulation.score(rows, estimator.landmarks())
    return result.last40, result.map, estimator.status().converged, max(claims)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_shared_option(parser)
    parser.add_argument("--seeds", type=int, default=10, help="of `aerial`")
    parser.add_argument("--varied-seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        if seeds := range(args.first_seed, args.first_seed + args.seeds):
            figures = np.array(list(pool.map(partial(consistency, args.shared), seeds)))
            names = ["NEES per degree of freedom: tilt", "body velocity", "body-frame landmarks",
                     "RMSE 10-15 s after a start in a saved map, m"]
            common.print_table(
                f"On `aerial`, after convergence: {len(seeds)} seeds",
                ["Measure", "Mean", "Least", "Most"],
                [
                    [name, *(f"{f(column):.2f}" for f in (np.mean, min, max))]
                    for name, column in zip(names, figures.T, strict=True)
                ],
            )
        if seeds := range(args.first_seed, args.first_seed + args.varied_seeds):
            jobs = [replace(s, seed=seed, seconds=120, imu_rate=min(s.imu_rate, 100))
                    for s in VARIATIONS.values() for seed in seeds]
            results = np.reshape(list(pool.map(varied, jobs)), (len(VARIATIONS), len(seeds), 4))
            common.print_table(
                f"Varied 120 s flights on default settings: {len(seeds)} seeds each",
                [
                    "Flight",
                    "Median path / map error, m",
                    "Ended converged",
                    "Worst map while converged, m",
                ],
                [
                    [
                        name,
                        f"{median(path):.2f} / {median(maps):.2f}",
                        f"{done.sum():.0f} of {len(seeds)}",
                        f"{worst.max():.2f}" if worst.any() else "never converged",
                    ]
                    for name, (path, maps, done, worst) in zip(
                        VARIATIONS, results.swapaxes(1, 2), strict=True
                    )
                ],
            )


if __name__ == "__main__":
    main()
