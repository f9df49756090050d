"""Fault exclusion in the search: fits a window without each source in turn.

A filter can test a source only once it is trusted, and a source that is wrong from the start
keeps it from that.
"""

from ..graph.fit import Fit
from ..graph.problem import Problem
from ..search.acceptance import MAX_SCATTER
from ..search.hypotheses import MARGIN
from ..search.reweighting import reweighted
from .comparison import clearly_under, configured_noise, fitted, least_cost

# The mean cost of a row that is four times as noisy as configured. Less is left to the noise
# estimate, as real wheels are that poor and still help.
ROW_COST = 7.0
QUIET = 3.0  # factor on the motion's noise; beyond it, something else is wrong as well


def candidates(problem: Problem) -> dict[str, float]:
    """Each source that the window could do without, and how many rows it has."""
    rows: dict[str, float] = {}
    for term in problem.terms.values():
        if term.factor.referenced and problem.unknown.all():  # it gives the frame
            continue
        for source in term.factor.sources:
            if source.may_last and not all(source.name in names
                                           for names in problem.batch.left_out):
                share = min(1.0, problem.durations.mean() / term.factor.memory)
                rows[source.name] = rows.get(source.name, 0.0) + share * len(term.interval)
    return rows


def faulty_source(problem: Problem, fit: Fit) -> str:
    """The one whose rows cost far more than noise could, if the rest fits well without it."""
    problem = problem.under(configured_noise(problem)).with_ranges(problem.raw_bins)
    rows = candidates(problem)
    others = {name: fitted(problem.without_source(name), [fit]) for name in rows}
    best = min(rows, key=lambda name: least_cost(others[name]) + ROW_COST * rows[name])
    cost = least_cost(others[best])
    # It may lead only by luck, in a basin that suits the source as well.
    ours = least_cost(fitted(problem, [fit, others[best].best]))
    if not (clearly_under(cost, ours) and ours - cost > ROW_COST * rows[best] + MARGIN):
        return ""
    noise = reweighted(others[best]).problem.noise
    return best if noise.scatter < MAX_SCATTER and noise.motion < QUIET else ""
