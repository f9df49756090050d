"""Fits the noise parameters and the time offset to a recording, by innovation likelihood.

The recording is mapped once. An estimator then finds itself in that map, and copies of it run over
the same data with other parameters, so that no trial starts with a map search.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ..estimator import Estimator
from ..estimator.clock import SECOND
from ..io.files import InputError
from ..io.merge import merge
from ..io.replay import feed, input_of
from ..parameters import PARAMETERS, Config
from ..types import Array, Landmark, RangeSample, Residual, Sample, Status
from .diagnosis import FIRST_SECONDS, by_second, cures, delay, unit_advice, until_decided
from .likelihood import Innovations, Unknowns, maximise_likelihood
from .survey import Survey

NOISES = ("imu.gyro_noise", "imu.accel_noise", "range.sigma")
OFFSET = "range.time_offset"
LOOK_BACK, LONGEST = 120, 240  # s of data kept from before convergence, and in all
SETTLING = 3  # s for which a trial must have been converged before it is scored
JITTER = 0.8  # ranges at their nominal interval may come this early
MIN_ANCHORS, MIN_RANGES = 4, 300
MAX_ATTEMPTS = 4  # at a map, as one cure may uncover the next fault

# `Unknowns` of the logarithm of the factor on each noise, and of the change of the offset.
UNKNOWNS = {NOISES[0]: (0.2, 1.2, 1.5), NOISES[1]: (0.2, 1.2, 1.5), NOISES[2]: (0.05, 0.7, 3.0),
            OFFSET: (0.02, 0.1, 0.15)}
# A stage's data lasts at least so many seconds and ranges; it then makes up to so many rounds.
STAGES = ((20, 2_000, 3), (60, 20_000, 2))
MAX_TRIALS = sum(1 + rounds * (len(UNKNOWNS) + 1) for *_, rounds in STAGES)

Progress = Callable[[], object]
Read = Callable[[Config], Iterable[Sample]]  # the recording from its start, as that config reads it


class Tuning(NamedTuple):
    cures: dict[str, Any]  # without which the data does not fit
    status: Status  # of the run that made the map
    values: dict[str, float]  # empty if there are cures and nothing more could be fitted
    errors: dict[str, float]  # standard errors, if the ranges' errors are independent
    ranges: int  # on which the fit rests


class _Mapped(NamedTuple):
    config: Config
    status: Status
    settled: list[Landmark]  # empty if there are too few to localise in
    seconds: list[list[Sample]]  # around the time at which they settled


def tune(read: Read, config: Config, known_map: Sequence[Landmark] = (),
         on_trial: Progress = lambda: None) -> Tuning:
    """Cure what stops the map, then fit `NOISES` and `OFFSET`, in about `MAX_TRIALS` runs."""
    config = config.replace({"search.enabled": True})
    mapped = _map_and_cure(read, config, known_map)
    changes = {name: value for name, value in mapped.config.items() if value != config[name]}
    has_ranges = mapped.settled and mapped.status.used["range"]
    values, errors, scored = _fit(mapped, on_trial) if has_ranges else ({}, {}, 0)
    if scored >= MIN_RANGES:
        return Tuning(changes, mapped.status, values, errors, scored)
    if changes:
        return Tuning(changes, mapped.status, {}, {}, scored)
    if "tdoa" in mapped.status.used and not mapped.status.used["range"]:
        raise InputError("cannot tune on differences of distance: record ranges with this vehicle")
    if mapped.settled:
        raise InputError(f"cannot tune on {scored} ranges with a settled pose: record for longer, "
                         f"so that there are at least {MIN_RANGES}")
    raise InputError("\n  ".join([
        f"cannot tune, because the map did not settle on this recording: {mapped.status.reason}. "
        "The report of `roslam-eqf run` shows more", *mapped.status.notices.values()]))


def _map_and_cure(read: Read, config: Config, known_map: Sequence[Landmark]) -> _Mapped:
    """Follow the estimator's cures. A unit guessed from sizes counts only if the data then fits."""
    best = mapped = _map(read, config, known_map)
    for _ in range(MAX_ATTEMPTS - 1):
        config = mapped.config
        changes = proven = cures(mapped.status, config)
        if not proven and not mapped.settled:
            start = chain.from_iterable(islice(by_second(read(config), config), FIRST_SECONDS))
            advice = unit_advice(Survey(start, config["motion.source"]), config)
            changes = {name: value for one in advice for name, value in one.changes.items()}
        if not changes:
            break
        mapped = _map(read, config.replace(changes), known_map)
        if proven or mapped.settled:
            best = mapped
    return best


