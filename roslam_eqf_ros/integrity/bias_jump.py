"""Tests whether, and when, the motion source's biases or a zero have jumped within a window.

A fit has one set of biases throughout. After a jump it bends the path and the anchors' heights to
suit, so that the residuals hardly grow. But near the fit a jump is only a few more linear unknowns,
so its likelihood ratio at each node is in closed form.
"""

import numpy as np

from ..filters.layout import BIASES
from ..geometry import Array
from ..graph.fit import Fit
from ..graph.gaussian import inverse
from ..graph.linearisation import Linearisation
from ..graph.problem import Problem
from .finding import Finding

CANDIDATES = 12  # nodes that are tried at once: first all along, and then about the best
PROVEN = 15.0  # twice the log of the odds; the trusted fits of real recordings stay under 5
BIAS_JUMP = Finding("motion_mismatch", "the ranges show a motion that the IMU or the odometry did "
                    "not, as after a step in a bias: it is estimated afresh", fatal=False)


def jumped_at(problem: Problem, fit: Fit, what: str = BIASES) -> int:
    """The node at which it did, or 0. `what` is a name as `Layout.jump` takes it."""
    model, first, last = Linearisation(problem, fit), 1, len(problem.durations) - 1
    while True:
        nodes = np.unique(np.linspace(first, last, CANDIDATES).round().astype(int))
        odds = _odds(model, nodes, what)
        best = int(odds.argmax())
        if last - first < CANDIDATES or odds[best] < PROVEN / 3:
            return int(nodes[best]) if odds[best] > PROVEN else 0
        first, last = nodes[max(best - 1, 0)], nodes[min(best + 1, len(nodes) - 1)]


def _odds(model: Linearisation, nodes: Array, what: str) -> Array:
    """For a jump at each of these: the cost that it saves, less what its freedom explains."""
    structure, point = model.problem.structure, model.origin()
    sigmas = np.sqrt(model.problem.layout.jump([what])[structure.constants])
    jumping, jacobian = np.flatnonzero(sigmas), model.jacobian(point)
    # A jump acts as the constant itself does, but only on the intervals after its node.
    by_jump = jacobian.blocks[..., 2 * structure.width + jumping] * sigmas[jumping]
    is_after = np.arange(structure.intervals)[:, None] >= nodes
    columns = by_jump[:, :, None] * is_after[:, None, :, None]

    # With all other unknowns eliminated, the residual and the jumps remain.
    reduced, size = model.eliminate(point, jacobian.with_columns(columns)).reduced, structure.size
    coupling = reduced[:size, size:]
    reduced = reduced[size:, size:] - coupling.T @ inverse(reduced[:size, :size]) @ coupling
    rows = 1 + np.arange(len(nodes) * len(jumping)).reshape(len(nodes), len(jumping))
    information = reduced[rows[:, :, None], rows[:, None]] + np.eye(len(jumping))
    gradients = reduced[rows, 0]
    jumps = np.linalg.solve(information, gradients[..., None])[..., 0]
    return (gradients * jumps).sum(1) - np.linalg.slogdet(information)[1]
