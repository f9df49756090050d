"""Levenberg-Marquardt, from one guess to the nearest minimum."""

import numpy as np

from ..filters.layout import ATTITUDE
from .fit import Fit
from .linearisation import Linearisation

MAX_ITERATIONS = 40
MAX_TURN = 0.7  # rad; the linear model says little about a larger attitude error
LARGE_COST = 300.0  # beyond this the tolerance is relative, since such a fit needs no polish


def descend(model: Linearisation, damping: float, tolerance: float, bar: float = np.inf,
            patience: float = 0.0) -> Fit:
    """Renews the reference attitude whenever that has turned.

    Stops when a step gains less than `tolerance`, or when `patience` more steps like it would
    not get the cost under `bar`.
    """
    point = model.origin()
    for _ in range(MAX_ITERATIONS):
        widths = model.widths(point)
        nodes, border = model.step(point, model.jacobian(point, widths), damping)
        cost = model.cost(point, widths)
        for length in (1.0, 0.25):
            trial = model.evaluate(point.nodes + length * nodes, point.border + length * border)
            gain = cost - model.cost(trial, widths)
            if accepted := gain > -1e-3:
                break
        whole_step = length == 1
        damping = damping / 4 if whole_step else max(6 * damping, 1e-4)
        if accepted:
            point = trial
        elif damping < 1:
            continue
        # A small gain means something only if the damping has not caused it, or can rise no more.
        telling = (whole_step and damping < 1e-2) or damping >= 1
        stalled = telling and gain < tolerance * (1 + cost / LARGE_COST)
        hopeless = telling and cost - patience * gain > bar
        turn = np.abs(point.nodes[:, ATTITUDE]).max()
        if hopeless or (stalled and turn < 0.3 * tolerance**0.5):
            break
        if stalled or turn > MAX_TURN:
            model = model.about(model.fit(point))
            point, damping = model.origin(), min(damping, 0.1)
    return model.fit(point)
