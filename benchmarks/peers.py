"""What the speed benchmark compares against. Both start from the truth, so neither has to search.

Each is a generator that works through one second of data for every `next`.
"""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, V, X
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.simulate import Simulation
from roslam_eqf_ros.filters.reference.dense import DenseEqf, Element
from roslam_eqf_ros.geometry import sot3
from roslam_eqf_ros.types import Array, ImuSample, Sample


class Epoch(NamedTuple):
    """The IMU samples up to one set of ranges."""

    stamp: int
    imu: list[tuple[Array, Array, float]]  # gyro, accel, interval
    anchors: list[int]  # by place in the true map
    ranges: Array


class Flight:
    """A simulation that starts at rest, in memory, so that nobody is timed on making it."""

    def __init__(self, simulation: Simulation) -> None:
        self.config, self.truth = simulation.scenario.config(), simulation.truth
        self.seconds: list[list[Sample]] = [
            list(batch) for _, batch in groupby(simulation.samples(),
                                                lambda sample: sample.stamp // 10**9)]
        assert self.truth.orientations is not None
        self.rotation = Rotation.from_quat(self.truth.orientations[0]).as_matrix()
        self.anchors = np.array(list(self.truth.anchors.values()))

    def epochs(self) -> list[list[Epoch]]:
        """By second."""
        places = {name: place for place, name in enumerate(self.truth.anchors)}
        seconds: list[list[Epoch]] = []
        imu, previous = [], self.seconds[0][0].stamp
        for batch in self.seconds:
            seconds.append([])
            for kind, group in groupby(batch, type):
                samples: list = list(group)
                if kind is ImuSample:
                    for stamp, gyro, accel in samples:
                        if stamp > previous:
                            imu.append((np.array(gyro), np.array(accel), (stamp - previous) / 1e9))
                        previous = stamp
                else:
                    heard = [places[sample.anchor] for sample in samples]
                    ranges = np.array([sample.distance for sample in samples])
                    seconds[-1].append(Epoch(previous, imu, heard, ranges))
                    imu = []
        return seconds


def isam2(flight: Flight, epochs: list[list[Epoch]], path: list[list[float]]) -> Iterator[None]:
    """iSAM2 with a keyframe at each epoch. Appends the causal t, x, y, z to `path`.

    It is spared all that it can be: one bias for the whole flight, no robust kernel, no marginal
    covariances, no output between keyframes, and GTSAM's default Cholesky and relinearisation.
    """
    config, noise = flight.config, gtsam.noiseModel
    imu_model = gtsam.PreintegrationParams.MakeSharedU(config["gravity"])
    imu_model.setGyroscopeCovariance(config["imu.gyro_noise"] ** 2 * np.eye(3))
    imu_model.setAccelerometerCovariance(config["imu.accel_noise"] ** 2 * np.eye(3))
    imu_model.setIntegrationCovariance(1e-8 * np.eye(3))
    range_noise = noise.Isotropic.Sigma(1, config["range.sigma"])
    solver, graph, values = gtsam.ISAM2(), gtsam.NonlinearFactorGraph(), gtsam.Values()

    pose = gtsam.Pose3(gtsam.Rot3(flight.rotation), flight.truth.positions[0])
    state, bias = gtsam.NavState(pose, np.zeros(3)), gtsam.imuBias.ConstantBias()
    bias_sigmas = np.repeat([config["imu.accel_bias_sigma"], config["imu.gyro_bias_sigma"]], 3)
    graph.add(gtsam.PriorFactorPose3(X(0), pose, noise.Isotropic.Sigma(6, 0.01)))
    graph.add(gtsam.PriorFactorVector(V(0), np.zeros(3), noise.Isotropic.Sigma(3, 0.01)))
    graph.add(gtsam.PriorFactorConstantBias(B(0), bias, noise.Diagonal.Sigmas(bias_sigmas)))
    values.insert(X(0), pose)
    values.insert(V(0), np.zeros(3))
    values.insert(B(0), bias)
    for place, anchor in enumerate(flight.anchors):
        graph.add(gtsam.PriorFactorPoint3(L(place), anchor, noise.Isotropic.Sigma(3, 1.0)))
        values.insert(L(place), anchor)

    motion, k = gtsam.PreintegratedImuMeasurements(imu_model, bias), 0
    for second in epochs:
        for epoch in second:
            k += 1
            for gyro, accel, interval in epoch.imu:
                motion.integrateMeasurement(accel, gyro, interval)
            graph.add(gtsam.ImuFactor(X(k - 1), V(k - 1), X(k), V(k), B(0), motion))
            for place, distance in zip(epoch.anchors, epoch.ranges, strict=True):
                graph.add(gtsam.RangeFactor3D(X(k), L(place), distance, range_noise))
            state = motion.predict(state, bias)
            values.insert(X(k), state.pose())
            values.insert(V(k), state.velocity())
            solver.update(graph, values)
            graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
            state = gtsam.NavState(solver.calculateEstimatePose3(X(k)),
                                   solver.calculateEstimateVector(V(k)))
            bias = solver.calculateEstimateConstantBias(B(0))
            motion.resetIntegrationAndSetBias(bias)
            path.append([epoch.stamp / 1e9, *state.position()])
        yield


def dense_eqf(flight: Flight, epochs: list[list[Epoch]]) -> Iterator[None]:
    """The paper's filter, with one dense Riccati step for every IMU sample, and no bias states."""
    config, pose = flight.config, np.eye(5)
    pose[:3, :3], pose[:3, 4] = flight.rotation, flight.truth.positions[0]
    landmarks = sot3.from_chart(sot3.chart((flight.anchors - pose[:3, 4]) @ flight.rotation))
    dense = DenseEqf(Element(pose, landmarks), 1e-4 * np.eye(9 + flight.anchors.size),
                     np.array([0, 0, -config["gravity"]]))
    densities = 10 * np.repeat([config["imu.gyro_noise"], config["imu.accel_noise"]], 3)
    for second in epochs:
        for epoch in second:
            for sample in epoch.imu:
                dense.propagate(*sample, densities)
            dense.correct(epoch.anchors, epoch.ranges, config["range.sigma"])
        yield
