"""Reduces a batch to one robust mean difference of distance for each interval and pair of anchors.

These take the place of the range bins, so the noise, the starts and the test of acceptance go by
them. Each pair is counted to one of its two anchors, as a range is to its own.
"""

from collections import Counter

import numpy as np

from ..filters.step import AGE, TDOA, VALUES
from ..geometry import Array
from .keyframes import Batch
from .range_bins import RangeBins, means, no_spikes


def bin_differences(batch: Batch, anchors: list[str], places: Array,
                    sigma: float) -> RangeBins | None:
    """`places` are those of the mapped anchors, which come first. None unless the differences name
    more of those than the ranges do."""
    slot_of = {name: slot for slot, name in enumerate(anchors[: len(places)])}
    pairs = {(slot_of[key[1]], slot_of[key[2]]): found for key, found in batch.readings.items()
             if key[0] == TDOA and slot_of.keys() >= set(key[1:])}
    if not pairs or len({slot for pair in pairs for slot in pair}) <= len(set(batch.anchors)):
        return None
    ends, owners = np.cumsum(batch.intervals.duration), _owners(list(pairs))
    tables, groups = [], []
    for series, (pair, (rows, interval)) in enumerate(pairs.items()):
        times = ends[interval] - rows[:, AGE]
        order = np.argsort(times, kind="stable")
        kept = order[no_spikes(times[order], rows[order, VALUES], sigma)]
        tables.append(rows[kept])
        tables[-1][:, VALUES] *= 1 if owners[series][0] == pair[0] else -1
        groups.append(interval[kept] * len(pairs) + series)
    found, mean = means(np.concatenate(tables), np.concatenate(groups))
    interval, which = np.divmod(found, len(pairs))
    slot, other = np.array(owners)[which].T
    spans = np.linalg.norm(places[slot] - batch.poses[interval + 1, :3, 4], axis=1)
    return RangeBins(interval, slot, which, mean, np.ones(len(found)), np.zeros(len(found)),
                     (len(anchors), len(ends)), other, spans)


def _owners(pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each pair with the anchor first that it is counted to, so that all get a like share.

    Anchors in fewer pairs choose first. A reference that is in all pairs gets none, so n anchors
    then count as the n - 1 that they are worth.
    """
    left = Counter(slot for pair in pairs for slot in pair)
    owned, owners = Counter[int](), dict[tuple[int, int], tuple[int, int]]()
    while len(owners) < len(pairs):
        slot = min(+left, key=lambda one: (owned[one], left[one], one))
        pair = next(pair for pair in pairs if slot in pair and pair not in owners)
        owners[pair] = pair if slot == pair[0] else (slot, pair[0])
        owned[slot] += 1
        left.subtract(pair)
    return [owners[pair] for pair in pairs]
