"""Simulated flights for the estimator's tests, and ways to look at the outcome."""

import copy
from functools import cache

import numpy as np

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.types import ImuSample, RangeSample, Reading

S = 1_000_000_000
SETTLED_BY = 50  # s into the standard flight


@cache
def flight(**scenario):
    return simulate(Scenario(**{"seconds": 100, "imu_rate": 100, "seed": 1, **scenario}))


def is_range(sample, anchor=None):
    return isinstance(sample, RangeSample) and anchor in (None, sample.anchor)


def is_imu(sample):
    return isinstance(sample, ImuSample)


def during(sample, start, end):
    return start * S <= sample.stamp < end * S


class Run:
    """An estimator, with all that it has put out and all that it was given."""

    def __init__(self, simulation, known_map=(), keep_history=False, **parameters):
        self.simulation, self.rows, self.states, self.fed = simulation, [], [], 0
        changes = {name.replace("__", "."): value for name, value in parameters.items()}
        config = load_config([simulation.scenario.vehicle], [])
        self.config = config.replace({**simulation.scenario.parameters(), **changes})
        self.estimator = Estimator(self.config, known_map, on_odometry=self.record,
                                   keep_history=keep_history)

    def record(self, odometry):
        self.rows.append(odometry)
        if len(self.rows) % 10 == 0:
            self.states.append((odometry.stamp / S, self.status.state))

    @property
    def status(self):
        return self.estimator.status()

    @property
    def landmarks(self):
        return {mark.anchor: mark for mark in self.estimator.landmarks()}

    def feed(self, samples):
        for sample in samples:
            self.fed += 1
            if isinstance(sample, Reading):
                self.estimator.add(*sample)
            else:
                (self.estimator.add_imu if is_imu(sample) else self.estimator.add_range)(*sample)
        return self

    def states_between(self, start, end):
        return {state for time, state in self.states if start <= time < end}

    def score(self):
        return self.simulation.score(self.rows, self.estimator.landmarks())

    def errors(self, start, end):
        """Distance from the truth of each row in that time, and the rows."""
        alignment, truth = self.score().alignment, self.simulation.true_path
        rows = [row for row in self.rows if during(row, start, end)]
        times = [row.stamp / S for row in rows]
        true = np.column_stack([np.interp(times, truth[:, 0], axis) for axis in truth[:, 1:].T])
        aligned = alignment.apply(np.array([row.position for row in rows]))
        return np.linalg.norm(aligned - true, axis=1), rows

    def assert_sound(self):
        """Whatever came in: finite, ordered output, and every sample counted."""
        self.estimator.close()
        status = self.status
        assert sum(status.used.values()) + sum(status.dropped.values()) == self.fed
        assert np.isfinite([[*r.position, *r.orientation, *r.velocity] for r in self.rows]).all()
        covariances = [c for row in self.rows[::5] for c in row[-2:]]
        covariances += [mark.covariance for mark in self.landmarks.values()]
        for covariance in covariances:
            assert np.linalg.eigvalsh(covariance)[0] > -1e-9 * np.abs(covariance).max()
        if not status.resets:
            assert (np.diff([row.stamp for row in self.rows]) > 0).all()

    def assert_accurate(self):
        self.assert_sound()
        result = self.score()
        assert self.status.converged, self.status.reason
        assert result.last40 < 0.35 and result.map < 0.35


@cache
def _settled():
    run = Run(flight()).feed(s for s in flight().samples() if s.stamp < SETTLED_BY * S)
    assert run.status.converged
    return run


def settled():
    """The standard flight up to `SETTLED_BY`, and its remaining samples."""
    original = _settled()
    shared = {id(item): item for item in (original.simulation, *original.rows)}
    remaining = [s for s in flight().samples() if s.stamp >= SETTLED_BY * S]
    return copy.deepcopy(original, shared), remaining
