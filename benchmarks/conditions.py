"""Which conditions bring the filter of `paper.yaml` to the paper's 0.15-0.6 m."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from roslam_eqf_ros import Landmark
from roslam_eqf_ros.analysis.audit import Outcome, trial
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate

from . import common

PUBLISHED_WORST = 0.6  # m


class Condition(NamedTuple):
    scenario: dict = {}
    parameters: dict = {}
    bearing_error: float | None = None  # degrees; None gives no bearings, as in the paper

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(self.scenario | other.scenario, self.parameters | other.parameters,
                         self.bearing_error if other.bearing_error is None else other.bearing_error)


UNBIASED = Condition({"gyro_bias_sigma": 0, "accel_bias_sigma": 0})
QUIET = Condition(parameters={"imu.gyro_noise": 2e-3, "imu.accel_noise": 0.05})
BIAS_STATES = Condition(parameters={"imu.estimate_bias": True})
LONG = Condition({"seconds": 600})
BEARINGS = Condition(parameters={"start.polar_variance": 0.01, "start.euclidean_variance": 4.0},
                     bearing_error=0)
NARROW = Condition(parameters={"start.polar_variance": 0.6})
MOVING = Condition({"rest": 0}, {"start.speed_sigma": 2.0, "start.tilt_sigma": 0.1})
CONDITIONS = {
    "As `paper.yaml` is": Condition(),
    "Biases: none": UNBIASED,
    "Biases: none, and a tenth of the IMU noise setting": UNBIASED | QUIET,
    "Biases: estimated": BIAS_STATES,
    "Start: variance 0.6, which is 45°": NARROW,
    "Start: variance 0.6, already in motion": NARROW | MOVING,
    "Start: bearings 45° off": NARROW | Condition(bearing_error=45),
    "Start: true bearings": BEARINGS,
    "Start: true bearings, and no biases": BEARINGS | UNBIASED,
    "Start: true bearings, no biases, a tenth of the noise": BEARINGS | UNBIASED | QUIET,
    "Flight: 600 s": LONG,
    "Flight: 600 s, and no biases": LONG | UNBIASED,
    "Flight: 600 s, and variance 0.6": LONG | NARROW,
    "Flight: 600 s, variance 0.6, and no biases": LONG | NARROW | UNBIASED,
    "Flight: lawnmower": Condition({"pattern": "lawnmower"}),
    "Flight: from waypoint to waypoint": Condition({"pattern": "waypoints"}),
}


def hints(scenario: Scenario, error: float) -> list[Landmark]:
    """The anchors in the filter's frame, each turned about the start by `error` degrees."""
    data = simulate(scenario)
    x, y, _ = Rotation.from_quat(data.orientations[0]).apply([1, 0, 0])
    sights = Rotation.from_rotvec([0, 0, -np.arctan2(y, x)]).apply(
        np.array(list(data.anchors.values())) - data.positions[0])
    axes = np.cross(sights, np.random.default_rng(scenario.seed).normal(size=sights.shape))
    turns = Rotation.from_rotvec(np.radians(error) * axes / np.linalg.norm(axes, axis=1)[:, None])
    return [Landmark(name, place, state="unsettled")
            for name, place in zip(data.anchors, turns.apply(sights), strict=True)]


def measure(name: str, seed: int, vehicle: str, kind: str) -> Outcome:
    changes, parameters, error = CONDITIONS[name]
    scenario = Scenario(vehicle, seed=seed, imu_rate=100, presets=("paper",), **changes)
    told = {"filter": kind, "start.euclidean_variance": 10.0 if vehicle == "ground" else 50.0}
    return trial(scenario, told | parameters, [] if error is None else hints(scenario, error))


def print_conditions(seeds: Sequence[int]) -> None:
    columns = [common.by_name(measure, list(CONDITIONS), seeds, vehicle, kind)
               for vehicle in ("aerial", "ground") for kind in ("eqf", "ekf")]

    def cell(runs: list[Outcome]) -> str:
        close = sum(max(run.last40, run.map) <= PUBLISHED_WORST for run in runs)
        return f"{common.pair(*runs)} ({close})"

    common.print_table(
        f"The filter alone: median path / map (m) of {len(seeds)} seeds, and how many have both "
        f"within {PUBLISHED_WORST} m",
        ["Condition", "Aerial, EqF", "Aerial, EKF", "Ground, EqF", "Ground, EKF"],
        [[name, *(cell(column[name]) for column in columns)] for name in CONDITIONS])
