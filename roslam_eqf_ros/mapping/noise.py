"""Learns from a fit how noisy each sensor is, and which priors were too tight."""

import numpy as np

from ..geometry import Array
from ..sensors.ranges import OWN_OFFSETS
from .fit import Fit, Noise
from .gaussian import inverse
from .problem import Problem
from .solver import Linearisation

QUIETEST = 1 / 3  # times the configured noise; real errors hide in a fit, so trust it no further
LOUDEST = 30.0
PLACE_SIZE = 1.0  # m over which the lasting error stays the same
SAME_PLACE = 0.3  # m
LIKELY_ERROR = 0.05  # m in one keyframe, however many ranges it holds
MANY_PLACES = 25
WILD = 4.0  # standard deviations; a larger residual says no more about the noise
PROBES = 4
HABIT = 10.0  # degrees of freedom that the configured noise counts for
FAULTY_ODDS = 0.02  # that a device is badly off in any one way, before any data


def _gaps(fit: Fit) -> Array:
    points = fit.positions[1:] - fit.positions[0]
    squares = (points**2).sum(1)
    return squares[:, None] + squares - 2 * points @ points.T


def of_ranges(problem: Problem, fit: Fit) -> Noise:
    """The part of a real range's error that lasts from one keyframe to the next comes from
    multipath and the antennas. It is the same on every visit to a place."""
    cells = problem.cells
    misfit = Linearisation(problem, fit).origin().misfit
    residuals = misfit * np.sqrt(cells.weight)
    scatter = 1.4826 * np.median(np.abs(residuals[problem.heard]))
    # At rest every error lasts, which says nothing about the rest of the path.
    moving = cells.by_series(problem.heard) * ~problem.batch.links.still[:, None]
    clipped = cells.by_series(residuals).clip(-3 * scatter, 3 * scatter) * moving
    count = len(clipped)
    successive = np.eye(count, k=1) + np.eye(count, k=-1)
    in_time = _correlation(clipped, moving, successive)
    same_place = np.maximum(successive, _gaps(fit) < SAME_PLACE**2) - np.eye(count)
    lasting = max(in_time, _correlation(clipped, moving, same_place))
    # Over a few places, an error that lasts looks like another map and leaves no residual. So a
    # radio counts as quieter than configured only once it has been heard from many.
    places = (1 / np.exp(-_gaps(fit) / (2 * PLACE_SIZE**2)).sum(1)).sum()
    least = max(1.0, LIKELY_ERROR * np.sqrt(np.median(cells.weight[problem.heard])))
    least = max(QUIETEST, least / np.sqrt(1 + (places / MANY_PLACES) ** 2))
    effective = scatter * np.sqrt((1 + in_time) / (1 - in_time))
    # Where obstructions are many, the ones that made no clear leap have gone into the map. It has
    # taken up about as much of such errors as is left to see, in the left-out ranges too.
    any_range, count = cells.weight > 0, len(problem.anchors)
    squares, counts = (cells.by_anchor(values, count).sum(1) for values in (
        any_range * (cells.excess - misfit).clip(-1, 1) ** 2, any_range))
    found = np.mean(cells.excess.clip(max=1) ** 2, where=any_range)
    found += lasting * np.median(squares[counts > 0] / counts[counts > 0])
    earlier = 0.0 if problem.prior.fresh else problem.noise.absorbed
    return problem.noise._replace(
        absorbed=max(found, 0.99 * earlier),
        scatter=max(least, scatter),
        effective=max(least, effective),
        lasting=lasting * min(1.0, scatter / least) ** 2,
    )


def _correlation(residuals: Array, heard: Array, pairs: Array) -> float:
    """Between the residuals of paired keyframes, less what chance could give."""
    pairs = pairs / np.maximum(pairs.sum(1, keepdims=True), 1)  # each keyframe counts once
    partners = pairs @ heard
    power = np.vdot(residuals**2, partners) + 1e-12
    chance = 2 / np.sqrt(np.vdot(heard, partners) + 1)
    return float(np.clip(np.vdot(residuals, pairs @ residuals) / power - chance, 0, 0.9))


