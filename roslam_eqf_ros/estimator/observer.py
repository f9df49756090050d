"""Shows the filter's state to the factors, and their residuals to the filter."""

import math

import numpy as np

from ..factors.base import NO_INTERVALS, Intervals, State
from ..factors.model import Model
from ..factors.range import acceleration_memory
from ..filters.base import Prediction, RangeFilter
from ..filters.layout import Indices
from ..filters.preintegration import Preintegration
from ..geometry import Array


class Observer:
    """Keeps the part of `State` that follows from the filter's last steps."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._timing = [model.layout[name].start for name in ("range_blur", "range_delay")]
        self._pace = self._acceleration = np.zeros((1, 3))

    def propagate(self, state: RangeFilter, preintegration: Preintegration, drift: Array) -> None:
        before, duration = state.pose[:3, 3], preintegration.duration
        state.propagate(preintegration, drift)
        acceleration = (state.pose[None, :3, 3] - before) / duration
        if memory := acceleration_memory(*map(state.calibration.item, self._timing)):
            acceleration += math.exp(-duration / memory) * (self._acceleration - acceleration)
        self._acceleration = acceleration
        if not self._model.inertial:
            self._pace = state.travel[None] / duration

    def at(self, state: RangeFilter, slots: Indices, intervals: Intervals = NO_INTERVALS) -> State:
        """For rows that name the landmarks in `slots` (n, ids)."""
        pose = state.pose[None, :3]
        return State(pose[..., :3], pose[..., 3], pose[..., 4], state.travel[None], self._pace,
                     self._acceleration, state.calibration[None], state.landmarks.take(slots, 0),
                     intervals, state.layout, state.gravity)

    def predict_ranges(self, state: RangeFilter, slots: Indices, rows: Array) -> Prediction:
        """With the filter's own output matrix, which for the EqF is the equivariant one."""
        named = slots[:, None]
        error, _, jacobians, _ = self._model.factors["range"].residual(self.at(state, named), rows)
        innovation, distance = -error[:, 0], jacobians["range_scale"][:, 0, 0]
        matrix = state.output_matrix(error.shape, jacobians, named)
        return state.predict(state.range_output(matrix, slots, innovation / distance), innovation)
