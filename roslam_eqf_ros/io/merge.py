"""Interleave IMU and range files as they would have arrived, whatever their stamps do.

Neither stream is reordered or corrected: time faults are the estimator's to judge. The merge
only sees to it that a bad stamp in one file does not hold back, or flush out, the other.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from statistics import median_low

from ..types import ImuSample, RangeSample

Sample = ImuSample | RangeSample

_SECOND = 1_000_000_000
_JITTER = _SECOND // 4  # a smaller step needs no second look
_LOOK_AHEAD = 256  # samples; more than the ranges that share one stamp
_PATIENCE = 30 * _SECOND  # for the other file to make the same clock step
_OTHER_CLOCK = 86_400 * _SECOND  # a larger difference is no gap


def merge(
    imu: Iterable[ImuSample], ranges: Iterable[RangeSample], range_offset: int = 0
) -> Iterator[Sample]:
    """Yield both streams in order of time. `range_offset` puts ranges on the IMU's clock."""
    streams = _timeline(imu, 0), _timeline(ranges, range_offset)
    heads = [next(stream, None) for stream in streams]
    skew = None  # nonzero only while the files are on different clocks, to keep them in pace
    while heads[0] and heads[1]:
        (imu_time, imu_before, _), (range_time, range_before, _) = heads[0], heads[1]
        if imu_before is not None and _should_wait(imu_before, imu_time, range_before, range_time):
            turn = 1
        elif range_before is not None and _should_wait(
                range_before, range_time, imu_before, imu_time):
            turn = 0
        else:
            if skew is None or imu_before is not None or range_before is not None:
                skew = range_time - imu_time if abs(range_time - imu_time) > _OTHER_CLOCK else 0
                heads = [(imu_time, None, heads[0][2]), (range_time, None, heads[1][2])]
            turn = range_time - skew <= imu_time
        yield heads[turn][2]  # type: ignore[index]
        heads[turn] = next(streams[turn], None)
    for head, stream in zip(heads, streams, strict=True):
        if head:
            yield from (sample for _, _, sample in chain([head], stream))


def _should_wait(before: int, after: int, other_before: int | None, other: int) -> bool:
    """Whether a stream whose clock has stepped should let the other finish the old time."""
    return other_before is None and other - before < _PATIENCE and (
        abs(other - before) < abs(other - after) or after < before < other + _PATIENCE)


def _timeline(samples: Iterable[Sample], offset: int) -> Iterator[tuple[int, int | None, Sample]]:
    """Yield each sample's credible time, the time before it if the clock stepped, and itself."""
    source = iter(samples)
    ahead = deque(islice(source, _LOOK_AHEAD))
    if not ahead:
        return
    first = [sample.stamp for sample in islice(ahead, _LOOK_AHEAD // 2)]
    typical = median_low(first)  # the very first stamp may be the wild one
    now = min(stamp for stamp in first if typical - stamp < _OTHER_CLOCK)
    for incoming in chain(source, repeat(None, len(ahead))):
        if incoming:
            ahead.append(incoming)
        sample, before = ahead.popleft(), None
        stamp = sample.stamp
        if abs(stamp - now) <= _JITTER:
            now = stamp
        else:
            limit = stamp - _JITTER if stamp > now else now + _PATIENCE
            returns = any(now - _JITTER < later.stamp < limit for later in ahead)
            if not returns:
                before = None if 0 < stamp - now < _OTHER_CLOCK else now + offset
                now = stamp
        yield now + offset, before, sample
