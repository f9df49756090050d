"""Holds the node's estimator, which is replaced when another map is loaded."""

import uuid
from collections.abc import Callable
from typing import Any

from ..estimator import Estimator, FaultLog
from ..fleet import Member
from ..io.maps import read_known_map
from ..parameters import Config
from ..types import Landmark, Odometry, Residual


class _Successor(Estimator):
    """Counts on from the one before, so that an autopilot and the path learn of the new frame."""

    def follow(self, before: Estimator) -> None:
        self.resets, self._earlier_jumps = before.resets + 1, before.jumps + 1


class _SharingSuccessor(Member, _Successor):
    pass


class Estimation:
    """`vehicle` is the name by which a fleet knows it."""

    def __init__(self, config: Config, faults: FaultLog, on_odometry: Callable[[Odometry], None],
                 on_residuals: Callable[[list[Residual]], None] | None, vehicle: str = "") -> None:
        self._faults, self._vehicle = faults, vehicle
        self._options: dict[str, Any] = {"on_odometry": on_odometry, "on_residuals": on_residuals,
                                         "faults": faults, "background": True}
        known_map = read_known_map(config)
        self.estimator: Estimator = self._make(config, known_map)
        self.known_anchors = len(known_map)

    def _make(self, config: Config, known_map: list[Landmark]) -> _Successor:
        if not config["fleet.topic"]:
            return _Successor(config, known_map, **self._options)
        return _SharingSuccessor(config, known_map, vehicle=self._vehicle, run=uuid.uuid4(),
                                 **self._options)

    def load(self, config: Config) -> None:
        """Start afresh in the map at `map.load_from`. If that is refused, nothing has changed."""
        known_map = read_known_map(config)
        successor = self._make(config, known_map)
        self.estimator.close()
        successor.follow(self.estimator)
        self.estimator, self.known_anchors = successor, len(known_map)
        self._faults.causes.clear()

    def close(self) -> None:
        self.estimator.close()
