"""Moves a self-made map into the frame of the fixes, once they span enough to give it a heading."""

import numpy as np

from ..filters.layout import Layout
from ..filters.step import VALUES
from ..geometry import Array
from ..graph.problem import Problem
from ..search.acceptance import Solution
from ..search.starts import onto_fixes
from .global_map import GlobalMap

BASELINE = 5.0  # standard deviations that most fixes must span, for a heading good to 0.2 rad
LEAST_BASELINE = 1.0  # m, as the path has errors too


def move_to_earth(global_map: GlobalMap,
                  solution: Solution) -> tuple[Layout, float, Array, Array] | None:
    """If it has moved the map, gives the arguments of `Fit.moved` that do the same."""
    problem, model = solution.problem, solution.problem.model
    if global_map.referenced or not global_map.is_self_made:
        return None
    if not any(model.factors[name].referenced for name, *_ in problem.batch.readings):
        return None
    if (global_map.places or global_map.submaps) and not solution.verdict.unambiguous:
        return None  # the window must say where the map is
    with_fixes = Problem(model, problem.batch, problem.anchors, problem.prior, problem.noise,
                         referenced=True)
    assert with_fixes.fixes
    places, sigmas = np.split(with_fixes.fixes.rows[:, VALUES : VALUES + 6], 2, axis=1)
    extent = np.linalg.norm(np.subtract(*np.quantile(places[:, :2], [0.8, 0.2], axis=0)))
    if extent < max(LEAST_BASELINE, BASELINE * np.median(sigmas[:, 0])):
        return None
    move = onto_fixes(with_fixes, solution.fit)
    global_map.move_to_earth(*move)
    return model.layout, *move
