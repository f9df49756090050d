"""Applies every factor on the path but the radio's to the filter, in one gated correction."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..factors.base import Factor, Intervals, MotionConstraint
from ..factors.model import Model
from ..filters.base import RangeFilter
from ..filters.layout import Indices
from ..filters.step import TDOA, WEIGHT, Key, Step
from ..geometry import Array, so3
from ..graph.fit import Noise
from ..integrity.source_tests import SourceTests
from .observer import Observer

GATE = 4.0  # standard deviations, and a little more for each further row
LEFT_OUT = 1e12  # times its variance
# With a source left out, the filter's own error does not average out. So in the test for taking it
# back, that error counts this many times, or a drifted filter would shut a sound source out.
LASTING = 3.0
_NO_ROWS, _NO_SLOTS = np.zeros((1, 0)), np.zeros((1, 0), int)

Measured = tuple[Key, Factor, Array, Indices]  # one row, and the landmarks that it names


class Aiding:
    def __init__(self, model: Model, observer: Observer, tests: SourceTests) -> None:
        self._model, self._observer, self._tests = model, observer, tests
        self._constraints = [factor for factor in model.factors.values()
                             if isinstance(factor, MotionConstraint)]
        self._only_rest = all(factor.name == "rest" for factor in self._constraints)

    def apply(self, state: RangeFilter, step: Step, slots: Mapping[str, int], noise: Noise,
              trusted: bool, usable: Callable[[Factor], bool], time: float | None) -> list[Key]:
        """`slots` are those of the anchors that may move the pose. Gives the readings that
        disagree: a trusted filter leaves them out, and any other counts them for less. The
        sources are tested if there is a `time`."""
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
        own, physical = prediction.covariance.diagonal(), np.concatenate(variances)
        variance = physical / np.concatenate(weights)
        innovations, sigmas = prediction.innovation.tolist(), np.sqrt(own + physical).tolist()
        first, refused = 0, []
        for (key, factor, *_), weight in zip(measured, weights, strict=True):
            part = range(first, first := first + factor.dimension)
            in_use = factor.in_use(self._tests.left_out)
            used = [row for row, is_used in zip(part, in_use, strict=True) if is_used]
            surprise = sum((innovations[row] / sigmas[row]) ** 2 for row in used)
            surprise /= GATE**2 + 2 * (len(used) - 1)
            if surprise > 1 or not used:
                refused.append(key)
            for row in part:
                if surprise > 1 or row not in used:
                    excess = LEFT_OUT if trusted or row not in used else surprise - 1
                    variance[row] += (own[row] + variance[row]) * excess
                if row not in used:
                    sigmas[row] = (physical[row] + LASTING**2 * own[row]) ** 0.5
            if time is not None:
                self._test(factor, time, innovations[part.start : first],
                           sigmas[part.start : first], weight.item(0))
        state.correct(prediction, variance)
        return refused

    def _test(self, factor: Factor, time: float, errors: list[float], sigmas: list[float],
              weight: float) -> None:
        """Each source, on the rows that it would have if it were not left out."""
        for source in dict.fromkeys(factor.sources):
            in_use = factor.in_use(self._tests.left_out - {source.name})
            rows = [row for row, own in enumerate(factor.sources) if own is source and in_use[row]]
            if rows:
                self._tests.add(source, time, [errors[row] for row in rows],
                                [sigmas[row] for row in rows], weight)

    def _measurements(self, step: Step, intervals: Intervals,
                      slots: Mapping[str, int]) -> Iterator[Measured]:
        """Not those between anchors, whose error repeats: only the search allows for that."""
        for constraint in self._constraints:
            if constraint.applies(intervals)[0]:
                yield (constraint.name,), constraint, _NO_ROWS, _NO_SLOTS
        for key, rows in step.readings.items():
            factor, ids = self._model.factors[key[0]], key[1:]
            if factor.on_path and factor.corrects and key[0] != TDOA and slots.keys() >= set(ids):
                total = rows[:, WEIGHT].sum()
                mean = rows[None, :, WEIGHT] @ rows / total
                mean[0, WEIGHT] = total
                yield key, factor, mean, np.array([[slots[name] for name in ids]], int)


def _intervals_of(step: Step) -> Intervals:
    duration, motion, *_, covariance = step.preintegration
    turn = (motion[(2, 0, 1), (1, 2, 0)] - motion[(1, 2, 0), (2, 0, 1)]) / 2  # it is a small one
    return Intervals(np.array([duration]), turn[None], so3.exp(-turn / 2)[None],
                     np.sqrt(covariance[2, 2:3]), step.raw[None], np.array([step.rest > 0]))
