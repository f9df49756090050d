"""One whole search: from a problem to its best fit, and a verdict on that."""

from collections.abc import Container, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..graph.fit import Fit
from ..graph.local_frame import LocalFrame
from ..graph.problem import Problem
from . import ambiguities, anchor_bias, noise
from .acceptance import Solution, judge
from .hypotheses import BEATEN, LIKELY, THOROUGH, Hypotheses
from .reweighting import is_louder, reweighted
from .starts import cold_starts

ROUNDS = 3  # of being beaten and starting again; after that, the next search goes on from there
FEW = 2  # cold starts beside a guess; the next search tries others


class History(NamedTuple):
    """What earlier searches have established."""

    settled: Container[str] = ()  # anchors
    tracking: bool = False  # the pose was trusted earlier in this unbroken stretch
    is_final: bool = False  # the window is so long that an unambiguous fit will be marginalised


def search(problem: Problem, guesses: Sequence[Fit] = (),
           history: History = History()) -> Solution:  # noqa: B008
    """Deterministic. Raises `LinAlgError` if the data allows no fit at all."""
    if not problem.heard.any():
        raise np.linalg.LinAlgError("there are no ranges")
    with np.errstate(all="ignore"):
        if not problem.prior.start_known or problem.fixes:
            return _search(problem, guesses, history)
        frame = LocalFrame(problem)
        solution = _search(frame.problem, list(map(frame.enter, guesses)), history)
        problem, fit = frame.leave(solution.problem, solution.fit)
        return solution._replace(problem=problem, fit=fit)


def _search(problem: Problem, guesses: Sequence[Fit], history: History) -> Solution:
    """Find a good fit cheaply. If that is about to be relied on, try hard to beat it."""
    hypotheses = _first_fits(problem, guesses, history)
    for _ in range(ROUNDS):
        ambiguities.improve(hypotheses, history.settled, history.tracking)
        found, hypotheses = hypotheses, reweighted(hypotheses)
        solution = judge(hypotheses, history.settled, history.tracking)
        if not _is_relied_on(solution, history):
            return solution
        hypotheses.effort = THOROUGH
        for start in _challengers(problem, solution, hypotheses, found, history):
            if hypotheses.add([start], LIKELY):
                if hypotheses.best.cost < solution.fit.cost - BEATEN:
                    break
                solution = judge(hypotheses, history.settled, history.tracking)
                if not _is_relied_on(solution, history):
                    return solution
        else:
            return solution
    solution = judge(hypotheses, history.settled, history.tracking)
    if history.tracking:
        return solution
    return solution.refused("each new start still fits better: keep moving",
                            solution.verdict.consistent)


def _first_fits(problem: Problem, guesses: Sequence[Fit], history: History) -> Hypotheses:
    if guesses and history.tracking:
        # Only a trusted filter carries a guess on so well that a step must be the radio's.
        problem = problem.with_ranges(anchor_bias.without_nlos(problem, guesses[0]))
    hypotheses = Hypotheses(problem)
    hypotheses.add(guesses, LIKELY)
    scatter = noise.of_ranges(problem, hypotheses.best).scatter if hypotheses.fits else np.inf
    if scatter > 2 * max(1.0, problem.noise.scatter):  # no guess has led anywhere
        hypotheses.add(cold_starts(problem))
    elif not history.tracking:
        hypotheses.add(islice(cold_starts(problem), FEW))
    return hypotheses


def _is_relied_on(solution: Solution, history: History) -> bool:
    verdict = solution.verdict
    return verdict.position or (verdict.unambiguous and history.is_final) or history.tracking


def _challengers(problem: Problem, solution: Solution, hypotheses: Hypotheses, found: Hypotheses,
                 history: History) -> Iterator[Fit]:
    """Starts that could refute a solution, the likeliest first. `found` holds earlier fits."""
    yield from found.runners_up()
    # At a turn, new anchors that are all on the wrong side bend the path to suit them.
    if history.tracking and not is_louder(solution.problem.noise, problem.noise):
        is_new = [grade.usable and name not in history.settled
                  for name, grade in zip(problem.anchors, solution.grades, strict=True)]
        yield from ambiguities.each_anchor_mirrored(hypotheses, problem.unknown & is_new)
    else:
        yield from ambiguities.all_of(hypotheses)
        yield from cold_starts(hypotheses.problem)
