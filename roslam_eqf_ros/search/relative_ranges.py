"""From differences between pairs of anchors to a range to each, up to an offset that all share."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..geometry import Array
from ..graph.linearisation import CAUCHY

ANY_OFFSET = 100.0  # m, as good as no prior on a range
REWEIGHTINGS = 6


def relative_ranges(pairs: Sequence[Sequence[str]], differences: Array, variances: Array,
                    most: int) -> tuple[list[str], Array, Array]:
    """The anchors, their ranges and the covariance of those. Of the largest group that pairs
    connect, these are the `most` nearest.

    The differences around a loop of pairs sum to zero wherever the tag is, so a wild one shows.
    """
    names = sorted({name for pair in pairs for name in pair})
    design = np.array([[(name == one) - (name == other) for name in names] for one, other in pairs])
    precisions = 1 / variances
    for _ in range(REWEIGHTINGS):
        weighted = design.T * precisions
        covariance = np.linalg.inv(weighted @ design + np.eye(len(names)) / ANY_OFFSET**2)
        ranges = covariance @ weighted @ differences
        precisions = 1 / (variances + (design @ ranges - differences) ** 2 / CAUCHY**2)
    groups = connected_components(design.T @ design != 0)[1]
    members = np.flatnonzero(groups == np.bincount(groups).argmax())
    kept = members[ranges[members].argsort()[:most]]
    return [names[slot] for slot in kept], ranges[kept], covariance[np.ix_(kept, kept)]
