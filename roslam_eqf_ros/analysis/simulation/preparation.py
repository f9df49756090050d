"""What the operator brings to a site that is known: a survey, and a rough pose to start from."""

from dataclasses import replace

import numpy as np

from .data import Simulation

SURVEY_SIGMA = 0.02  # m on each axis
POSE_SIGMAS = (0.3, 0.3, 0.05, 4.0)  # m and degrees


def told(data: Simulation, name: str, value: object) -> Simulation:
    """With one more parameter for the estimator."""
    settings = (*data.scenario.settings, (name, value))
    return replace(data, scenario=replace(data.scenario, settings=settings))


def surveyed(data: Simulation) -> Simulation:
    rng = data.scenario.rng(31, by_visit=False)
    return replace(data, survey=data.survey or {
        name: rng.normal(place, SURVEY_SIGMA) for name, place in data.anchors.items()})


def prepared(data: Simulation) -> Simulation:
    """With what the scenario says that the operator knows."""
    scenario = data.scenario
    if scenario.surveyed:
        data = surveyed(data)
        if "magnetometer" in scenario.streams:
            data = told(data, "map.north", scenario.north)
    if scenario.given_pose_error:
        position, attitude = data.body_at(data.imu_stamps[:1])
        true = np.append(position, attitude[0].as_euler("ZYX", degrees=True)[0])
        pose = scenario.rng(32).normal(true + scenario.given_pose_error, POSE_SIGMAS)
        data = told(data, "start.pose", tuple(pose.round(2).tolist()))
    return data
