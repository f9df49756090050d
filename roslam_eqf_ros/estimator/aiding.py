"""Applies every sensor but the radio to the filter, in one correction."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..filters.base import RangeFilter
from ..filters.layout import ATTITUDE, POSE_PARTS, VELOCITY
from ..filters.step import WEIGHT, Step
from ..geometry import Array, se23, so3
from ..sensors.base import Links, Residual, Sensor, State
from ..sensors.model import Model

GATE = 4.0  # standard deviations, and a little more for each further row
PATIENCE = 1.0  # s of disagreement after which a zero that wanders is taken to have stepped
_NO_ROWS = np.zeros((1, 0))


def output_matrix(state: RangeFilter, residual: Residual, duration: float) -> Array:
    """A sensor's Jacobians, in the filter's own errors."""
    layout, count = state.layout, residual.error.shape[1]
    matrix = np.zeros((count, len(state.covariance)))
    for name, jacobian in residual.jacobians.items():
        jacobian = jacobian.reshape(count, -1)
        if name == "travel":  # the velocity's error all along, and the rest turned with the body
            matrix[:, VELOCITY] += duration * jacobian
            rest = state.travel - duration * (state.pose[:3, 3] - duration / 2 * state.gravity)
            matrix[:, ATTITUDE] -= jacobian @ so3.skew(rest)
        else:
            matrix[:, POSE_PARTS.get(name) or layout.rows(name)] += jacobian
    return matrix


class Aiding:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._standing = [sensor for sensor in model.sensors.values() if not sensor.stream]
        self._always = any(sensor.name != "rest" for sensor in self._standing)
        self._refused: dict[str, float] = {}  # s in a row

    def _measurements(
        self, step: Step, links: Links, on_earth: bool
    ) -> Iterator[tuple[Sensor, Array]]:
        """Not those between anchors, whose error repeats: only the search allows for that."""
        for sensor in self._standing:
            if sensor.applies(links)[0]:
                yield sensor, _NO_ROWS
        for (name, *ids), rows in step.readings.items():
            sensor = self.model.sensors[name]
            if (on_earth or not sensor.on_earth) and not ids:
                total = rows[:, WEIGHT].sum()
                mean = rows[None, :, WEIGHT] @ rows / total
                mean[0, WEIGHT] = total
                yield sensor, mean

    def apply(self, state: RangeFilter, step: Step, factors: Mapping[str, float], trusted: bool,
              on_earth: bool) -> list[str]:
        """Gives the sensors that disagree: a trusted filter leaves them out, and any other counts
        them for less."""
        if not (self._always or step.rest or step.readings):
            return []
        increment = step.increment
        duration, turn = increment.duration, increment.motion[(2, 0, 1), (1, 2, 0)]
        turn = (turn - increment.motion[(1, 2, 0), (2, 0, 1)]) / 2
        links = Links(
            np.array([duration]),
            turn[None],
            so3.exp(-turn / 2)[None],
            np.sqrt(increment.covariance[2, 2:3]),
            step.raw[None],
            np.array([step.rest > 0]),
        )
        at = State(*se23.parts(state.pose[None]), state.travel[None], state.calibration[None],
                   _NO_ROWS, links, state.layout, state.gravity)
        sensors, matrices, errors, variances = [], [], [], []
        for sensor, rows in self._measurements(step, links, on_earth):
            residual = sensor.residual(at, rows)
            sensors.append(sensor)
            matrices.append(output_matrix(state, residual, duration))
            errors.append(residual.error[0])
            sigma = residual.sigma * factors.get(sensor.name, 1.0) + 0 * residual.error
            variances.append(sigma[0] ** 2)
        if not sensors:
            return []
        prediction = state.compare(state.from_plain(np.vstack(matrices)), -np.concatenate(errors))
        variance = np.concatenate(variances)
        expected = prediction.covariance.diagonal() + variance
        squares, first, refused = (prediction.innovation**2 / expected).tolist(), 0, []
        for sensor, error in zip(sensors, errors, strict=True):
            part = slice(first, first := first + len(error))
            surprise = sum(squares[part]) / (GATE**2 + 2 * (len(error) - 1))
            if surprise <= 1:
                self._refused.pop(sensor.name, None)
                continue
            refused.append(sensor)
            variance[part] += expected[part] * (1e12 if trusted else surprise - 1)
        state.correct(prediction, variance)
        for sensor in refused:
            waited = self._refused[sensor.name] = self._refused.get(sensor.name, 0.0) + duration
            for block in sensor.blocks if waited > PATIENCE else ():
                if block.wanders:
                    fresh = np.zeros(state.layout.core)
                    fresh[state.layout.rows(block.name)] = np.square(block.sigma)
                    state.loosen(fresh)
        return [sensor.name for sensor in refused]
