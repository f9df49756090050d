"""Maximises the likelihood of the range innovations over a few parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..types import Array

WILD_SIGMAS, WILD_METRES = 4.0, 0.7  # an innovation beyond both is an outlier
SMALL_GAIN = 3.0  # of log-likelihood in a round; the next would be lost in the noise

Key = tuple[str, int]  # a range's anchor and its own stamp, in µs
Innovations = dict[Key, tuple[float, float]]  # with their predicted variances


class Unknowns(NamedTuple):
    probe: Array  # the change by which each is probed
    max_step: Array
    prior: Array  # deviations about zero; what the data cannot tell stays as given


def _matched(*runs: Innovations) -> Array:
    """Innovations and variances, by run and range, of the ranges that every run used."""
    keys = [key for key in runs[0] if all(key in run for run in runs[1:])]
    pairs = [[run[key] for key in keys] for run in runs]
    return np.reshape(pairs, (len(runs), len(keys), 2)).transpose(2, 0, 1)


def _is_ordinary(innovation: Array, variance: Array) -> np.ndarray:
    """Multipath is noise that the filter must allow for, so only gross errors are left out."""
    return np.abs(innovation) < np.maximum(WILD_SIGMAS * np.sqrt(variance), WILD_METRES)


def _gain(old: Innovations, new: Innovations) -> float:
    """The rise in log-likelihood, over the ranges that are ordinary in either run."""
    innovation, variance = _matched(old, new)
    costs = (innovation**2 / variance + np.log(variance)) / 2
    before, after = costs @ _is_ordinary(innovation, variance).any(axis=0)
    return float(before - after)


def _score_and_information(here: Innovations, probes: list[Innovations],
                           sizes: Array) -> tuple[Array, Array]:
    """The gradient of the log-likelihood and its expected curvature, from one probe each."""
    innovation, variance = _matched(here, *probes)
    ordinary = _is_ordinary(innovation[0], variance[0])
    innovation, variance = innovation[:, ordinary], variance[:, ordinary]
    sigma = np.sqrt(variance[0])
    shift = (innovation[1:] - innovation[0]) / sigma / sizes[:, None]
    widening = np.log(variance[1:] / variance[0]) / sizes[:, None]
    size = innovation[0] / sigma
    return (widening @ (size**2 - 1) / 2 - shift @ size,
            shift @ shift.T + widening @ widening.T / 2)


def maximise_likelihood(run: Callable[[Array], Innovations], point: Array, unknowns: Unknowns,
                        rounds: int) -> tuple[Array, Array, int]:
    """The best point, its covariance and the ranges scored. Fisher scoring needs few runs."""
    here, (sizes, max_step, prior) = run(point), unknowns
    for _ in range(rounds):
        score, information = _score_and_information(
            here, [run(point + probe) for probe in np.diag(sizes)], sizes)
        covariance = np.linalg.inv(information + np.diag(prior**-2))
        step = (covariance @ (score - point / prior**2)).clip(-max_step, max_step)
        for shortened in (step, step / 3):
            there = run(point + shortened)
            gain = _gain(here, there) - (point + shortened / 2) @ (shortened / prior**2)
            if gain > 0:
                point, here = point + shortened, there
                break
        if gain < SMALL_GAIN:
            break
    return point, covariance, len(here)
