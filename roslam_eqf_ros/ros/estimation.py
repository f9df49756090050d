"""Holds the node's estimator, which is replaced when another map is loaded."""

from collections.abc import Callable
from typing import Any

from ..estimator import Estimator, FaultLog
from ..io.maps import read_known_map
from ..parameters import Config
from ..types import Odometry, Residual


class _Successor(Estimator):
    """Counts on from the one before, so that an autopilot and the path learn of the new frame."""

    def follow(self, before: Estimator) -> None:
        self.resets, self._earlier_jumps = before.resets + 1, before.jumps + 1


class Estimation:
    def __init__(self, config: Config, faults: FaultLog, on_odometry: Callable[[Odometry], None],
                 on_residuals: Callable[[list[Residual]], None] | None) -> None:
        self._faults = faults
        self._options: dict[str, Any] = {"on_odometry": on_odometry, "on_residuals": on_residuals,
                                         "faults": faults, "background": True}
        known_map = read_known_map(config)
        self.estimator = Estimator(config, known_map, **self._options)
        self.known_anchors = len(known_map)

    def load(self, config: Config) -> None:
        """Start afresh in the map at `map.load_from`. If that is refused, nothing has changed."""
        known_map = read_known_map(config)
        successor = _Successor(config, known_map, **self._options)
        self.estimator.close()
        successor.follow(self.estimator)
        self.estimator, self.known_anchors = successor, len(known_map)
        self._faults.causes.clear()

    def close(self) -> None:
        self.estimator.close()
