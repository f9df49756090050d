"""The radio: range = (1 + scale) · distance + offset + the anchor's own offset.

The distance is that of `delay` seconds before the stamp. A tag that averages its ranges also adds
`blur` times their second derivative.
"""

import numpy as np

from ..filters.layout import Block
from ..filters.step import AGE, FALL, POINT, VALUES
from ..geometry import Array, so3
from .base import Factor, Residual, Settings, State, of_mean

OFFSET = "range_offset"  # the block that all anchors share
OWN_OFFSETS = "own_offsets"  # reviewed like a block, though each anchor holds its own
# m between anchors. Boards that share a large offset were never calibrated, so they differ too,
# though a map can take that up and leave no trace.
FAULTY_SPREADS = {OWN_OFFSETS: 0.4, OFFSET: 0.2}
MULTIPATH = 0.15  # m; however quiet a radio is, errors of this order are no sign of a fault
_ONE, _SUM = np.ones((1, 1, 1)), np.ones((3, 1))


def _dot(one: Array, other: Array) -> Array:
    """Row by row, as a column."""
    return (one * other).dot(_SUM)


def along_sight(at: State, sight: Array) -> tuple[Array, Array, Array]:
    """What the radio makes of these lines of sight, before any anchor's own offset. Also gives
    their lengths, and the range's derivative by the far end."""
    distance = np.sqrt(_dot(sight, sight)) + 1e-9
    scale = 1 + at.block("range_scale")
    return scale * distance + at.block(OFFSET), distance, sight * (scale / distance)


def acceleration_memory(blur: float, delay: float) -> float:
    """The time constant over which to average `State.acceleration`, so that a range that is late
    or averaged is right to third order. Exact for a tag that averages exponentially."""
    return min(delay, delay / 3 + 4 * max(blur, 0.0) / (3 * delay)) if delay > 0.05 else 0.0


class Range(Factor):
    """From a tag to the one anchor that each row names."""

    name = "range"

    def __init__(self, config: Settings) -> None:
        # A state that the user has switched off stays off.
        scale, offset, delay = (config[f"range.{name}_sigma"]
                                for name in ("scale", "offset", "delay"))
        self.blocks = (Block("range_scale", (scale,), faulty=0.05 * bool(scale)),
                       Block(OFFSET, (offset,), faulty=0.8 * bool(offset)),
                       Block("range_blur", (delay**2,), faulty=0.2 * bool(delay)),
                       Block("range_delay", (delay,), faulty=0.4 * bool(delay), step=5 * delay))
        self._sigma = config["range.sigma"]

    def residual(self, at: State, rows: Array) -> Residual:
        blur, delay = at.block("range_blur").item(0), at.block("range_delay").item(0)
        anchor, lag = at.anchors[:, 0], rows[:, AGE, None] + delay
        beyond_state = at.pace - (lag - delay / 2) * at.acceleration
        arm = so3.rotate(at.rotation, rows[:, POINT]) - delay * beyond_state
        tag = at.position - lag * at.velocity + rows[:, FALL, None] * at.gravity + arm
        predicted, distance, slope = along_sight(at, anchor[:, :3] - tag)

        speed = at.velocity + at.pace - lag * at.acceleration
        closing = _dot(slope, speed)
        curvature = (_dot(speed, speed) - closing * closing) / (distance + 1)
        curvature -= _dot(slope, at.acceleration)
        error = predicted + anchor[:, 3:] + blur * curvature - rows[:, VALUES, None]
        slope = slope[:, None]
        by_anchor = np.empty((len(rows), 1, 4))
        by_anchor[..., :3], by_anchor[..., 3] = slope, 1
        sigma, weight = of_mean(self._sigma, rows)
        # The curvature is a small term and a noisy one, so only `blur` is fitted to it.
        return Residual(error, sigma, {
            "attitude": slope @ so3.skew(arm),
            "velocity": lag[:, None] * slope,
            "position": -slope,
            "anchors": by_anchor,
            "range_scale": distance[:, None],
            OFFSET: _ONE,
            "range_blur": curvature[:, None],
            "range_delay": closing[:, None],
        }, weight)
