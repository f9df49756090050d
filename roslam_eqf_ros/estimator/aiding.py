"""Applies every factor on the path but the ranges to the filter, in one gated correction."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..factors.base import Factor, Intervals, MotionConstraint
from ..factors.model import Model
from ..filters.base import RangeFilter
from ..filters.layout import Indices
from ..filters.step import WEIGHT, Key, Step
from ..geometry import Array, so3
from ..graph.fit import Noise
from .clock import SECOND
from .observer import Observer

GATE = 4.0  # standard deviations, and a little more for each further row
PATIENCE = 0.95 * SECOND  # of disagreement, after which a zero that wanders has stepped
LEFT_OUT = 1e12  # times its variance
_NO_ROWS, _NO_SLOTS = np.zeros((1, 0)), np.zeros((1, 0), int)

Measured = tuple[Key, Factor, Array, Indices]  # one row, and the landmarks that it names


class Aiding:
    def __init__(self, model: Model, observer: Observer) -> None:
        self._model, self._observer = model, observer
        self._constraints = [factor for factor in model.factors.values()
                             if isinstance(factor, MotionConstraint)]
        self._only_rest = all(factor.name == "rest" for factor in self._constraints)
        self._refused_since: dict[Key, int] = {}

    def apply(self, state: RangeFilter, step: Step, slots: Mapping[str, int], noise: Noise,
              trusted: bool, usable: Callable[[Factor], bool]) -> list[Key]:
        """`slots` are those of the anchors that may move the pose. Gives the readings that
        disagree: a trusted filter leaves them out, and any other counts them for less."""
        if self._only_rest and not (step.rest or step.readings):
            return []
        intervals = _intervals_of(step)
        measured = [one for one in self._measurements(step, intervals, slots) if usable(one[1])]
        if not measured:
            return []
        matrices, errors, variances, weights = [], [], [], []
        for _, factor, rows, named in measured:
            error, sigma, jacobians, weight = factor.residual(
                self._observer.at(state, named, intervals), rows)
            matrices.append(state.output_matrix(error.shape, jacobians, named))
            errors.append(error[0])
            variances.append(((sigma * noise.factor(factor.name)) ** 2 + 0 * error)[0])
            weights.append(weight + 0 * error[0])
        prediction = state.predict(np.concatenate(matrices), -np.concatenate(errors))
        # The gate goes by how large an error really is, whatever share of it is news.
        physical = np.concatenate(variances)
        expected = prediction.covariance.diagonal() + physical
        variance = physical / np.concatenate(weights)
        squares, first, refused = (prediction.innovation**2 / expected).tolist(), 0, []
        for key, factor, *_ in measured:
            part = slice(first, first := first + factor.dimension)
            surprise = sum(squares[part]) / (GATE**2 + 2 * (factor.dimension - 1))
            if surprise <= 1:
                self._refused_since.pop(key, None)
                continue
            refused.append(key)
            spread = prediction.covariance.diagonal()[part] + variance[part]
            variance[part] += spread * (LEFT_OUT if trusted else surprise - 1)
        state.correct(prediction, variance)
        for key in refused:
            if step.stamp - self._refused_since.setdefault(key, step.stamp) > PATIENCE:
                _forget_zeros(state, self._model.factors[key[0]])
        return refused

    def _measurements(self, step: Step, intervals: Intervals,
                      slots: Mapping[str, int]) -> Iterator[Measured]:
        """Not those between anchors, whose error repeats: only the search allows for that."""
        for constraint in self._constraints:
            if constraint.applies(intervals)[0]:
                yield (constraint.name,), constraint, _NO_ROWS, _NO_SLOTS
        for key, rows in step.readings.items():
            factor, ids = self._model.factors[key[0]], key[1:]
            if factor.on_path and factor.corrects and slots.keys() >= set(ids):
                total = rows[:, WEIGHT].sum()
                mean = rows[None, :, WEIGHT] @ rows / total
                mean[0, WEIGHT] = total
                yield key, factor, mean, np.array([[slots[name] for name in ids]], int)


def _intervals_of(step: Step) -> Intervals:
    duration, motion, *_, covariance = step.preintegration
    turn = (motion[(2, 0, 1), (1, 2, 0)] - motion[(1, 2, 0), (2, 0, 1)]) / 2  # it is a small one
    return Intervals(np.array([duration]), turn[None], so3.exp(-turn / 2)[None],
                     np.sqrt(covariance[2, 2:3]), step.raw[None], np.array([step.rest > 0]))


def _forget_zeros(state: RangeFilter, factor: Factor) -> None:
    for block in factor.blocks:
        if block.wanders:
            variance = np.zeros(state.layout.core)
            variance[state.layout.columns[block.name]] = np.square(block.sigma)
            state.loosen(variance)
