"""Estimates the noise from the best fit and fits again, until the two agree."""

import numpy as np

from ..graph.fit import Noise
from ..graph.problem import Problem
from . import anchor_bias, noise
from .acceptance import MAX_SCATTER
from .hypotheses import Hypotheses

REFITS = 4  # it mostly settles in one or two
LOUDER = 1.3  # a rise in a noise factor, from one fit to the next, that is no chance


def reweighted(hypotheses: Hypotheses) -> Hypotheses:
    """The best fit alone, under the noise, the biases and the priors that it shows."""
    for attempt in range(REFITS):
        problem, best = hypotheses.problem, hypotheses.best
        shown = noise.of_ranges(problem, best)
        if shown.scatter > MAX_SCATTER:  # nothing more can be learnt from such a fit
            return hypotheses.best_under(problem.under(shown))
        bins = anchor_bias.screened(problem.under(shown), best)
        is_screened = (problem.heard == (bins.weight > 0)).all()
        if attempt:  # until the ranges have their weights, the other sensors seem too noisy
            shown = shown._replace(factors=noise.of_other_factors(problem, best))
            if is_screened:  # or an anchor that is yet to be excluded would pass for a faulty radio
                widened, _ = noise.review_priors(problem, best, hypotheses.covariance())
                shown = shown._replace(widened=widened)
            if is_screened and _alike(shown, problem.noise):
                hypotheses.noise = shown
                break
        hypotheses = hypotheses.best_under(_with_shares(problem.under(shown).with_ranges(bins),
                                                        hypotheses))
    return hypotheses


def _with_shares(problem: Problem, hypotheses: Hypotheses) -> Problem:
    return problem.with_ranges(problem.bins, noise.range_shares(problem, hypotheses.best))


def _alike(one: Noise, other: Noise) -> bool:
    ratios = [one.factor(name) / other.factor(name) for name in ("range", *one.factors)]
    return one.widened == other.widened and bool(np.abs(np.log(ratios)).max() < np.log(LOUDER))


def is_louder(now: Noise, before: Noise) -> bool:
    """Of the motion source."""
    return now.motion > LOUDER * max(1.0, before.motion)
