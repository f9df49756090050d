"""The best path and map in hindsight: all the data, as the submaps of one global map."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..factors.model import Model
from ..filters.layout import ANCHOR, BIASES
from ..graph.fit import Noise
from ..graph.keyframes import Keyframe, stack
from ..graph.problem import Problem
from ..search import starts
from ..search.acceptance import SETTLED
from ..search.search import History, search
from .anchor_map import AnchorMap
from .global_map import UNSETTLED, GlobalMap
from .submap import Submap

SUBMAP_KEYFRAMES = 200  # in one fit, which holds the IMU's biases constant
GUIDE_SIGMA = 0.05  # m; tight enough to keep each submap in the final map's basin
ROUNDS = 3  # of fitting every submap again, after which they no longer move


def smooth(model: Model, stretches: list[list[Keyframe]], loaded: AnchorMap, final: AnchorMap,
           noise: Noise, referenced: bool) -> GlobalMap:
    """`stretches` are of unbroken motion data. The `final` map already rests on all of it, so it
    only guides each submap to the right basin, and counts for nothing in the result."""
    joint = np.tile(GUIDE_SIGMA * np.eye(ANCHOR), (len(final.names), 1, 1))
    guide = GlobalMap(model, final._replace(joint=joint), referenced)
    result = GlobalMap(model, loaded, referenced)
    grades = {name: SETTLED if settled else UNSETTLED
              for name, settled in zip(final.names, final.settled, strict=True)}
    stepped: frozenset[str] = frozenset()
    for frames in filter(None, stretches):
        joined = False
        for part in _parts(frames):
            submap = _fitted(part, guide, result, noise, joined, stepped)
            if submap:
                result.add(submap, grades, refine=False)
                stepped = frozenset()
            joined, stepped = submap is not None, stepped | part[-1].step.stepped
    for _ in range(ROUNDS if result.submaps else 0):
        result.refine(2, len(result.submaps))
        for submap in result.submaps:
            submap.refit(result.places)
    return result


def _parts(frames: list[Keyframe]) -> Iterator[list[Keyframe]]:
    """Of about equal length, and cut wherever a zero has stepped."""
    cuts = {0, len(frames)} | {end for end, frame in enumerate(frames, 1) if frame.step.stepped}
    for start, end in pairwise(sorted(cuts)):
        size = math.ceil((end - start) / math.ceil((end - start) / SUBMAP_KEYFRAMES))
        for first in range(start, end, size):
            yield frames[first : min(first + size, end)]


def _fitted(frames: list[Keyframe], guide: GlobalMap, result: GlobalMap, noise: Noise,
            joined: bool, stepped: frozenset[str]) -> Submap | None:
    batch = stack(frames)
    anchors = [name for name in batch.heard() if name in guide.places]
    if not anchors or len(frames) < 2:
        return None
    earlier = frozenset[str]().union(*(submap.stepped for submap in result.submaps)) - {BIASES}
    prior = guide.prior(anchors, batch.poses[0], 0, joined=False, stepped=stepped | earlier)
    prior = prior._replace(counted_pairs=result.counted_pairs)
    problem = Problem(guide.model, batch, anchors, prior, noise, guide.referenced)
    guess, trusted = starts.from_filter(problem), bool(batch.trusted.all())
    try:
        solution = search(problem, [guess], History(anchors, tracking=trusted))
    except np.linalg.LinAlgError:
        return None
    return Submap(solution.problem, solution.fit, joined,
                  stepped if joined else stepped | {BIASES})
