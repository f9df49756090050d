"""Compares explanations of the same data by their least costs, which is a likelihood ratio."""

import numpy as np

from ..graph.fit import Fit, Noise
from ..graph.problem import Problem
from ..search.hypotheses import MARGIN, Hypotheses
from ..search.reflections import whole_reflections
from ..search.starts import cold_starts

CLEARLY = 0.75  # of the other cost; real data is never Gaussian, so a margin alone is too little


def fitted(problem: Problem, guesses: list[Fit], cold: bool = True,
           rival: float = np.inf) -> Hypotheses:
    hypotheses = Hypotheses(problem, rival=rival)
    hypotheses.add(guesses)
    if cold or not hypotheses.fits:
        hypotheses.add(cold_starts(problem))
    if cold and hypotheses.fits:
        hypotheses.add(whole_reflections(problem, hypotheses.best))
    return hypotheses


def least_cost(hypotheses: Hypotheses) -> float:
    return float(hypotheses.best.cost) if hypotheses.fits else np.inf


def clearly_under(cost: float, other: float) -> bool:
    return cost < min(CLEARLY * other, other - 3 * MARGIN)


def configured_noise(problem: Problem) -> Noise:
    """Noise that has followed the data would hide the misfit."""
    return Noise(widened=problem.noise.widened - {"gyro_bias", "accel_bias"})
