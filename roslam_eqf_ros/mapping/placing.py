"""Where one anchor is, taking as given the places from which it was heard."""

from typing import NamedTuple

import numpy as np

from ..geometry import Array, so3
from ..sensors.model import Model
from .cells import Cells
from .fit import Fit
from .gaussian import widest
from .problem import Problem
from .solver import CAUCHY, MARGIN, Linearisation

BLUR = 0.2  # m by which the path may be off, which no number of ranges averages out
LOOKS = 8  # independent ranges that one pass is worth at that blur
MOST = 60  # sightings that are used
_TURNS = np.arange(6) * np.pi / 3
_BEARINGS = np.array([(np.cos(a) * 0.9, np.sin(a) * 0.9, z) for a in _TURNS for z in (-0.4, 0.4)])


class Placement(NamedTuple):
    position: Array
    spread: float  # the larger of its deviation and the way to any rival
    misfit: float  # m, root mean square


def sightings(problem: Problem, fit: Fit, slot: int, cells: Cells | None = None) -> Array:
    """Rows of the tag's place and the distance from there, less the radio's known errors."""
    problem = problem.with_cells(cells) if cells else problem
    point = Linearisation(problem, fit).origin()
    mask = (problem.cells.weight > 0) & (problem.cells.slot == slot)
    distance = point.distance[mask, None]
    tags = fit.landmarks[slot, :3] - point.direction[mask] * distance
    return np.hstack([tags, distance - point.misfit[mask, None]])


def place(model: Model, seen: Array, passes: int, height: float, drift: float = 0.0) -> Placement:
    """Descend from bearings all around. `height` is the likely one, if the model has any. A rival
    whose ranges differ by less than the passes may have `drift`ed apart is never ruled out."""
    seen = seen[:: 1 + len(seen) // MOST]
    tags, distances = seen[:, :3], seen[:, 3]
    share = min(1.0, LOOKS * passes / len(seen)) / BLUR**2
    nearest, sigma = distances.argmin(), model.config["map.anchor_height_sigma"]
    pull = np.diag([1e-4, 1e-4, 1 / sigma**2 if sigma else 1e-4])
    centre, floor = np.append(tags[nearest, :2], height if sigma else tags[0, 2]), tags[:, 2].mean()
    points = tags[nearest] + distances[nearest] * _BEARINGS
    for width in np.geomspace(30, 1, 15) * CAUCHY * BLUR:
        if model.side:
            points[:, 2] = floor + model.side * np.abs(points[:, 2] - floor)
        sight = points[:, None] - tags
        length = np.linalg.norm(sight, axis=2) + 1e-9
        misfit, slope = length - distances, sight / length[..., None]
        weighted = slope.swapaxes(1, 2) * (share / (1 + (misfit / width) ** 2))[:, None]
        information = weighted @ slope + pull
        gradient = so3.rotate(weighted, misfit) + (points - centre) @ pull
        damping = share * len(seen) * width / 2000 * so3.IDENTITY
        points = points - np.linalg.solve(information + damping, gradient[..., None])[..., 0]
    costs = share * width**2 * np.log1p((misfit / width) ** 2).sum(1)
    costs += ((points - centre) ** 2) @ pull.diagonal()
    best = costs.argmin()
    rivals = points[costs < costs[best] + MARGIN]
    if drift:  # seen from a line, the whole ring about it fits, though no descent ends there
        middle = tags.mean(0)
        axis = np.linalg.eigh((tags - middle).T @ (tags - middle))[1][:, -1]
        ring = middle + so3.exp(np.outer([-1.0, 1.0], axis)) @ (points[best] - middle)
        others = np.vstack([points, ring])
        gaps = np.abs(np.linalg.norm(others[:, None] - tags, axis=2) - length[best])
        alike = np.quantile(gaps, 0.9, axis=1) < np.r_[[drift] * len(points), [2 * BLUR] * 2]
        rivals = np.vstack([rivals, others[alike]])
    ways = (rivals - points[best])[:, : 2 if model.level else 3]
    spread = max(widest(np.linalg.inv(information[best]), model.level),
                 np.linalg.norm(ways, axis=1).max())
    return Placement(points[best], float(spread), float(np.sqrt(np.mean(misfit[best] ** 2))))
