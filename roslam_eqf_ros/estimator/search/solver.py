"""Levenberg-Marquardt on a `Problem`, with a Cauchy loss and a banded factorisation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...geometry import Array, so3
from .problem import SHARED, Fit, Problem

CAUCHY = 3.0  # standard deviations at which a range counts half
SIDE_SIGMA = 0.05  # m by which an anchor may be on the wrong side
MAX_ITERATIONS = 40
MAX_TURN = 0.7  # rad; the linear model says little about a larger attitude error
_BAND_ROWS, _BAND_COLUMNS = np.arange(9)[:, None] + np.arange(18), np.arange(9)[:, None]


class Point(NamedTuple):
    """Values of the unknowns, and the residuals there."""

    nodes: Array
    shared: Array
    links: Array
    direction: Array  # from tag to anchor
    misfit: Array  # m, predicted less measured range
    squares: Array  # of the whitened misfit
    wrong_side: Array
    quadratic_cost: float


class Weighting(NamedTuple):
    scatter: float = 1.0  # factor on `range.sigma`, which says what is an outlier
    share: Array | float = 1.0  # how much of each average is news, which leaves that unchanged


class Linearisation:
    """The problem about one reference attitude."""

    def __init__(self, problem: Problem, reference: Fit, weighting: Weighting) -> None:
        self.problem, self.reference = problem, reference
        self._weight, self._share = problem.ranges.weight / weighting.scatter**2, weighting.share
        self._matrix, self._constant = problem.linear_terms(reference)
        self._arm, self._tag = problem.tag_terms(reference)
        self._age = problem.ranges.age[..., None]
        normal = self._matrix.swapaxes(1, 2) @ self._matrix
        count = len(reference.positions)
        self._chain = np.zeros((count, 27, 9))  # a node's own block, then the one below it
        self._chain[:-1, :18] = normal[:, :18, :9]
        self._chain[1:, :9] += normal[:, 9:18, 9:18]
        self._border = np.zeros((len(problem.prior_mean) + 1, count, 9))
        self._border[:SHARED] = _sum_by_node(normal[:, 18:, :18].swapaxes(0, 1))
        self._corner = problem.prior_information.copy()
        self._corner[:SHARED, :SHARED] += normal[:, 18:, 18:].sum(0)

    def origin(self) -> Point:
        fit = self.reference
        nodes = np.hstack([np.zeros_like(fit.positions), fit.velocities, fit.positions])
        return self.evaluate(nodes, np.r_[fit.calibration, fit.height, fit.landmarks.ravel()])

    def evaluate(self, nodes: Array, shared: Array) -> Point:
        problem, landmarks = self.problem, shared[SHARED:].reshape(-1, 4)
        values = np.empty((len(nodes) - 1, 28))
        values[:, :9], values[:, 9:18], values[:, 18:] = nodes[:-1], nodes[1:], shared[:SHARED]
        links = so3.rotate(self._matrix, values) + self._constant
        ends = nodes[1:, None, None]
        turned = self._arm @ so3.skew(nodes[1:, None, :3])
        sight = landmarks[:, :3] - ends[..., 6:] + self._age * ends[..., 3:6] + turned - self._tag
        distance = np.sqrt(np.einsum("...i,...i", sight, sight)) + 1e-9
        misfit = distance + landmarks[:, 3] - problem.ranges.distance
        wrong_side = np.minimum(0, problem.side * (landmarks[:, 2] - shared[9])) / SIDE_SIGMA
        departure = shared - problem.prior_mean
        cost = np.vdot(links, links) + departure @ problem.prior_information @ departure
        return Point(nodes, shared, links, sight / distance[..., None], misfit,
                     self._weight * misfit**2, wrong_side, cost + wrong_side @ wrong_side)

    def range_costs(self, point: Point, width: float = CAUCHY) -> Array:
        return self._share * width**2 * np.log1p(point.squares / width**2)

    def cost(self, point: Point, width: float = CAUCHY) -> float:
        return point.quadratic_cost + self.range_costs(point, width).sum()

    def factorise(self, point: Point, width: float, damping: float) -> tuple[Array, Array, Array]:
        """Eliminate the nodes. Gives their banded Cholesky factor L, then L⁻¹ of the border, and
        the reduced system of the shared unknowns; the last column of both is the gradient."""
        problem, count = self.problem, len(point.wrong_side)
        weight = self._share * self._weight / (1 + point.squares / width**2)
        by_anchor = np.ones((*weight.shape, 5))
        by_anchor[..., :3], by_anchor[..., 4] = point.direction, point.misfit
        by_node = np.empty((*weight.shape, 9))
        by_node[..., :3] = so3.rotate(so3.skew(point.direction), self._arm)
        by_node[..., 3:6], by_node[..., 6:] = self._age * point.direction, -point.direction
        weighted = weight[..., None] * by_node
        links = len(weight)

        chain, border = self._chain.copy(), self._border.copy()
        chain[1:, :9] += weighted.reshape(links, -1, 9).swapaxes(1, 2) @ by_node.reshape(
            links, -1, 9
        )
        mixed = by_anchor.transpose(2, 0, 3, 1) @ weighted.transpose(2, 0, 1, 3)
        anchor_border = border[SHARED:-1].reshape(count, 4, -1, 9)
        anchor_border[:, :, 1:] = mixed[:, :, :4].swapaxes(1, 2)
        gradient = (point.links[:, None] @ self._matrix)[:, 0]
        border[-1] = _sum_by_node(gradient[:, :18])
        border[-1, 1:] += mixed[:, :, 4].sum(0)

        flat = by_anchor.reshape(-1, count, 5).swapaxes(0, 1)
        own = (flat.swapaxes(1, 2) * weight.reshape(-1, count).T[:, None]) @ flat
        corner = np.column_stack([
            self._corner, problem.prior_information @ (point.shared - problem.prior_mean)
        ])
        corner[:SHARED, -1] += gradient[:, 18:].sum(0)
        corner[SHARED:, -1] += own[:, :4, 4].ravel()
        rows = SHARED + np.arange(4 * count).reshape(count, 4)
        corner[rows[:, :, None], rows[:, None]] += own[:, :4, :4]

        # Damping ties each anchor to the vehicle as a spring would; at 1, no step can overshoot.
        springs = damping * weight.sum(1)
        chain[1:, (6, 7, 8), (6, 7, 8)] += springs.sum(1)[:, None]
        anchor_border[:, (0, 1, 2), 1:, (6, 7, 8)] -= springs.T
        corner[rows[:, :3], rows[:, :3]] += springs.sum(0)[:, None]
        for slot in np.flatnonzero(point.wrong_side):
            pair, slope = [rows[slot, 2], 9], problem.side / SIDE_SIGMA * np.array([1, -1])
            corner[np.ix_(pair, pair)] += np.outer(slope, slope)
            corner[pair, -1] += slope * point.wrong_side[slot]

        band = chain[:, _BAND_ROWS, _BAND_COLUMNS].reshape(-1, 18).T
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the chain of nodes is not positive definite")
        solved, _ = lapack.dtbtrs(factor, border.reshape(len(border), -1).T, "L", overwrite_b=1)
        return factor, solved, corner - (solved.T @ solved)[:-1]

    def step(self, point: Point, width: float, damping: float) -> Point:
        factor, solved, reduced = self.factorise(point, width, damping)
        shared = np.linalg.solve(reduced[:, :-1], -reduced[:, -1])
        nodes, _ = lapack.dtbtrs(factor, solved @ np.append(shared, 1.0)[:, None], "L", "T")
        return self.evaluate(point.nodes - nodes.reshape(-1, 9), point.shared + shared)

    def covariance(self) -> Array:
        """Of the last node, calibration and anchors at the reference, as in a `Belief`."""
        factor, solved, reduced = self.factorise(self.origin(), CAUCHY, 0.0)
        last = sum(np.diag(factor[k, -9:][: 9 - k], -k) for k in range(9))
        root = np.vstack([last, solved[-9:, :-1].T])
        information = root @ root.T
        information[9:, 9:] += reduced[:, :-1]
        covariance = np.linalg.inv(information)
        covariance = np.delete(np.delete(covariance, 18, 0), 18, 1)  # the mean height
        return (covariance + covariance.T) / 2

    def fit(self, point: Point) -> Fit:
        nodes, shared = point.nodes, point.shared
        return Fit(so3.exp(nodes[:, :3]) @ self.reference.rotations, nodes[:, 3:6], nodes[:, 6:],
                   shared[:9], shared[9], shared[SHARED:].reshape(-1, 4), self.cost(point))


def _sum_by_node(pairs: Array) -> Array:
    """From (..., links, 18), which holds both nodes of each link, to (..., nodes, 9)."""
    nodes = np.zeros((*pairs.shape[:-2], pairs.shape[-2] + 1, 9))
    nodes[..., :-1, :] = pairs[..., :9]
    nodes[..., 1:, :] += pairs[..., 9:]
    return nodes


def descend(
    problem: Problem, guess: Fit, weighting: Weighting, damping: float, tolerance: float,
    bar: float = np.inf, patience: float = 0.0,
) -> Fit:
    """Go to the nearest minimum, renewing the reference attitude whenever that has turned.

    Stops when a step gains less than `tolerance`, or when `patience` more steps like it would
    not get under `bar`.
    """
    model = Linearisation(problem, guess, weighting)
    point = model.origin()
    for _ in range(MAX_ITERATIONS):
        # While most ranges misfit, none is an outlier: the loss narrows as the fit improves.
        squares = np.sort(point.squares[problem.heard])
        width = max(CAUCHY, 2 * squares[len(squares) // 2] ** 0.5)
        trial = model.step(point, width, damping)
        cost = model.cost(point, width)
        gain = cost - model.cost(trial, width)
        if not gain > -1e-3:
            damping = max(6 * damping, 1e-4)
            continue
        point, damping = trial, damping / 4
        turn = np.abs(point.nodes[:, :3]).max()
        stalled = gain < tolerance * (1 + cost / 300) and damping < 1e-2
        hopeless = damping < 1e-2 and cost - patience * gain > bar
        if hopeless or (stalled and turn < 0.3 * tolerance**0.5):
            break
        if stalled or turn > MAX_TURN:
            model = Linearisation(problem, model.fit(point), weighting)
            point = model.origin()
    return model.fit(point)
