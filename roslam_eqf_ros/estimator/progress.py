"""Tells whoever is mapping when to stop."""

import math
from collections.abc import Iterable

import numpy as np

from ..faults import FaultLog
from ..types import Landmark
from .map_readout import MapReadout
from .tracker import Tracker

LOOK_EVERY, PATIENCE = 10.0, 60.0  # s of motion
LEAST_WAY = 1.0  # m between two looks, so that rest does not count
GAIN = 0.1  # of an anchor's deviation
FINISHED = (f"more motion would no longer improve the map: {PATIENCE:.0f} s of it have narrowed no "
            f"anchor by {GAIN:.0%}. Stop, or go where the tag has not been yet")


class MapProgress:
    """Says nothing in a loaded map, unless this run has improved it."""

    def __init__(self, loaded: Iterable[Landmark], readout: MapReadout, log: FaultLog) -> None:
        self._readout, self._log = readout, log
        self._best = {mark.anchor: _deviation(mark) for mark in loaded}
        self._looked_at, self._looked_from = 0.0, np.zeros(3)
        self._since_gain = math.inf  # s of motion

    def update(self, tracker: Tracker) -> None:
        if not tracker.trusted or tracker.time - self._looked_at < LOOK_EVERY:
            return
        position = tracker.filter.pose[:3, 4]
        if math.dist(position, self._looked_from) < LEAST_WAY:
            return
        self._looked_at, self._looked_from = tracker.time, position.copy()
        self._since_gain += LOOK_EVERY
        for mark in self._readout.landmarks(tracker, with_joints=False):
            deviation, best = _deviation(mark), self._best.get(mark.anchor, math.inf)
            if not mark.mapped or deviation < (1 - GAIN) * best:
                self._best[mark.anchor], self._since_gain = deviation, 0.0
            elif self._since_gain >= PATIENCE:  # from then on, only a sudden gain is news
                self._best[mark.anchor] = min(best, deviation)
        if self._since_gain == PATIENCE:
            self._log.inform(FINISHED)


def _deviation(mark: Landmark) -> float:
    if not mark.mapped:
        return math.inf
    return 0.0 if mark.covariance is None else math.sqrt(mark.covariance.trace())
