"""The search's problem for a simulated run, and the fit that the truth would be."""

import numpy as np

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.estimator.smoother import Smoother
from roslam_eqf_ros.filters.layout import POSE, POSITION, YAW, Belief
from roslam_eqf_ros.geometry import so3
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.mapping.atlas import Atlas
from roslam_eqf_ros.mapping.chart import chart_of
from roslam_eqf_ros.mapping.fit import Fit, Noise, Prior
from roslam_eqf_ros.mapping.problem import Problem
from roslam_eqf_ros.mapping.window import Window, stack
from roslam_eqf_ros.sensors.model import Model


def problem_of(scenario, monkeypatch, window=None, **changes):
    """Cold, over the whole run. A `window` is left with its keyframes."""
    simulation, window = simulate(scenario), window or Window()
    config = simulation.scenario.config().replace({"search.enabled": False, **changes})
    monkeypatch.setattr(Smoother, "add", lambda _, entry: window.add(entry))
    replay(simulation.samples(), Estimator(config, keep_history=True))
    model, batch = Model(config), stack(window.keyframes)
    atlas = Atlas(model, chart_of([], model, np.zeros(3)))
    prior = atlas.prior([], batch.poses[0], 0, joined=False, stepped=False)
    return simulation, Problem(model, batch, batch.heard(), prior, Noise(), on_earth=True)


def true_fit(simulation, problem):
    truth = simulation.truth
    nearest = np.searchsorted(truth.stamps, problem.batch.stamps).clip(1, len(truth.stamps) - 1)
    velocities = np.gradient(truth.positions, truth.stamps / 1e9, axis=0) * problem.model.inertial
    landmarks = np.array([[*truth.anchors[name], 0.0] for name in problem.anchors])
    return Fit(so3.from_quaternion(truth.orientations[nearest]) @ problem.model.mount.rotation,
               velocities[nearest], truth.positions[nearest],
               np.zeros((len(nearest), problem.layout.size)), landmarks)


def located(problem, truth, across=0.01, yaw=0.001, height=0.01, known=0):
    """A problem that begins at the true start, which is as uncertain as the end of a long way.
    The first `known` anchors are in the atlas."""
    variance = np.r_[np.full(POSE, 1e-4), problem.layout.variance, np.full(4 * known, 0.05**2)]
    variance[POSITION], variance[YAW] = np.square([across, across, height]), yaw**2
    belief = Belief(truth.poses()[0], truth.calibration[0], truth.landmarks[:known],
                    np.diag(variance))
    prior = Prior(problem.anchors[:known], belief, located=True, fresh=False)
    return Problem(problem.model, problem.batch, problem.anchors, prior, problem.noise)
