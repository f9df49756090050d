"""What goes into a fit and comes out of it: the prior, the noise, and the values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..filters.layout import Belief, Layout
from ..geometry import Array, se23, so3, sot3


class Noise(NamedTuple):
    """What the data has shown of its own errors."""

    scatter: float = 1.0  # factor on `range.sigma`, which says what is an outlier
    effective: float = 1.0  # that of white noise which would say as little as the real noise
    correlated: float = 0.0  # share of the range error that is the same on each visit to a place
    factors: Mapping[str, float] = {}  # on the noise of `turn`, `travel` and each other sensor
    widened: frozenset[str] = frozenset()  # blocks whose prior is that of a faulty device
    absorbed: float = 0.0  # m² of range error that has gone into the map, and that no visit undoes

    @property
    def motion(self) -> float:
        """The larger factor of the motion source."""
        return max(self.factor("turn"), self.factor("travel"))

    def factor(self, name: str) -> float:
        return self.scatter if name == "range" else self.factors.get(name, 1.0)


class Prior(NamedTuple):
    """What is known before the window: the state at its start, and the mapped anchors."""

    anchors: list[str]
    belief: Belief
    start_known: bool = False  # if not, the pose is only a guess
    uncalibrated: bool = True  # no data has gone into the calibration yet
    datum: Mapping[str, Array] = {}  # as in `Gauge`
    counted_pairs: frozenset[frozenset[str]] = frozenset()  # anchors whose mutual range it holds

    def only(self, layout: Layout, anchors: list[str]) -> "Prior":
        slots = [self.anchors.index(name) for name in anchors]
        return self._replace(anchors=anchors, belief=self.belief.only(layout, slots))


class Fit(NamedTuple):
    rotations: Array  # by node
    velocities: Array
    positions: Array
    calibration: Array
    landmarks: Array  # (n, 4)
    cost: float = np.inf

    def poses(self) -> Array:
        return se23.from_parts(self.rotations, self.velocities, self.positions)

    def nodes(self, part: slice) -> "Fit":
        return Fit(self.rotations[part], self.velocities[part], self.positions[part],
                   self.calibration[part], self.landmarks)

    def moved(self, layout: Layout, yaw: float, source: Array, target: Array) -> "Fit":
        """Turned about `source`, with that point carried to `target`."""
        turn, landmarks = so3.exp(yaw * sot3.E3), self.landmarks.copy()
        landmarks[:, :3] = (landmarks[:, :3] - source) @ turn.T + target
        calibration = self.calibration + (target - source)[2] * layout.heights
        for block in layout.blocks.values():
            if block.slope_of:
                slope = self.calibration[:, layout[block.name]]
                calibration[:, layout[block.name]] = turned = slope @ turn[:2, :2].T
                rise = slope @ source[:2] - turned @ target[:2]
                calibration[:, layout[block.slope_of]] += rise[:, None]
        return Fit(turn @ self.rotations, self.velocities @ turn.T,
                   (self.positions - source) @ turn.T + target, calibration, landmarks)
