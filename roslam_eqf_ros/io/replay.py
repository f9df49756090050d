"""The offline loop that `run`, `tune` and the benchmarks share."""

from collections.abc import Iterable

from ..estimator import Estimator
from ..types import ImuSample, RangeSample, Sample


def replay(samples: Iterable[Sample], estimator: Estimator) -> None:
    """Feed every sample to the estimator, then close it, so that its counts are complete."""
    add_imu, add_range = estimator.add_imu, estimator.add_range
    try:
        for sample in samples:
            if isinstance(sample, ImuSample):
                add_imu(*sample)
            elif isinstance(sample, RangeSample):
                add_range(*sample)
            else:
                estimator.add(*sample)
    finally:
        estimator.close()
