"""The search's problem for a simulated run, and the fit that the truth would be."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.estimator.smoother import Smoother
from roslam_eqf_ros.factors.model import Model
from roslam_eqf_ros.filters.layout import POSE, POSITION, YAW, Belief
from roslam_eqf_ros.filters.step import DISTANCE
from roslam_eqf_ros.geometry import so3
from roslam_eqf_ros.graph.fit import Fit, Noise, Prior
from roslam_eqf_ros.graph.keyframes import Keyframe, Keyframes, stack
from roslam_eqf_ros.graph.problem import Problem
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.mapping.anchor_map import anchor_map_of
from roslam_eqf_ros.mapping.global_map import GlobalMap
from roslam_eqf_ros.search.search import History, search


class Case(NamedTuple):
    problem: Problem  # cold, over the whole run
    truth: Fit
    keyframes: list[Keyframe]


@cache
def case(name, seed, parameters=(), **changes):
    """Of a named scenario. `parameters` are pairs of name and value."""
    simulation = simulate(named(name, seed, **changes))
    return case_of(simulation, simulation.samples(), dict(parameters))


def case_of(simulation, samples, parameters):
    config = simulation.scenario.config().replace({"search.enabled": False, **parameters})
    keyframes = Keyframes()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Smoother, "add", lambda _, entry: keyframes.add(entry))
        replay(samples, Estimator(config, keep_history=True))
    model, batch = Model(config), stack(keyframes.closed)
    prior = empty_map(model).prior([], batch.poses[0], 0, joined=False)
    problem = Problem(model, batch, batch.heard(), prior, Noise(), referenced=True)
    return Case(problem, _true_fit(simulation.truth, problem), keyframes.closed)


def empty_map(model):
    return GlobalMap(model, anchor_map_of([], model, np.zeros(3)))


def _true_fit(truth, problem):
    nearest = np.searchsorted(truth.stamps, problem.batch.stamps).clip(1, len(truth.stamps) - 1)
    velocities = np.gradient(truth.positions, truth.stamps / 1e9, axis=0) * problem.model.inertial
    landmarks = np.array([[*truth.anchors[name], 0.0] for name in problem.anchors])
    return Fit(so3.from_quaternion(truth.orientations[nearest]) @ problem.model.mount.rotation,
               velocities[nearest], truth.positions[nearest],
               np.zeros((len(nearest), problem.layout.size)), landmarks)


def changed(problem, batch=None, prior=None):
    return Problem(problem.model, batch or problem.batch, problem.anchors, prior or problem.prior,
                   problem.noise)


def with_range_errors(problem, errors):
    """`errors` are added to the ranges of its batch."""
    ranges = problem.batch.ranges.copy()
    ranges[:, DISTANCE] += errors
    return changed(problem, problem.batch._replace(ranges=ranges))


def located(problem, truth, across=0.01, yaw=0.001, height=0.01, known=0):
    """A problem that begins at the true start, which is as uncertain as the end of a long way.
    The first `known` anchors are in the map."""
    variance = np.r_[np.full(POSE, 1e-4), problem.layout.variance, np.full(4 * known, 0.05**2)]
    variance[POSITION], variance[YAW] = np.square([across, across, height]), yaw**2
    belief = Belief(truth.poses()[0], truth.calibration[0], truth.landmarks[:known],
                    np.diag(variance))
    return changed(problem, prior=Prior(problem.anchors[:known], belief, start_known=True,
                                        uncalibrated=False))


def in_map(problem, truth, known):
    """With the first `known` anchors in the map, and no known start."""
    prior = located(problem, truth, known=known).prior
    return changed(problem, prior=prior._replace(start_known=False))


def track(problem, guess):
    return search(problem, [guess], History(tracking=True))
