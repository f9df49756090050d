"""Samples into the estimator, for the node, `run`, `tune` and the benchmarks alike."""

from collections.abc import Iterable

from ..estimator import Estimator
from ..types import ImuSample, RangeSample, Reading, Sample


def feed(samples: Iterable[Sample], estimator: Estimator) -> None:
    for sample in samples:
        if isinstance(sample, ImuSample):
            estimator.add_imu(*sample)
        elif isinstance(sample, RangeSample):
            estimator.add_range(*sample)
        else:
            estimator.add(*sample)


def replay(samples: Iterable[Sample], estimator: Estimator) -> None:
    """Feed every sample to the estimator, then close it, so that its counts are complete."""
    try:
        feed(samples, estimator)
    finally:
        estimator.close()


def input_of(sample: Sample) -> str:
    """`imu`, `range` or a stream's name, as `motion.source` and `Status.used` have them."""
    if isinstance(sample, Reading):
        return sample.stream
    return "imu" if isinstance(sample, ImuSample) else "range"
