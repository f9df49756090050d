"""Learns from a fit how noisy each sensor is, and which priors were too tight."""

import numpy as np

from ..factors.range import OWN_OFFSETS
from ..filters.layout import POSE
from ..geometry import Array
from ..graph.fit import Fit, Noise
from ..graph.gaussian import inverse
from ..graph.linearisation import Linearisation, range_residual
from ..graph.problem import Problem

QUIETEST = 1 / 3  # times the configured noise; real errors hide in a fit, so trust it no further
LOUDEST = 30.0  # likewise; beyond this a sensor says nothing anyway
PLACE_SIZE = 1.0  # m over which multipath stays the same
SAME_PLACE = 0.3  # m within which two keyframes are paired, to measure that
LIKELY_ERROR = 0.05  # m in one keyframe, however many ranges it holds
MANY_PLACES = 25  # from which a radio must be heard before its residuals show its errors
WILD = 4.0  # standard deviations; a larger residual says no more about the noise
PROBES = 4  # random residuals, which find the degrees of freedom to a few per cent
PRIOR_DEGREES = 10.0  # degrees of freedom that the configured noise counts for
FAULTY_ODDS = 0.02  # that a device is badly off in any one way, before any data


def _squared_distances(fit: Fit) -> Array:
    points = fit.positions[1:] - fit.positions[0]
    squares = (points**2).sum(1)
    return squares[:, None] + squares - 2 * points @ points.T


def of_ranges(problem: Problem, fit: Fit) -> Noise:
    """The part of a real range's error that lasts from one keyframe to the next comes from
    multipath and the antennas. It is the same on every visit to a place."""
    bins, distances = problem.bins, _squared_distances(fit)
    error, sigma, *_ = range_residual(problem, fit)
    sigma = np.ravel(sigma) / problem.noise.scatter  # as configured
    residuals = error[:, 0] / sigma * np.sqrt(bins.weight)  # a biased bin is known to be noisier
    scatter = 1.4826 * np.median(np.abs(residuals[problem.heard]))
    # At rest every error lasts, which says nothing about the rest of the path.
    moving = bins.by_series(problem.heard) * ~problem.batch.intervals.still[:, None]
    clipped = bins.by_series(residuals).clip(-3 * scatter, 3 * scatter) * moving
    successive = np.eye(len(clipped), k=1) + np.eye(len(clipped), k=-1)
    in_time = _correlation(clipped, moving, successive)
    same_place = np.maximum(successive, distances < SAME_PLACE**2) - np.eye(len(clipped))
    correlated = max(in_time, _correlation(clipped, moving, same_place))
    # Over a few places, a correlated error looks like another map and leaves no residual. So a
    # radio counts as quieter than configured only once it has been heard from many.
    places = (1 / np.exp(-distances / (2 * PLACE_SIZE**2)).sum(1)).sum()
    least = max(1.0, LIKELY_ERROR / np.median(sigma[problem.heard]))
    least = max(QUIETEST, least / np.sqrt(1 + (places / MANY_PLACES) ** 2))
    repeated = (bins.pairs_per_anchor - 1) * in_time * (3 - in_time)
    return problem.noise._replace(
        scatter=max(least, scatter),
        effective=max(least, scatter * np.sqrt((1 + in_time + repeated) / (1 - in_time))),
        correlated=correlated * min(1.0, scatter / least) ** 2,
        absorbed=_absorbed(problem, error[:, 0], correlated))


def _correlation(residuals: Array, heard: Array, pairs: Array) -> float:
    """Between the residuals of paired keyframes, less what chance could give."""
    pairs = pairs / np.maximum(pairs.sum(1, keepdims=True), 1)  # each keyframe counts once
    partners = pairs @ heard
    power = np.vdot(residuals**2, partners) + 1e-12
    chance = 2 / np.sqrt(np.vdot(heard, partners) + 1)
    return float(np.clip(np.vdot(residuals, pairs @ residuals) / power - chance, 0, 0.9))


def _absorbed(problem: Problem, error: Array, correlated: float) -> float:
    """Where NLOS is common, that which made no clear step has gone into the map. The map has taken
    up about as much of such errors as is left to see, in the excluded ranges too."""
    bins = problem.bins
    counts = np.bincount(bins.slot)
    squares = np.bincount(bins.slot, (bins.bias - error).clip(-1, 1) ** 2)
    found = np.mean(bins.bias.clip(max=1) ** 2)
    found += correlated * np.median(squares[counts > 0] / counts[counts > 0])
    earlier = 0.0 if problem.prior.uncalibrated else problem.noise.absorbed
    return float(max(found, 0.99 * earlier))


