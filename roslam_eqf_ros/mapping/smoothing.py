"""The best path and map in hindsight: all the data, as the submaps of one global map."""

import math

import numpy as np

from ..factors.model import Model
from ..filters.layout import ANCHOR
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
    for frames in filter(None, stretches):
        size, joined = math.ceil(len(frames) / math.ceil(len(frames) / SUBMAP_KEYFRAMES)), False
        for start in range(0, len(frames), size):
            submap = _fitted(frames[start : start + size], guide, result, noise, joined)
            if submap:
                result.add(submap, grades, refine=False)
            joined = submap is not None
    for _ in range(ROUNDS if result.submaps else 0):
        result.refine(2, len(result.submaps))
        for submap in result.submaps:
            submap.refit(result.places)
    return result


def _fitted(frames: list[Keyframe], guide: GlobalMap, result: GlobalMap, noise: Noise,
            joined: bool) -> Submap | None:
    batch = stack(frames)
    anchors = [name for name in batch.heard() if name in guide.places]
    if not anchors or len(frames) < 2:
        return None
    prior = guide.prior(anchors, batch.poses[0], 0, joined=False, bias_jump=False)
    prior = prior._replace(counted_pairs=result.counted_pairs)
    problem = Problem(guide.model, batch, anchors, prior, noise, guide.referenced)
    guess, trusted = starts.from_filter(problem), bool(batch.trusted.all())
    try:
        solution = search(problem, [guess], History(anchors, tracking=trusted))
    except np.linalg.LinAlgError:
        return None
    return Submap(solution.problem, solution.fit, joined, bias_jump=not joined)
