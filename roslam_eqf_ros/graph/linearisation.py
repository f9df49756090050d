"""The cost of a window and its derivatives, about one reference attitude."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..factors.base import AnchorPrior, Residual, State
from ..filters.layout import ANCHOR, ATTITUDE, POSE, POSITION, VELOCITY
from ..geometry import Array, so3
from .fit import Fit
from .motion import Motion
from .normal_equations import Elimination, Jacobian, eliminate
from .problem import Problem
from .terms import Term

CAUCHY = 3.0  # standard deviations at which a measurement counts half
QUADRATIC = 1e6  # a width at which the Cauchy loss is a plain square
UNUSED = 1e9  # a standard deviation at which a row counts for nothing

Widths = dict[str, float]  # of the loss, by factor


class Point(NamedTuple):
    """Values of the unknowns, and the residuals there."""

    nodes: Array
    border: Array
    motion: Array  # whitened, by interval
    residuals: dict[str, Residual]  # by factor, with the noise and the weights of the problem
    squares: dict[str, Array]  # of each whitened row, by factor and for `motion`
    prior_cost: float


class Linearisation:
    def __init__(self, problem: Problem, reference: Fit) -> None:
        self.problem, self.reference = problem, reference
        self._motion = Motion(problem, reference)
        self._rows = {name: self._motion.recalibrated(term) for name, term in problem.terms.items()}
        self._mean = problem.prior_mean.copy()
        self._mean[ATTITUDE] = -problem.start_error(reference)

    def about(self, fit: Fit) -> "Linearisation":
        """The same problem about another fit, which is quick if only its anchors differ."""
        if not all(map(np.array_equal, fit[:4], self.reference[:4])):
            return Linearisation(self.problem, fit)
        other = copy.copy(self)
        other.reference = fit
        return other

    def _unknowns(self) -> tuple[Array, Array]:
        fit, nodes = self.reference, self.problem.nodes(self.reference)
        return nodes, np.concatenate([nodes[0, :POSE], fit.calibration[0], fit.landmarks.ravel()])

    def origin(self) -> Point:
        return self.evaluate(*self._unknowns())

    def ranges(self) -> Residual:
        """At the reference, which is far quicker than all of `origin`."""
        return self._residuals(*self._unknowns(), ["range"])["range"]

    def evaluate(self, nodes: Array, border: Array) -> Point:
        problem = self.problem
        values = self._motion.values(nodes, border[POSE + problem.structure.constants])
        motion = so3.rotate(self._motion.matrix, values)
        residuals = self._residuals(nodes, border, problem.terms)
        whitened = {name: residual.error / residual.sigma for name, residual in residuals.items()}
        squares = {name: np.einsum("ij,ij->i", errors, errors)
                   for name, errors in (whitened | {"motion": motion}).items()}
        departure = border - self._mean
        return Point(nodes, border, motion, residuals, squares,
                     departure @ problem.prior_information @ departure)

    def _calibration(self, nodes: Array, border: Array) -> Array:
        calibration = border[None, POSE : self.problem.layout.core].repeat(len(nodes), 0)
        calibration[:, self.problem.structure.wandering] = nodes[:, POSE:]
        return calibration

    def _residuals(self, nodes: Array, border: Array, names: Iterable[str]) -> dict[str, Residual]:
        problem, ends = self.problem, nodes[1:]
        turns = so3.exp(ends[:, ATTITUDE])
        by_interval = (turns @ self.reference.rotations[1:], ends[:, VELOCITY], ends[:, POSITION],
                       ends[:, POSITION] - nodes[:-1, POSITION],
                       so3.rotate(turns, self._motion.pace),
                       so3.rotate(turns, self._motion.acceleration),
                       self._calibration(ends, border))
        landmarks, residuals = border[problem.layout.core :].reshape(-1, ANCHOR), {}
        for name in names:
            term = problem.terms[name]
            at = State._make([*(field.take(term.interval, 0) for field in by_interval),
                              landmarks.take(term.slots, 0), term.intervals, problem.layout,
                              problem.model.gravity])
            error, sigma, jacobians, weight = term.factor.residual(at, self._rows[name])
            if term.in_use is not None:
                sigma = np.where(term.in_use, sigma, UNUSED)
            residuals[name] = Residual(error, sigma * problem.noise.factor(name), jacobians,
                                       weight * term.weight)
        return residuals

    def widths(self, point: Point | None = None) -> Widths:
        """While most rows of a factor misfit at `point`, none of them is an outlier: the loss
        narrows as the fit improves. An IMU has no outliers, but wheels spin."""
        problem = self.problem
        widths = {name: QUADRATIC if isinstance(term.factor, AnchorPrior) else CAUCHY
                  for name, term in problem.terms.items()}
        widths["motion"] = QUADRATIC if problem.model.inertial else 2 * CAUCHY
        for name, squares in point.squares.items() if point else ():
            squares = squares[problem.heard] if name == "range" else squares
            if len(squares) and widths[name] < QUADRATIC:
                median = np.partition(squares, len(squares) // 2)[len(squares) // 2]
                widths[name] = max(widths[name], 2 * median**0.5)
        return widths

    def cost(self, point: Point, widths: Widths | None = None) -> float:
        cost = point.prior_cost
        for name, width in (widths or self.widths()).items():
            weight = point.residuals[name].weight if name in point.residuals else 1.0
            cost += float((weight * cauchy(point.squares[name], width)).sum())
        return cost

    def jacobian(self, point: Point, widths: Widths | None = None, priors: bool = True,
                 bounds: bool = True, by_motion: Array | None = None) -> Jacobian:
        """With each row weighted as its loss asks. The flags choose among the anchors' priors, and
        `by_motion` replaces `Motion.matrix`."""
        problem, structure, widths = self.problem, self.problem.structure, widths or self.widths()
        blocks = np.zeros((structure.intervals, structure.height, structure.column_count))
        motion = blocks[:, : structure.motion_rows]
        motion[:] = self._motion.matrix if by_motion is None else by_motion
        motion[..., -1] = point.motion
        if widths["motion"] < QUADRATIC:
            motion /= np.sqrt(1 + point.squares["motion"] / widths["motion"] ** 2)[:, None, None]

        by_anchors, off_path = [], [np.zeros((0, structure.size + 1))]
        for name, residual in point.residuals.items():
            term = problem.terms[name]
            if isinstance(term.factor, AnchorPrior) and not (
                    bounds if term.factor.is_bound else priors):
                continue
            weight = residual.weight / (1 + point.squares[name] / widths[name] ** 2)
            scale = (np.sqrt(weight)[:, None] / residual.sigma)[..., None]
            if not term.factor.on_path:
                off_path.append((scale * self._off_path(term, residual)).reshape(
                    -1, structure.size + 1))
                continue
            rows = self._on_path(residual)
            rows *= scale
            blocks.reshape(-1, structure.column_count)[structure.rows[name]] = rows
            if term.slots.shape[1]:
                by_anchors.append(scale * residual.jacobians["anchors"])
        return Jacobian(blocks, by_anchors, np.concatenate(off_path))

    def _on_path(self, residual: Residual) -> Array:
        columns = self.problem.structure.columns
        rows = np.zeros((*residual.error.shape, self.problem.structure.column_count))
        rows[..., -1] = residual.error
        for name, jacobian in residual.jacobians.items():
            if name in columns:
                rows[..., columns[name]] = jacobian
        if (by_travel := residual.jacobians.get("travel")) is not None:
            rows[..., POSITION] = -by_travel
            rows[..., columns["position"]] += by_travel
        return rows

    def _off_path(self, term: Term, residual: Residual) -> Array:
        layout = self.problem.layout
        rows = np.zeros((*residual.error.shape, self.problem.structure.size + 1))
        rows[..., -1] = residual.error
        for name, jacobian in residual.jacobians.items():
            if name == "anchors":
                columns = layout.anchors(term.slots.ravel()).reshape(len(rows), -1)
                rows[np.arange(len(rows))[:, None], :, columns] = jacobian.swapaxes(1, 2)
            else:
                rows[..., layout.columns[name]] = jacobian
        return rows

    def eliminate(self, point: Point, jacobian: Jacobian, damping: float = 0.0,
                  prior: bool = True) -> Elimination:
        elimination = eliminate(self.problem.structure, jacobian, damping)
        if prior:
            size, information = self.problem.structure.size, self.problem.prior_information
            elimination.reduced[:size, :size] += information
            elimination.reduced[:size, size] += information @ (point.border - self._mean)
        return elimination

    def step(self, point: Point, jacobian: Jacobian, damping: float) -> tuple[Array, Array]:
        """The Gauss-Newton step of the nodes and of the border."""
        structure, size = self.problem.structure, self.problem.structure.size
        band, solved, reduced = self.eliminate(point, jacobian, damping)
        _, border, failed = lapack.dposv(reduced[:size, :size], -reduced[:size, size], lower=1)
        if failed:
            raise np.linalg.LinAlgError("the border is not positive definite")
        own = border[structure.border]
        nodes, _ = lapack.dtbtrs(band, solved @ np.append(own, 1.0)[:, None], "L", "T")
        return np.vstack([own[: structure.width], -nodes.reshape(-1, structure.width)]), border

    def information(self, prior: bool = True, bounds: bool = False) -> tuple[Array, Array]:
        """At the reference, over the border and then the last node; and half the gradient.

        A bound is no measurement, so by default an anchor that leans on one stays vague.
        """
        structure, point = self.problem.structure, self.origin()
        jacobian = self.jacobian(point, priors=prior, bounds=bounds,
                                 by_motion=self._motion.matrix_at_fit())
        band, solved, reduced = self.eliminate(point, jacobian, prior=prior)
        size, width = structure.size, structure.width
        root = np.zeros((width, size + width + 1))
        root[:, np.append(structure.border, -1)] = solved[-width:]
        for k in range(width):
            root[np.arange(width - k), size + np.arange(k, width)] = band[k, -width:][: width - k]
        whole = root.T @ root
        whole[:size, :size] += reduced[:size, :size]
        whole[:size, -1] += reduced[:size, size]
        return whole[:-1, :-1], whole[:-1, -1]

    def fit(self, point: Point) -> Fit:
        nodes, border = point.nodes, point.border
        return Fit(so3.exp(nodes[:, ATTITUDE]) @ self.reference.rotations, nodes[:, VELOCITY],
                   nodes[:, POSITION], self._calibration(nodes, border),
                   border[self.problem.layout.core :].reshape(-1, ANCHOR), self.cost(point))


def cauchy(squares: Array, width: float = CAUCHY) -> Array:
    return width**2 * np.log1p(squares / width**2)


def range_residual(problem: Problem, fit: Fit) -> Residual:
    return Linearisation(problem, fit).ranges()