def range_shares(problem: Problem, fit: Fit) -> Array:
    """How much of each bin is news, when all visits to a place share the correlated error, and an
    anchor that is heard through walls is noisier than most."""
    bins, correlated = problem.bins, problem.noise.correlated
    heard = bins.by_series(problem.heard)
    visits = np.exp(-_squared_distances(fit) / (2 * PLACE_SIZE**2)) @ heard
    error, sigma, *_ = range_residual(problem, fit)
    squares = bins.by_series((bins.weight * (error / sigma)[:, 0] ** 2).clip(max=WILD**2))
    own = (squares.sum(0) + PRIOR_DEGREES) / (heard.sum(0) + PRIOR_DEGREES)
    repeats = 1 - correlated + correlated * visits * bins.pairs_per_anchor
    return 1 / bins.from_series(repeats.clip(1) * own.clip(1))


def of_other_factors(problem: Problem, fit: Fit) -> dict[str, float]:
    """Each noise factor that makes the residuals as large as their degrees of freedom.

    Those are found by fitting random residuals: what the fit cannot take up of them is spare.
    """
    model, structure = Linearisation(problem, fit), problem.structure
    point = model.origin()
    jacobian = model.jacobian(point)
    firsts = structure.height * np.arange(structure.intervals)[:, None]
    groups = {"turn": firsts + np.arange(3), "travel": firsts + np.arange(3, POSE)}
    groups |= {name: rows for name, rows in structure.rows.items() if name != "range"}
    residuals, rng = jacobian.blocks[..., -1].ravel(), np.random.default_rng(0)
    probes = np.zeros((len(residuals), len(groups), PROBES))
    for index, (name, rows) in enumerate(groups.items()):
        weight = point.residuals[name].weight if name in point.residuals else 1.0
        signs = rng.choice([-1.0, 1.0], (*rows.shape, PROBES))
        if name in problem.terms and (in_use := problem.terms[name].in_use) is not None:
            signs *= in_use[..., None]
        probes[rows, index] = signs * np.reshape(np.sqrt(weight), (-1, 1, 1))
    reduced, size = model.eliminate(point, jacobian.with_columns(probes)).reduced, structure.size
    coupling = reduced[:size, size + 1 :]
    taken_up = (coupling * (inverse(reduced[:size, :size]) @ coupling)).sum(0)
    spares = (reduced.diagonal()[size + 1 :] - taken_up).reshape(-1, PROBES).mean(1).clip(0)

    factors = dict(problem.noise.factors)
    for (name, rows), spare in zip(groups.items(), spares, strict=True):
        squares = (residuals[rows] ** 2).sum() * problem.noise.factor(name) ** 2
        factor = np.sqrt((squares + PRIOR_DEGREES) / (spare + PRIOR_DEGREES))
        factors[name] = float(np.clip(factor, 0.5 if name in ("turn", "travel") else 1.0, LOUDEST))
    return factors


def widening(problem: Problem, fit: Fit, covariance: Array, rows: Array,
             variance: float) -> tuple[float, Array]:
    """The log of the odds that the prior on these rows lacks this `variance`, or if negative has
    it in excess; and the fit's further error if so.

    That is in closed form, since widening a prior only adds an unknown shift of its mean.
    """
    size, precision = problem.structure.size, problem.prior_information
    state = np.r_[problem.prior_mean[:POSE], fit.calibration[0], fit.landmarks.ravel()]
    pull = precision[rows] @ (state - problem.prior_mean)
    reach = covariance[:, :size] @ precision[:, rows]
    known = precision[np.ix_(rows, rows)] - precision[rows] @ reach[:size]
    spread = np.linalg.inv(known + np.eye(len(rows)) / variance)
    shift = spread @ pull
    volume = np.linalg.slogdet(np.eye(len(rows)) + variance * known)[1]
    odds = (pull @ shift - volume) / 2 + np.sign(variance) * np.log(FAULTY_ODDS)
    return odds, reach @ (spread + np.outer(shift, shift)) @ reach.T


def review_priors(problem: Problem, fit: Fit, covariance: Array) -> tuple[frozenset[str], Array]:
    """Which priors the data asks to widen; and the covariance to add for those that it can
    neither confirm nor refute.

    A block is of its usual size or, rarely, of a faulty device's.
    """
    widened, undecided = set(problem.noise.widened), np.zeros_like(covariance)
    if not problem.prior.uncalibrated:
        return frozenset(widened), undecided
    gains = {}
    for name in [*problem.layout.blocks, OWN_OFFSETS]:
        rows, variance = problem.faulty_variance(name)
        if not variance:
            continue
        sign = -1 if name in widened else 1
        gains[name], error = widening(problem, fit, covariance, rows, sign * variance)
        if sign > 0:
            undecided += error / (1 + np.exp(-min(gains[name], 0.0)))
    # One at a time, since one fault can pass for several.
    if gains and gains[best := max(gains, key=gains.__getitem__)] > 0:
        widened ^= {best}
    return frozenset(widened), undecided
