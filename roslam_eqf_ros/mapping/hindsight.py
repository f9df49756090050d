"""The best path and map in hindsight: all the data, as the pieces of one atlas."""

import math

import numpy as np

from ..filters.layout import ANCHOR
from ..sensors.model import Model
from . import starts
from .atlas import Atlas
from .chart import Chart
from .fit import Noise
from .piece import Piece
from .problem import Problem
from .search import search
from .verdict import MAPPED, Grade
from .window import Keyframe, stack

PIECE_KEYFRAMES = 200  # in one fit, which holds the IMU's biases constant
GUIDE_SIGMA = 0.05  # m
PASSES = 6


def survey(model: Model, stretches: list[list[Keyframe]], loaded: Chart, final: Chart,
           noise: Noise, on_earth: bool) -> Atlas:
    """`stretches` are of unbroken motion data. The `final` map already rests on all of it, so it
    only guides each piece to the right basin, and counts for nothing in the result."""
    joint = np.tile(GUIDE_SIGMA * np.eye(ANCHOR), (len(final.names), 1, 1))
    guide, atlas = Atlas(model, final._replace(joint=joint)), Atlas(model, loaded)
    atlas.on_earth = on_earth
    for frames in filter(None, stretches):
        size, joined = math.ceil(len(frames) / math.ceil(len(frames) / PIECE_KEYFRAMES)), False
        for start in range(0, len(frames), size):
            batch = stack(frames[start : start + size])
            anchors = [name for name in batch.heard() if name in final.names]
            if not anchors or len(batch.stamps) < 3:
                joined = False
                continue
            prior = guide.prior(anchors, batch.poses[0], 0, False, False)
            prior = prior._replace(paired=atlas.paired)
            problem = Problem(model, batch, anchors, prior, noise, on_earth)
            guesses = [starts.from_filter(problem, prior.belief.calibration)]
            trusted = bool(batch.trusted.all())
            solution = search(problem, guesses, frozenset(anchors), trusted, cold=not trusted)
            if solution:
                piece = Piece(solution.problem, solution.fit, joined, stepped=not joined)
                if not (atlas.pieces or len(loaded.names) > 1 or on_earth):
                    piece.start_sigma = solution.problem.without_ties().start_sigma()
                    piece.start_sigma[6:] = np.inf if loaded.names else piece.start_sigma[6:]
                settled = dict(zip(final.names, final.settled, strict=True))
                atlas.add(piece, {name: MAPPED if settled[name] else Grade(spread=0.0, rigid=True)
                                  for name in anchors}, refine=False)
            joined = bool(solution)
    if atlas.pieces:
        for _ in range(PASSES // 2):
            atlas.refine(2, len(atlas.pieces))
            for piece in atlas.pieces:
                piece.refit(atlas.places)
    return atlas
