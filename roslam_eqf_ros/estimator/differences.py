"""Corrects the filter by differences of distance, through the gate and the tests of the ranges.

Each difference is evidence on both of its anchors. One that is at fault spoils all of its own, and
only some of any other's, so its test fires first. From then on they count against it alone.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..factors.model import Model
from ..filters.base import RangeFilter
from ..filters.step import AGE, TDOA, WEIGHT, Step
from ..geometry import Array
from ..integrity.gating import RangeGate, Track, Trust
from ..types import Residual
from .clock import SECOND
from .observer import Observer

REJECTED = 1e28  # m², a variance at which a row counts for nothing
STAND_IN = 10.0  # m to an anchor that the filter does not hold, until a search gives it its place


class Host(Protocol):
    """The part of a `Tracker` that this works on."""

    model: Model
    filter: RangeFilter
    gate: RangeGate
    tracks: dict[str, Track]
    slots: dict[str, int]
    usable: dict[str, int]
    trust: Trust
    time: float

    def join(self, name: str, distance: float, point: Array) -> None: ...


class Fused(NamedTuple):
    residuals: list[Residual]  # as each anchor's test saw them: positive if its path was too long
    used: int
    rejected: int


NOTHING = Fused([], 0, 0)


def fuse(host: Host, observer: Observer, step: Step, drift: float) -> tuple[Fused, Array, Array]:
    """`drift` is the deviation of the position. Also gives the correction and its covariance."""
    pairs, rows = _held_rows(host, step)
    state = host.filter
    if not pairs:
        return NOTHING, np.zeros(len(state.covariance)), 0 * state.covariance
    slots = np.array([[host.slots[name] for name in pair] for pair in pairs])
    error, _, jacobians, _ = host.model.factors[TDOA].residual(observer.at(state, slots), rows)
    prediction = state.predict(state.output_matrix(error.shape, jacobians, slots), -error[:, 0])
    position = state.pose[:3, 4]
    distances = np.linalg.norm(state.landmarks[:, :3] - position, axis=1).tolist()
    residuals, variances = [], []
    host.gate.scale.refresh()
    for pair, row, innovation, own in zip(pairs, rows.tolist(), prediction.innovation.tolist(),
                                          prediction.covariance.diagonal().tolist(), strict=True):
        stamp, variance = step.stamp - round(row[AGE] * SECOND), 0.0
        ends = [(pair[0], innovation), (pair[1], -innovation)]
        for name, excess in [end for end in ends if host.tracks[end[0]].faulty] or ends:
            track, distance = host.tracks[name], distances[host.slots[name]]
            curvature = (drift * drift / (distance + drift + 1e-9)) ** 2 / 2
            weighed, expected = host.gate.weigh(track, host.time, excess, abs(own), curvature,
                                                row[WEIGHT], host.trust)
            track.heard_at, track.distance, track.heard_from = host.time, distance, position
            residuals.append(Residual(stamp, name, excess, expected, weighed < math.inf))
            variance = max(variance, weighed)
        variances.append(min(variance, REJECTED))
    rejected = variances.count(REJECTED)
    return Fused(residuals, len(pairs) - rejected, rejected), *state.correct(
        prediction, np.array(variances))


def without_faulty(host: Host, step: Step) -> Step:
    """For the search, less the differences of the anchors that the filter leaves out."""
    gone = {(TDOA, *pair) for pair in step.differences()
            if any(host.tracks[name].faulty for name in pair)}
    return step._replace(readings={key: rows for key, rows in step.readings.items()
                                   if key not in gone})


def _held_rows(host: Host, step: Step) -> tuple[list[tuple[str, ...]], Array]:
    """The pairs and the rows between anchors that may move the pose, in the order of time."""
    pairs, tables = [], [np.zeros((0, WEIGHT + 2))]
    for pair, rows in step.differences().items():
        lacking = [name for name in pair if name not in host.usable]
        for name in lacking:  # it is then heard and unsettled, which calls for a search
            if name not in host.tracks:
                host.join(name, STAND_IN, np.zeros(3))
            host.tracks[name].heard_at = host.time
        if not lacking:
            pairs += [pair] * len(rows)
            tables.append(rows)
    rows = np.concatenate(tables)
    order = np.argsort(-rows[:, AGE], kind="stable")
    return [pairs[index] for index in order.tolist()], rows[order]
