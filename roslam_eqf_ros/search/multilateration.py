"""Where anchors are, taking as given the places from which they were heard."""

from typing import NamedTuple

import numpy as np

from ..factors.model import Model
from ..geometry import Array, so3
from ..graph.fit import Fit
from ..graph.gaussian import widest
from ..graph.linearisation import CAUCHY, cauchy, range_residual
from ..graph.problem import Problem
from .hypotheses import MARGIN

PATH_SIGMA = 0.2  # m by which the path may be off, which no number of ranges averages out
LOOKS = 8  # independent ranges that one pass is worth, with the path so far off
MAX_SIGHTINGS = 60  # more would only cost time, as they count for no more than those looks
_TURNS = np.arange(6) * np.pi / 3
_BEARINGS = np.array([(np.cos(a) * 0.9, np.sin(a) * 0.9, z) for a in _TURNS for z in (-0.4, 0.4)])


class Footprints(NamedTuple):
    """For each anchor, the part of the path from which it was heard."""

    weights: Array  # over the intervals, summing to 1
    centres: Array
    axes: Array  # the principal ones as columns, thinnest first
    ranges: Array  # the mean in each interval

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "Footprints":
        bins = problem.bins
        counts = bins.by_anchor(bins.weight * bins.samples) + 1e-12
        weights = counts / counts.sum(1, keepdims=True)
        centres = weights @ fit.positions[1:]
        offsets = fit.positions[1:] - centres[:, None]
        scatter = (weights[..., None] * offsets).swapaxes(1, 2) @ offsets
        ranges = bins.by_anchor(bins.weight * bins.samples * bins.distance) / counts
        return cls(weights, centres, np.linalg.eigh(scatter)[1], ranges)

    @property
    def reach(self) -> Array:
        """The mean range to each anchor."""
        return (self.weights * self.ranges).sum(1)


class Placement(NamedTuple):
    position: Array
    spread: float  # m: the larger of its deviation and the way to any other place that fits
    misfit: float  # m, root mean square


def with_anchors(problem: Problem, fit: Fit, chosen: Array | slice, positions: Array) -> Fit:
    """The chosen anchors at these positions, or at their images if their side is known."""
    landmarks, calibration = fit.landmarks.copy(), fit.calibration.copy()
    landmarks[chosen, :3], height = positions[chosen], fit.positions[:, 2].mean()
    if side := problem.model.side:
        landmarks[chosen, 2] = height + side * np.abs(landmarks[chosen, 2] - height)
    if "floor" in problem.layout.blocks and problem.prior.uncalibrated:
        calibration[:, problem.layout["floor"]] = height
    return fit._replace(landmarks=landmarks, calibration=calibration)


def multilaterated(problem: Problem, fit: Fit, chosen: Array) -> Fit:
    """In closed form: squared ranges are linear in the anchor's position."""
    if not chosen.any():
        return fit
    weights, centres, axes, ranges = Footprints.of(problem, fit)
    local = (fit.positions[1:] - centres[:, None]) @ axes
    excess = ranges**2 - (local**2).sum(2)
    square = (weights * excess).sum(1, keepdims=True)  # of the distance from the centre
    spread = np.einsum("ak,aki->ai", weights, local**2) + 1e-3
    place = -np.einsum("ak,aki->ai", weights * excess, local) / (2 * spread)
    # Across the thinnest axis, the distance says more than the slope does.
    rest = np.maximum(square[:, 0] - (place[:, 1:] ** 2).sum(1), 0.01 * np.abs(square[:, 0]))
    place[:, 0] = np.copysign(np.sqrt(rest), place[:, 0])
    place *= np.sqrt(np.abs(square) / ((place**2).sum(1, keepdims=True) + 1e-12))
    if (rise := _likely_rise(problem, centres)) is not None:
        # Seen from a straight line, an anchor lies on a circle, and only its likely height helps.
        radius = np.linalg.norm(place[:, :2], axis=1)
        rise = np.clip(rise, -0.9 * radius, 0.9 * radius)
        on_circle = spread[:, 1] < 0.01 * radius**2
        across = np.cross(axes[:, :, 2], [0, 0, 1])
        aside = np.copysign(np.sqrt((radius**2 - rise**2).clip(0)),
                            (across * so3.rotate(axes, place)).sum(1))
        offsets = aside[:, None] * across + np.outer(rise, [0, 0, 1])
        place[on_circle, :2] = (offsets[:, None] @ axes)[on_circle, 0, :2]
    return with_anchors(problem, fit, chosen, centres + so3.rotate(axes, place))