def honest_share(problem: Problem, fit: Fit) -> Array:
    """How much of each cell is news, when all visits to a place share the error that lasts, and
    an anchor that is heard through walls is noisier than most."""
    cells, noise = problem.cells, problem.noise
    heard = cells.by_series(problem.heard)
    visits = np.exp(-_gaps(fit) / (2 * PLACE_SIZE**2)) @ heard
    squares = Linearisation(problem, fit).origin().squares[0].clip(max=WILD**2)
    own = ((cells.by_series(squares) * heard).sum(0) + HABIT) / (heard.sum(0) + HABIT)
    repeats = 1 - noise.lasting + noise.lasting * visits
    return 1 / cells.from_series(repeats.clip(1) * own.clip(1))


def of_sensors(problem: Problem, fit: Fit, share: Array | float) -> dict[str, float]:
    """Each noise factor that makes the residuals as large as their degrees of freedom.

    Those are found by fitting random residuals: what the fit cannot take up of them is spare.
    """
    model = Linearisation(problem, fit, share)
    point = model.origin()
    rows, size = model.rows(point), problem.size
    count, height, _ = rows.links.shape
    probes = np.zeros((count, height, len(rows.groups), PROBES))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, height, PROBES))
    signs *= np.any(rows.links, 2, keepdims=True)
    for index, part in enumerate(rows.groups.values()):
        probes[:, part, index] = signs[:, part]
    links = np.concatenate([rows.links, probes.reshape(count, height, -1)], 2)
    reduced = model.factor(point, rows._replace(links=links)).reduced
    coupling = reduced[:size, size + 1 :]
    left = reduced.diagonal()[size + 1 :] - (
        coupling * (inverse(reduced[:size, :size]) @ coupling)
    ).sum(0)
    factors = dict(problem.noise.factors)
    for (name, part), spare in zip(rows.groups.items(), left.reshape(-1, PROBES).mean(1).clip(0),
                                   strict=True):
        squares = (rows.links[:, part, -1] ** 2).sum() * factors.get(name, 1.0) ** 2
        least = 0.5 if name in ("turn", "travel") else 1.0
        factors[name] = float(np.clip(np.sqrt((squares + HABIT) / (spare + HABIT)), least, LOUDEST))
    return factors


def review(problem: Problem, fit: Fit, covariance: Array) -> tuple[frozenset[str], Array]:
    """Which priors the data asks to widen; and the covariance to add for those that it can
    neither confirm nor refute.

    A block is of its usual size or, rarely, of a faulty device's. The evidence between the two
    is in closed form, since widening a prior only adds an unknown shift of its mean.
    """
    wide, doubt = set(problem.noise.wide), np.zeros_like(covariance)
    if not problem.prior.fresh:
        return frozenset(wide), doubt
    size, precision = problem.size, problem.prior_information
    state = np.r_[problem.prior_mean[:9], fit.calibration[0], fit.landmarks.ravel()]
    pull, gains = precision @ (state - problem.prior_mean), {}
    for name in [*problem.layout.blocks, OWN_OFFSETS]:
        rows, variance = problem.faulty_variance(name)
        if not variance:
            continue
        sign = -1 if name in wide else 1
        reach = covariance[:, :size] @ precision[:, rows]
        known = precision[np.ix_(rows, rows)] - precision[rows] @ reach[:size]
        spread = np.linalg.inv(known + sign / variance * np.eye(len(rows)))
        shift = spread @ pull[rows]
        volume = np.linalg.slogdet(np.eye(len(rows)) + sign * variance * known)[1]
        gains[name] = (pull[rows] @ shift - volume) / 2 + sign * np.log(FAULTY_ODDS)
        if sign > 0:
            chance = 1 / (1 + np.exp(-min(gains[name], 0.0)))
            doubt += chance * reach @ (spread + np.outer(shift, shift)) @ reach.T
    # One at a time, since one fault can pass for several.
    if gains and gains[best := max(gains, key=gains.__getitem__)] > 0:
        wide ^= {best}
    return frozenset(wide), doubt
