"""What the estimator makes of a recording, for `inspect` and `tune`."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..estimator import Estimator
from ..estimator.clock import SECOND
from ..io.replay import feed, input_of
from ..parameters import Config
from ..types import Sample, Status
from .survey import Survey

FIRST_SECONDS = 120  # of a recording, by which it is judged
DELAY = "range_delay"  # the calibration block that says how late ranges are stamped
_ACCEL_UNITS = {"g": 9.80665, "mg": 9.80665e-3}


class Advice(NamedTuple):
    finding: str
    changes: dict[str, Any]  # the parameter values that follow it


def by_second(samples: Iterable[Sample], config: Config) -> Iterator[list[Sample]]:
    """Cut the samples into seconds of the motion source. Jumps of the clock count for little."""
    batch: list[Sample] = []
    source, previous, elapsed = config["motion.source"], None, 0
    for sample in samples:
        batch.append(sample)
        if input_of(sample) == source:
            if previous is not None:
                elapsed += min(max(sample.stamp - previous, 0), SECOND)
            previous = sample.stamp
            if elapsed >= SECOND:
                yield batch
                batch, elapsed = [], elapsed - SECOND
    if batch:
        yield batch


def until_decided(seconds: Iterator[list[Sample]], estimator: Estimator,
                  config: Config) -> Iterator[list[Sample]]:
    """Feed and yield each second, until the estimator has converged or knows why it cannot."""
    for batch in seconds:
        feed(batch, estimator)
        yield batch
        status = estimator.status()
        if status.converged or cures(status, config):
            return


def cures(status: Status, config: Config) -> dict[str, Any]:
    """The parameter values under which the estimator found that the data fits, if they are new."""
    cured = config.replace(status.cures)
    return {name: cured[name] for name in status.cures if cured[name] != config[name]}


def delay(status: Status) -> float:
    return status.calibration.get(DELAY, (0.0,))[0]


def describe_calibration(status: Status) -> list[str]:
    """What the estimator found the radios to do."""
    return [f"{block} was {status.calibration[block][0]:.3g}{unit}."
            for block, unit in ((DELAY, " s"), ("range_scale", "")) if block in status.calibration]


def unit_advice(survey: Survey, config: Config) -> Iterator[Advice]:
    """Units that show in the size of the values, even at rest, and even if no sample is usable."""
    scale = config["imu.accel_scale"]
    low, accel, high = (survey.accel.quantile(share) * scale for share in (0.25, 0.5, 0.75))
    for unit, factor in _ACCEL_UNITS.items():
        if abs(accel * factor / config["gravity"] - 1) < 0.15 and high - low < 0.3 * accel:
            yield Advice(f"Acceleration seems to be in {unit}: see imu.accel_scale.",
                         {"imu.accel_scale": scale * factor})
    if survey.gyro.quantile(0.95) * (scale := config["imu.gyro_scale"]) > 8:
        yield Advice("Rotation seems to be in deg/s: see imu.gyro_scale.",
                     {"imu.gyro_scale": scale * round(math.radians(1), 9)})
    if (median := survey.distance.quantile(0.5) * (scale := config["range.scale"])) > 150:
        unit, factor = ("mm", 1e-3) if median > 1500 else ("cm", 1e-2)
        yield Advice(f"The median range is {median:.0f}, so the unit may be {unit}. Check "
                     "range.scale against a known distance.", {"range.scale": scale * factor})