def _likely_rise(problem: Problem, centres: Array) -> Array | float | None:
    """From the places where anchors were heard up to them, if anything is known of that."""
    if "anchor_height" in problem.model.factors:
        return problem.model.config["map.anchor_height"]
    neighbours = problem.neighbours_height()
    return neighbours[0] - centres[:, 2] if neighbours else None


def sightings(problem: Problem, fit: Fit) -> Array:
    """For each range bin: the tag's place, and the distance from there less the radio's errors."""
    error, _, jacobians, _ = range_residual(problem, fit)
    direction, distance = jacobians["anchors"][:, 0, :3], jacobians["range_scale"][:, 0]
    direction = direction / (np.linalg.norm(direction, axis=1, keepdims=True) + 1e-12)
    return np.hstack([fit.landmarks[problem.bins.slot, :3] - direction * distance,
                      distance - error])


def place(model: Model, seen: Array, passes: int, height: float, drift: float = 0.0) -> Placement:
    """One anchor from its `sightings`, by robust descents from bearings all around.

    `height` is the likely one, if the model has any. A place whose ranges differ by less than the
    passes may have `drift`ed apart is never ruled out.
    """
    seen = seen[:: 1 + len(seen) // MAX_SIGHTINGS]
    tags, distances = seen[:, :3], seen[:, 3]
    precision = min(1.0, LOOKS * passes / len(seen)) / PATH_SIGMA**2
    nearest, sigma = distances.argmin(), model.config["map.anchor_height_sigma"]
    pull = np.diag([1e-4, 1e-4, 1 / sigma**2 if sigma else 1e-4])
    centre, floor = np.append(tags[nearest, :2], height if sigma else tags[0, 2]), tags[:, 2].mean()
    points = tags[nearest] + distances[nearest] * _BEARINGS
    for width in np.geomspace(30, 1, 15) * CAUCHY * PATH_SIGMA:  # graduated non-convexity
        if model.side:
            points[:, 2] = floor + model.side * np.abs(points[:, 2] - floor)
        sight = points[:, None] - tags
        length = np.linalg.norm(sight, axis=2) + 1e-9
        misfit, slope = length - distances, sight / length[..., None]
        weighted = slope.swapaxes(1, 2) * (precision / (1 + (misfit / width) ** 2))[:, None]
        information = weighted @ slope + pull
        gradient = so3.rotate(weighted, misfit) + (points - centre) @ pull
        damping = precision * len(seen) * width / 2000 * so3.IDENTITY
        points = points - np.linalg.solve(information + damping, gradient[..., None])[..., 0]
    costs = precision * cauchy(misfit**2, width).sum(1) + (points - centre) ** 2 @ pull.diagonal()
    best = costs.argmin()
    others = points[costs < costs[best] + MARGIN]
    if drift:
        others = np.vstack([others, _alike(tags, points, points[best], drift)])
    ways = (others - points[best])[:, : 2 if model.level else 3]
    spread = max(widest(np.linalg.inv(information[best]), model.level),
                 np.linalg.norm(ways, axis=1).max())
    return Placement(points[best], float(spread), float(np.sqrt(np.mean(misfit[best] ** 2))))


def _alike(tags: Array, points: Array, best: Array, drift: float) -> Array:
    """Those of the `points` whose ranges are within `drift` of the best one's. Seen from a line,
    the whole circle about it fits, though no descent ends there; so two of its points are added."""
    middle = tags.mean(0)
    axis = np.linalg.eigh((tags - middle).T @ (tags - middle))[1][:, -1]
    on_circle = middle + so3.exp(np.outer([-1.0, 1.0], axis)) @ (best - middle)
    others = np.vstack([points, on_circle])
    gaps = np.linalg.norm(others[:, None] - tags, axis=2) - np.linalg.norm(best - tags, axis=1)
    limits = np.r_[[drift] * len(points), [2 * PATH_SIGMA] * 2]
    return others[np.quantile(np.abs(gaps), 0.9, axis=1) < limits]
