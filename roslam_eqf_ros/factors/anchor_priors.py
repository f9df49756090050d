"""What the user has said of the anchors' heights, counted from the floor."""

import numpy as np

from ..geometry import Array
from .base import AnchorPrior, Residual, Settings, State

SIDES = {"any": 0.0, "above": 1.0, "below": -1.0}
SIDE_SIGMA = 0.05  # m by which an anchor may be on the wrong side, since the floor is not flat
OTHER_FLOOR = 0.7  # m; a mapped anchor that is further on the wrong side was seen from there
_HEIGHT, _ONE = np.array([[[0.0, 0.0, 1.0, 0.0]]]), np.ones((1, 1, 1))


class AnchorHeight(AnchorPrior):
    """All anchors are about equally high. Their common height is a state."""

    name = "anchor_height"

    def __init__(self, config: Settings) -> None:
        self._height = config["map.anchor_height"]
        self._sigma = config["map.anchor_height_sigma"] / 2
        self.active = bool(self._sigma)

    def residual(self, at: State, rows: Array) -> Residual:
        expected = at.block("floor") + at.block("anchor_height") + self._height
        return Residual(at.anchors[:, :, 2] - expected, self._sigma,
                        {"anchors": _HEIGHT, "floor": -_ONE, "anchor_height": -_ONE})


class AnchorSide(AnchorPrior):
    """All anchors are above the vehicle, or all below. Level motion cannot tell which."""

    name, is_bound = "anchor_side", True

    def __init__(self, config: Settings) -> None:
        self._side = SIDES[config["map.anchor_side"]]
        self.active = bool(self._side)

    def bounded(self, at: State, floor_known: bool) -> Array:
        """A loaded map may have other floors. But the vehicle is not beyond all of its anchors,
        where the ranges to a ceiling's would fit just as well."""
        heights = self._side * (at.anchors[:, 0, 2] - at.block("floor")[:, 0])
        return np.flatnonzero(heights > -OTHER_FLOOR) if floor_known else heights.argmax()[None]

    def residual(self, at: State, rows: Array) -> Residual:
        height = at.anchors[:, :, 2] - at.block("floor")
        wrong = (self._side * height < 0)[..., None] * _ONE
        return Residual(wrong[:, 0] * height, SIDE_SIGMA,
                        {"anchors": wrong * _HEIGHT, "floor": -wrong})
