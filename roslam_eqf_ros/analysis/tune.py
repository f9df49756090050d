"""Fits the noise parameters and the time offset to a recording, by innovation likelihood.

The recording is mapped once. An estimator then finds itself in that map, and copies of it run over
the same data with other parameters, so that no trial starts with a map search.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ..estimator import Estimator
from ..estimator.clock import SECOND
from ..io.files import InputError
from ..io.merge import Sample, merge
from ..parameters import PARAMETERS, Config
from ..types import Array, ImuSample, Landmark, RangeSample, Residual

NOISES = ("imu.gyro_noise", "imu.accel_noise", "range.sigma")
OFFSET = "range.time_offset"
LOOK_BACK, LONGEST = 120, 240  # s of data kept from before convergence, and in all
SETTLING = 3  # s for which a trial must have been converged before it is scored
JITTER = 0.8  # ranges at their nominal interval may come this early
MIN_ANCHORS, MIN_RANGES = 4, 300
WILD_SIGMAS, WILD_METRES = 4.0, 0.7  # an innovation beyond both is an outlier

# The unknowns are the logarithms of the factors on the noises, and the change of the offset.
PROBE = np.array([0.2, 0.2, 0.05, 0.02])
MAX_STEP = np.array([1.2, 1.2, 0.7, 0.1])
PRIOR = np.array([1.5, 1.5, 3.0, 0.15])  # deviations; what the data cannot tell stays as given
# A stage's data lasts at least so many seconds and ranges; it then makes up to so many rounds.
STAGES = ((20, 2_000, 3), (60, 20_000, 2))
MAX_TRIALS = sum(1 + rounds * (len(PROBE) + 1) for *_, rounds in STAGES)
SMALL_GAIN = 3.0  # of log-likelihood in a round; the next would be lost in the noise

Key = tuple[str, int]  # a range's anchor and its own stamp, in µs
Innovations = dict[Key, tuple[float, float]]  # with their predicted variances
Progress = Callable[[], object]


class Tuning(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]  # standard errors, if the ranges' errors are independent
    ranges: int  # on which the fit rests


def tune(samples: Iterable[Sample], config: Config, known_map: Sequence[Landmark] = (),
         on_trial: Progress = lambda: None) -> Tuning:
    """Fit `NOISES` and `OFFSET`, starting from `config`. Makes at most about `MAX_TRIALS` runs."""
    config = config.replace({"search.enabled": True})
    landmarks, seconds = _map(_by_second(samples), config, known_map)
    seconds = _select(seconds, landmarks, JITTER * config["range.correlation_time"])
    trials = _Trials(config, landmarks, seconds, on_trial)
    point = np.zeros(len(PROBE))
    for length, ranges, rounds in STAGES:
        trials.use(length, ranges)
        point, covariance, scored = _maximise_likelihood(trials.run, point, rounds)
    if scored < MIN_RANGES:
        raise InputError(f"cannot tune on {scored} ranges with a settled pose: record for longer, "
                         f"so that there are at least {MIN_RANGES}")
    exact = trials.values(point)
    values = {name: float(f"{exact[name]:.3g}") for name in NOISES}
    values[OFFSET] = round(exact[OFFSET], 4) + 0.0  # not -0.0
    errors = np.sqrt(covariance.diagonal()) * [*(values[name] for name in NOISES), 1]
    return Tuning(values, dict(zip(values, errors.tolist(), strict=True)), scored)


def _by_second(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    """Cut the samples into seconds of IMU data. Jumps of the clock count for little."""
    batch: list[Sample] = []
    previous, elapsed = 0, 0
    for sample in samples:
        batch.append(sample)
        if isinstance(sample, ImuSample):
            elapsed += min(max(sample.stamp - previous, 0), SECOND // 10)
            previous = sample.stamp
            if elapsed >= SECOND:
                yield batch
                batch, elapsed = [], 0
    yield batch


def _feed(seconds: Iterable[list[Sample]], estimator: Estimator) -> Iterator[list[Sample]]:
    """Yield each second once the estimator has had it."""
    for batch in seconds:
        for sample in batch:
            if isinstance(sample, ImuSample):
                estimator.add_imu(*sample)
            else:
                estimator.add_range(*sample)
        yield batch


def _feed_until_converged(seconds: Iterator[list[Sample]],
                          estimator: Estimator) -> Iterator[list[Sample]]:
    for batch in _feed(seconds, estimator):
        yield batch
        if estimator.status().converged:
            return


def _map(seconds: Iterator[list[Sample]], config: Config,
         known_map: Sequence[Landmark]) -> tuple[list[Landmark], list[list[Sample]]]:
    """The settled anchors, and the data around the time at which they settled."""
    estimator = Estimator(config, known_map)
    before = deque(_feed_until_converged(seconds, estimator), LOOK_BACK)
    status = estimator.status()
    settled = [mark for mark in estimator.landmarks() if mark.state == "settled"]
    if not status.converged and len(settled) < MIN_ANCHORS:
        raise InputError(f"cannot tune, because the map did not settle on this recording: "
                         f"{status.reason}. The report of `roslam-eqf run` shows more")
    return settled, list(islice(chain(before, seconds), LONGEST))


def _select(seconds: list[list[Sample]], landmarks: list[Landmark],
            spacing: float) -> list[list[Sample]]:
    """Keep only ranges to these anchors that are far enough apart to count as independent."""
    latest = {mark.anchor: -np.inf for mark in landmarks}

    def is_kept(sample: Sample) -> bool:
        if isinstance(sample, ImuSample):
            return True
        if abs(sample.stamp - latest.get(sample.anchor, sample.stamp)) <= spacing * SECOND:
            return False
        latest[sample.anchor] = sample.stamp
        return True

    return [list(filter(is_kept, batch)) for batch in seconds]


class _Trials:
    """Runs the same data, from the same state, with any parameters."""

    def __init__(self, config: Config, landmarks: list[Landmark], seconds: list[list[Sample]],
                 on_trial: Progress) -> None:
        self._config, self._on_trial = config, on_trial
        self._start, rest = Estimator(config, landmarks), iter(seconds)
        deque(_feed_until_converged(rest, self._start), 0)
        self._seconds = list(rest)

    def use(self, seconds: int, ranges: int) -> None:
        """From now on, run on no more data than it takes to have these seconds and ranges."""
        counts = np.cumsum([sum(isinstance(sample, RangeSample) for sample in batch)
                            for batch in self._seconds])
        batches = self._seconds[:max(seconds, int(np.searchsorted(counts, ranges)))]
        samples = list(chain.from_iterable(batches))
        self._imu = [sample for sample in samples if isinstance(sample, ImuSample)]
        self._ranges = [sample for sample in samples if isinstance(sample, RangeSample)]

    def values(self, point: Array) -> dict[str, float]:
        values = {name: float(np.clip(self._config[name] * factor, *PARAMETERS[name].limits or ()))
                  for name, factor in zip(NOISES, np.exp(point[:-1]), strict=True)}
        return values | {OFFSET: self._config[OFFSET] + float(point[-1])}

    def run(self, point: Array) -> Innovations:
        values, estimator = self.values(point), copy.deepcopy(self._start)
        shift, residuals = round(values[OFFSET] * SECOND), list[Residual]()
        estimator.retune(self._config.replace({**values, "range.adapt_sigma": False}))
        estimator.on_residuals = residuals.extend
        innovations: Innovations = {}
        calm, reseeds = 0, estimator.status().reseeds
        for _ in _feed(_by_second(merge(self._imu, self._ranges, shift)), estimator):
            # While the pose is lost, and just after, innovations say nothing about the noise.
            status = estimator.status()
            calm = calm + 1 if status.converged and status.reseeds == reseeds else 0
            reseeds = status.reseeds
            if calm > SETTLING:
                innovations |= {(anchor, (stamp - shift + 500) // 1000): (innovation, variance)
                                for stamp, anchor, innovation, variance, _ in residuals}
            residuals.clear()
        self._on_trial()
        return innovations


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


def _score_and_information(here: Innovations, probes: list[Innovations]) -> tuple[Array, Array]:
    """The gradient of the log-likelihood and its expected curvature, from one probe each."""
    innovation, variance = _matched(here, *probes)
    ordinary = _is_ordinary(innovation[0], variance[0])
    innovation, variance = innovation[:, ordinary], variance[:, ordinary]
    sigma = np.sqrt(variance[0])
    shift = (innovation[1:] - innovation[0]) / sigma / PROBE[:, None]
    widening = np.log(variance[1:] / variance[0]) / PROBE[:, None]
    size = innovation[0] / sigma
    return (widening @ (size**2 - 1) / 2 - shift @ size,
            shift @ shift.T + widening @ widening.T / 2)


def _maximise_likelihood(run: Callable[[Array], Innovations], point: Array,
                         rounds: int) -> tuple[Array, Array, int]:
    """The best point, its covariance and the ranges scored. Fisher scoring needs few runs."""
    here = run(point)
    for _ in range(rounds):
        score, information = _score_and_information(
            here, [run(point + probe) for probe in np.diag(PROBE)])
        covariance = np.linalg.inv(information + np.diag(PRIOR**-2))
        step = (covariance @ (score - point / PRIOR**2)).clip(-MAX_STEP, MAX_STEP)
        for shortened in (step, step / 3):
            there = run(point + shortened)
            gain = _gain(here, there) - (point + shortened / 2) @ (shortened / PRIOR**2)
            if gain > 0:
                point, here = point + shortened, there
                break
        if gain < SMALL_GAIN:
            break
    return point, covariance, len(here)
