"""Levenberg-Marquardt on a `Problem`, with a Cauchy loss and a banded factorisation."""

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..filters.base import curvature, recall
from ..filters.layout import ANCHOR, ATTITUDE, POSE, POSE_PARTS, POSITION, VELOCITY
from ..geometry import Array, so3
from ..sensors.base import Residual, State
from .fit import Fit
from .normal import Factor, Rows, factorise
from .problem import Problem, Term

CAUCHY = 3.0  # standard deviations at which a measurement counts half
MARGIN = 20.0  # cost by which a rival must lose to be ruled out
SIDE_SIGMA = 0.05  # m by which an anchor may be on the wrong side
MAX_ITERATIONS = 40
MAX_TURN = 0.7  # rad; the linear model says little about a larger attitude error


class Point(NamedTuple):
    """Values of the unknowns, and the residuals there."""

    nodes: Array
    border: Array
    motion: Array
    direction: Array  # from tag to anchor
    distance: Array
    speed: Array  # of the tag
    misfit: Array  # m, predicted less measured range
    residuals: list[Residual]  # by term, with the error whitened
    squares: list[Array]  # whitened: of the ranges, of the motion, then of each term
    wrong_side: Array
    prior_cost: float


class Linearisation:
    """The problem about one reference attitude. `share` says how much of each cell is news."""

    def __init__(self, problem: Problem, reference: Fit, share: Array | float = 1.0) -> None:
        self.problem, self.reference, self.share = problem, reference, share
        self._weight = problem.cells.weight / problem.noise.scatter**2
        self._motion, (acceleration, pace) = problem.motion_terms(reference)
        self._arm, self._tag = problem.tag_terms(reference)
        self._age = problem.cells.age[..., None]
        self._pace = pace[:, None] - self._age * acceleration[:, None]
        self._radio = problem.layout.rows("range_scale")[0] + np.arange(4)
        if memory := recall(*reference.calibration[0, self._radio[2:] - POSE].tolist()):
            # Each link's mean is centred on its ranges, so half of it lies before them.
            ends = np.cumsum(problem.durations)
            past = np.exp((ends - (ends - problem.durations / 2)[:, None]).clip(max=0) / memory)
            acceleration = np.diff(past, prepend=0) @ acceleration
        self._acceleration = acceleration[:, None]
        self._bend = np.zeros(0)
        self._mean = problem.prior_mean.copy()
        self._mean[ATTITUDE] = -problem.start_error(reference)

    def about(self, fit: Fit) -> "Linearisation":
        """The same problem about another fit, which is quick if only its anchors differ."""
        if not all(map(np.array_equal, fit[:4], self.reference[:4])):
            return Linearisation(self.problem, fit, self.share)
        other = copy.copy(self)
        other.reference, other._bend = fit, np.zeros(0)
        return other

    def origin(self) -> Point:
        fit = self.reference
        nodes = self.problem.nodes(fit)
        border = np.concatenate([nodes[0, :POSE], fit.calibration[0], fit.landmarks.ravel()])
        return self.evaluate(nodes, border)

    def _calibration(self, nodes: Array, border: Array) -> Array:
        calibration = border[None, POSE : self.problem.layout.core].repeat(len(nodes), 0)
        calibration[:, self.problem.wandering] = nodes[:, POSE:]
        return calibration

    def evaluate(self, nodes: Array, border: Array) -> Point:
        problem, layout, width = self.problem, self.problem.layout, self.problem.width
        landmarks = border[layout.core :].reshape(-1, ANCHOR)
        values = np.ones((len(nodes) - 1, self._motion.shape[2]))
        values[:, :width], values[:, width : 2 * width] = nodes[:-1], nodes[1:]
        values[:, 2 * width : -1] = border[POSE + problem.constants]
        motion = so3.rotate(self._motion, values)

        scale, offset, blur, delay = border[self._radio].tolist()
        ends, seen = nodes[1:, None], landmarks.take(problem.cells.slot, 0)
        speed = ends[..., VELOCITY] + self._pace - delay / 2 * self._acceleration
        sight = seen[..., :3] - ends[..., POSITION] + self._age * ends[..., VELOCITY]
        sight += self._arm @ so3.skew(nodes[1:, ATTITUDE]) - self._tag + delay * speed
        distance = np.sqrt(so3.inner(sight, sight)) + 1e-9
        sight /= distance[..., None]
        if not self._bend.size:  # from the reference: it is a small term, and a noisy one
            self._bend = curvature(sight, distance, speed, self._acceleration)
        misfit = (1 + scale) * distance + offset + blur * self._bend + seen[..., 3]
        misfit -= problem.cells.distance

        residuals = self._sense(nodes, border, landmarks) if problem.terms else []
        squares = [self._weight * misfit**2, np.einsum("ij,ij->i", motion, motion),
                   *(np.einsum("ij,ij->i", r.error, r.error) for r in residuals)]
        wrong_side = np.zeros(len(landmarks))
        if side := problem.model.side:
            heights = side * (landmarks[:, 2] - border[layout.rows("floor")])
            wrong_side = np.minimum(0, heights) * (problem.unknown | (not problem.prior.fresh))
            wrong_side /= SIDE_SIGMA
        departure = border - self._mean
        cost = departure @ problem.prior_information @ departure + wrong_side @ wrong_side
        return Point(nodes, border, motion, sight, distance, speed, misfit,
                     residuals, squares, wrong_side, cost)

    def _sense(self, nodes: Array, border: Array, landmarks: Array) -> list[Residual]:
        problem, residuals = self.problem, []
        rotations = so3.exp(nodes[1:, ATTITUDE]) @ self.reference.rotations[1:]
        calibration = self._calibration(nodes[1:], border)
        for term in problem.terms:
            ends = nodes[term.link + 1]
            at = State(rotations[term.link], ends[:, VELOCITY], ends[:, POSITION],
                       ends[:, POSITION] - nodes[term.link, POSITION], calibration[term.link],
                       landmarks[term.slots], term.links, problem.layout, problem.model.gravity)
            error, sigma, jacobians = term.sensor.residual(at, term.rows)
            if any(zero := term.sensor.zero_length) and problem.prior.located:
                # Over a whole site that would outweigh the scale's prior, so use the radio's units.
                scale, jacobians = 1 + border[self._radio[0]] * np.array(zero), dict(jacobians)
                sigma, jacobians["range_scale"] = sigma / scale, (error * zero / scale)[..., None]
            sigma = sigma * problem.noise.factors.get(term.sensor.name, 1.0) + 0 * error
            residuals.append(Residual(error / sigma, sigma, jacobians))
        return residuals

    def widths(self, point: Point | None = None) -> list[float]:
        """Of each loss, in the order of `Point.squares`. While most of a sensor's measurements
        misfit at `point`, none is an outlier: the loss narrows as the fit improves.

        An IMU has no outliers, but wheels spin.
        """
        widths = [CAUCHY, 1e6 if self.problem.model.inertial else 2 * CAUCHY]
        widths += [CAUCHY] * len(self.problem.terms)
        for index, squares in enumerate(point.squares if point else ()):
            squares = np.sort(squares if index else squares[self.problem.heard])
            if len(squares):
                widths[index] = max(widths[index], 2 * squares[len(squares) // 2] ** 0.5)
        return widths

    def costs(self, point: Point, widths: list[float] | None = None) -> list[Array]:
        pairs = zip(point.squares, widths or self.widths(), strict=True)
        costs = [width**2 * np.log1p(squares / width**2) for squares, width in pairs]
        costs[0] *= self.share
        return costs

    def cost(self, point: Point, widths: list[float] | None = None) -> float:
        return point.prior_cost + sum(float(cost.sum()) for cost in self.costs(point, widths))

    def rows(self, point: Point, widths: list[float] | None = None, sides: bool = True) -> Rows:
        """Every whitened, robustly weighted residual, beside its Jacobian."""
        problem, layout, width = self.problem, self.problem.layout, self.problem.width
        pairs = zip(point.squares, widths or self.widths(), strict=True)
        ranged, moved, *sensed = (1 / np.sqrt(1 + squares / size**2) for squares, size in pairs)
        chained = [r.error.shape[1] * (not t.slots.size)
                   for t, r in zip(problem.terms, point.residuals, strict=True)]
        count, first, columns = self._motion.shape
        links = np.zeros((count, first + sum(chained), columns))
        links[:, :first] = self._motion
        links[:, :first, -1] = point.motion
        if not problem.model.inertial:
            links[:, :first] *= moved[:, None, None]
        groups = {"turn": slice(0, 3), "travel": slice(3, POSE)}
        loose = [np.zeros((0, problem.size + 1))]
        for term, residual, weight in zip(problem.terms, point.residuals, sensed, strict=True):
            if term.slots.size:
                loose.append(self._between_anchors(term, residual, weight))
                continue
            groups[term.sensor.name] = part = slice(first, first + residual.error.shape[1])
            links[term.link, part], first = self._on_links(residual, weight), part.stop
        for slot in np.flatnonzero(point.wrong_side) if sides else ():
            row = np.zeros((1, problem.size + 1))
            slope = problem.model.side / SIDE_SIGMA
            pair = np.r_[layout.anchors([int(slot)])[0, 2], layout.rows("floor"), -1]
            row[0, pair] = slope, -slope, point.wrong_side[slot]
            loose.append(row)

        scale, *_, delay = point.border[self._radio].tolist()
        root = ranged * np.sqrt(self.share * self._weight)
        slope = point.direction * ((1 + scale) * root)[..., None]
        cells = np.empty((*root.shape, POSE + len(self._radio) + 1 + ANCHOR))
        cells[..., ATTITUDE] = so3.inner(so3.skew(slope), self._arm[..., None, :])
        cells[..., VELOCITY], cells[..., POSITION] = (self._age + delay) * slope, -slope
        by_delay = so3.inner(point.direction, point.speed)
        for column, values in enumerate(
            (point.distance, np.ones(1), self._bend, by_delay, point.misfit), POSE
        ):
            cells[..., column] = root * values
        cells[..., -ANCHOR:-1], cells[..., -1] = slope, root
        used = np.concatenate([width + np.arange(POSE), 2 * width + self._radio - POSE,
                               [columns - 1]])
        return Rows(links, groups, cells, used, np.concatenate(loose))

    def _on_links(self, residual: Residual, weight: Array) -> Array:
        problem, width = self.problem, self.problem.width
        rows = np.zeros((*residual.error.shape, self._motion.shape[2]))
        for name, jacobian in residual.jacobians.items():
            if name == "travel":
                rows[..., POSITION] -= jacobian
            if part := POSE_PARTS.get("position" if name == "travel" else name):
                rows[..., width : width + POSE][..., part] += jacobian
                continue
            block = problem.layout[name]
            wanders = problem.layout.blocks[name].wanders
            start = np.searchsorted(
                problem.wandering if wanders else problem.constants, block.start
            )
            start += width + POSE if wanders else 2 * width
            rows[..., start : start + block.stop - block.start] = jacobian
        rows *= (weight[:, None] / residual.sigma)[..., None]
        rows[..., -1] = residual.error * weight[:, None]
        return rows

    def _between_anchors(self, term: Term, residual: Residual, weight: Array) -> Array:
        layout = self.problem.layout
        rows = np.zeros((*residual.error.shape, self.problem.size + 1))
        for name, jacobian in residual.jacobians.items():
            if name == "anchors":
                columns = layout.anchors(term.slots.ravel()).reshape(len(rows), 1, -1)
                np.put_along_axis(rows, columns, jacobian, 2)
            else:
                rows[..., layout.rows(name)] = jacobian
        rows *= (weight[:, None] / residual.sigma)[..., None]
        rows[..., -1] = residual.error * weight[:, None]
        return rows.reshape(-1, rows.shape[2])

    def factor(self, point: Point, rows: Rows, damping: float = 0.0, prior: bool = True) -> Factor:
        factor = factorise(self.problem, rows, damping)
        if prior:
            size, information = self.problem.size, self.problem.prior_information
            factor.reduced[:size, :size] += information
            factor.reduced[:size, size] += information @ (point.border - self._mean)
        return factor

    def direction(self, point: Point, rows: Rows, damping: float) -> tuple[Array, Array]:
        """The Gauss-Newton step of the nodes and of the border."""
        problem, size = self.problem, self.problem.size
        band, solved, reduced = self.factor(point, rows, damping)
        _, border, failed = lapack.dposv(reduced[:size, :size], -reduced[:size, size], lower=1)
        if failed:
            raise np.linalg.LinAlgError("the border is not positive definite")
        own = border[problem.border]
        nodes, _ = lapack.dtbtrs(band, solved @ np.append(own, 1.0)[:, None], "L", "T")
        return np.vstack([own[: problem.width], -nodes.reshape(-1, problem.width)]), border

    def information(self, prior: bool = True, sides: bool = False) -> tuple[Array, Array]:
        """At the reference, over the border and then the last node; and half the gradient.

        A side is no measurement, so by default an anchor that leans on it stays vague.
        """
        problem, point, width = self.problem, self.origin(), self.problem.width
        band, solved, reduced = self.factor(point, self.rows(point, sides=sides), prior=prior)
        size = problem.size
        root = np.zeros((width, size + width + 1))
        root[:, np.append(problem.border, -1)] = solved[-width:]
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


def descend(model: Linearisation, damping: float, tolerance: float, bar: float = np.inf,
            patience: float = 0.0) -> Fit:
    """Go to the nearest minimum, renewing the reference attitude whenever that has turned.

    Stops when a step gains less than `tolerance`, or when `patience` more steps like it would
    not get under `bar`.
    """
    point = model.origin()
    for _ in range(MAX_ITERATIONS):
        widths = model.widths(point)
        nodes, border = model.direction(point, model.rows(point, widths), damping)
        cost = model.cost(point, widths)
        for length in (1.0, 0.25):
            trial = model.evaluate(point.nodes + length * nodes, point.border + length * border)
            if (gain := cost - model.cost(trial, widths)) > -1e-3:
                break
        whole = length == 1
        damping = damping / 4 if whole else max(6 * damping, 1e-4)
        if gain > -1e-3:
            point = trial
        elif damping < 1:
            continue
        turn = np.abs(point.nodes[:, ATTITUDE]).max()
        free = (whole and damping < 1e-2) or damping >= 1
        stalled = free and gain < tolerance * (1 + cost / 300)
        hopeless = free and cost - patience * gain > bar
        if hopeless or (stalled and turn < 0.3 * tolerance**0.5):
            break
        if stalled or turn > MAX_TURN:
            model = model.about(model.fit(point))
            point, damping = model.origin(), min(damping, 0.1)
    return model.fit(point)