def _map(read: Read, config: Config, known_map: Sequence[Landmark]) -> _Mapped:
    estimator, seconds = Estimator(config, known_map), by_second(read(config), config)
    before = deque(until_decided(seconds, estimator, config), LOOK_BACK)
    status = estimator.status()
    settled = [mark for mark in estimator.landmarks() if mark.mapped]
    # A loaded map shows nothing about this recording until its ranges agree.
    if not status.converged and sum(not mark.unconfirmed for mark in settled) < MIN_ANCHORS:
        return _Mapped(config, status, [], [])
    return _Mapped(config, status, settled, list(islice(chain(before, seconds), LONGEST)))


def _fit(mapped: _Mapped, on_trial: Progress) -> tuple[dict[str, float], dict[str, float], int]:
    config, _, landmarks, seconds = mapped
    noises = [name for name in NOISES
              if config["motion.source"] == "imu" or not name.startswith("imu.")]
    unknowns = Unknowns(*np.transpose([UNKNOWNS[name] for name in (*noises, OFFSET)]))
    seconds = _select(seconds, landmarks, JITTER * config["range.correlation_time"])
    trials = _Trials(config, noises, landmarks, seconds, on_trial)
    point = np.zeros(len(noises) + 1)
    for length, ranges, rounds in STAGES:
        trials.use(length, ranges)
        point, covariance, scored = maximise_likelihood(trials.run, point, unknowns, rounds)
    exact = trials.values(point)
    values = {name: float(f"{exact[name]:.3g}") for name in noises}
    # The filter's own delay state has taken up whatever the trial's offset left.
    values[OFFSET] = round(exact[OFFSET] - trials.delays[tuple(point)], 4) + 0.0  # not -0.0
    errors = np.sqrt(covariance.diagonal()) * [*(values[name] for name in noises), 1]
    return values, dict(zip(values, errors.tolist(), strict=True)), scored


def _select(seconds: list[list[Sample]], landmarks: list[Landmark],
            spacing: float) -> list[list[Sample]]:
    """Keep only ranges to these anchors that are far enough apart to count as independent."""
    latest = {mark.anchor: -np.inf for mark in landmarks}

    def is_kept(sample: Sample) -> bool:
        if not isinstance(sample, RangeSample):
            return input_of(sample) != "tdoa"  # whose innovations are not independent
        if abs(sample.stamp - latest.get(sample.anchor, sample.stamp)) <= spacing * SECOND:
            return False
        latest[sample.anchor] = sample.stamp
        return True

    return [list(filter(is_kept, batch)) for batch in seconds]


class _Trials:
    """Runs the same data, from the same state, with any parameters."""

    def __init__(self, config: Config, noises: list[str], landmarks: list[Landmark],
                 seconds: list[list[Sample]], on_trial: Progress) -> None:
        self._config, self._noises, self._on_trial = config, noises, on_trial
        self.delays: dict[tuple[float, ...], float] = {}  # at the end of each point's latest run
        self._start, rest = Estimator(config, landmarks), iter(seconds)
        deque(until_decided(rest, self._start, config), 0)
        self._seconds = list(rest)

    def use(self, seconds: int, ranges: int) -> None:
        """From now on, run on no more data than it takes to have these seconds and ranges."""
        counts = np.cumsum([sum(isinstance(sample, RangeSample) for sample in batch)
                            for batch in self._seconds])
        batches = self._seconds[:max(seconds, int(np.searchsorted(counts, ranges)))]
        samples = list(chain.from_iterable(batches))
        self._others = [sample for sample in samples if not isinstance(sample, RangeSample)]
        self._ranges = [sample for sample in samples if isinstance(sample, RangeSample)]

    def values(self, point: Array) -> dict[str, float]:
        values = {name: float(np.clip(self._config[name] * factor, *PARAMETERS[name].limits or ()))
                  for name, factor in zip(self._noises, np.exp(point[:-1]), strict=True)}
        return values | {OFFSET: self._config[OFFSET] + float(point[-1])}

    def run(self, point: Array) -> Innovations:
        values, estimator = self.values(point), copy.deepcopy(self._start)
        shift, residuals = round(values[OFFSET] * SECOND), list[Residual]()
        estimator.retune(self._config.replace({**values, "range.adapt_sigma": False}))
        estimator.on_residuals = residuals.extend
        innovations: Innovations = {}
        calm, reseeds = 0, estimator.status().reseeds
        for batch in by_second(merge(self._others, self._ranges, shift), self._config):
            feed(batch, estimator)
            # While the pose is lost, and just after, innovations say nothing about the noise.
            status = estimator.status()
            calm = calm + 1 if status.converged and status.reseeds == reseeds else 0
            reseeds = status.reseeds
            if calm > SETTLING:
                innovations |= {(anchor, (stamp - shift + 500) // 1000): (innovation, variance)
                                for stamp, anchor, innovation, variance, _ in residuals}
            residuals.clear()
        self.delays[tuple(point)] = delay(estimator.status())
        self._on_trial()
        return innovations
