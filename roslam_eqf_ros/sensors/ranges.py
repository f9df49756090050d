"""The radio: range = (1 + scale) · distance + offset + the anchor's own offset, where the
distance is that of `delay` seconds before the stamp. A tag that averages its ranges adds `blur`
times their second derivative.

Ranges are most of the data, so `filters/base.py` and `mapping/solver.py` each have a fast path
for this model. Both take these blocks in this order.
"""

from ..filters.layout import Block
from .base import Settings

OWN_OFFSETS = "own_offsets"  # reviewed like a block, though each anchor holds its own
# m between anchors. Boards that share a large offset were never calibrated, so they differ too,
# though a map can take that up and leave no trace.
FAULTY_SPREADS = {OWN_OFFSETS: 0.4, "range_offset": 0.2}


def blocks(config: Settings) -> tuple[Block, ...]:
    """A state that the user has switched off stays off."""
    scale, offset, delay = (config[f"range.{name}_sigma"] for name in ("scale", "offset", "delay"))
    return (Block("range_scale", (scale,), faulty=0.05 * bool(scale)),
            Block("range_offset", (offset,), faulty=0.8 * bool(offset)),
            Block("range_blur", (delay**2,), faulty=0.2 * bool(delay)),
            Block("range_delay", (delay,), faulty=0.4 * bool(delay), step=5 * delay))
