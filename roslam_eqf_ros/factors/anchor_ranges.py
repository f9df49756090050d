"""Ranges between two anchors, which shape the map before the vehicle moves."""

import numpy as np

from ..filters.step import VALUES, WEIGHT
from ..geometry import Array
from .base import Factor, Residual, Settings, State
from .range import OFFSET, along_sight
from .stream import Stream, Unusable, Values

# m. Neither end moves, so multipath never averages out.
LASTING = 0.1

STREAM = Stream("anchor_ranges", "ranges between anchors", ("range",), ids=("anchor", "other"))


class AnchorRanges(Factor):
    name, stream, on_path = "anchor_ranges", STREAM, False

    def __init__(self, config: Settings) -> None:
        self.retune(config)

    def retune(self, config: Settings) -> None:
        self._sigma, self._longest = config["range.sigma"], config["range.max"]
        self._scale = config["range.scale"]

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        if not 0 < (distance := values[0] * self._scale) <= self._longest:
            raise Unusable(f"{distance:.6g} m is not between 0 and range.max")
        return stamp, (distance,)

    def residual(self, at: State, rows: Array) -> Residual:
        predicted, distance, slope = along_sight(at, at.anchors[:, 0, :3] - at.anchors[:, 1, :3])
        ones = np.ones_like(distance)
        return Residual(
            predicted + at.anchors[:, :, 3].sum(1, keepdims=True) - rows[:, VALUES:],
            np.sqrt(self._sigma**2 / rows[:, WEIGHT, None] + LASTING**2),
            {"anchors": np.hstack([slope, ones, -slope, ones])[:, None],
             "range_scale": distance[..., None], OFFSET: ones[..., None]})
