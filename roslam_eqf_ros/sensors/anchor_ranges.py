"""Ranges between two anchors, which shape the map before the vehicle moves."""

import numpy as np

from ..filters.step import VALUES, WEIGHT
from ..geometry import Array
from .base import Residual, Sensor, Settings, State
from .stream import Stream, Unusable, Values

# m. Neither end moves, so multipath never averages out.
LASTING = 0.1

STREAM = Stream("anchor_ranges", "ranges between anchors", ("range",), ids=("anchor", "other"))


class AnchorRanges(Sensor):
    name, stream = "anchor_ranges", STREAM

    def __init__(self, config: Settings) -> None:
        self._sigma, self._longest = config["range.sigma"], config["range.max"]
        self._scale = config["range.scale"]

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        if not 0 < (distance := values[0] * self._scale) <= self._longest:
            raise Unusable(f"{distance:.6g} m is not between 0 and range.max")
        return stamp, (distance,)

    def residual(self, at: State, rows: Array) -> Residual:
        sight = at.anchors[:, 0, :3] - at.anchors[:, 1, :3]
        distance = np.linalg.norm(sight, axis=1, keepdims=True) + 1e-9
        scale, ones = 1 + at.block("range_scale"), np.ones_like(distance)
        offsets = at.block("range_offset") + at.anchors[:, :, 3].sum(1, keepdims=True)
        slope = scale * sight / distance
        return Residual(
            scale * distance + offsets - rows[:, VALUES:],
            np.sqrt(self._sigma**2 / rows[:, WEIGHT, None] + LASTING**2),
            {"anchors": np.hstack([slope, ones, -slope, ones])[:, None],
             "range_scale": distance[..., None], "range_offset": ones[..., None]})
