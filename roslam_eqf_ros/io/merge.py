"""Interleave a recording's files as they would have arrived, whatever their stamps do.

No stream is reordered or corrected: time faults are the estimator's to judge. The merge only
sees to it that a bad stamp in one file does not hold back, or flush out, another.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from statistics import median_low

from ..types import Sample

__all__ = ["Sample", "merge"]

_SECOND = 1_000_000_000
_JITTER = _SECOND // 4  # a smaller step needs no second look
_LOOK_AHEAD = 256  # samples; more than the ranges that share one stamp
_SHORT_LOOK_AHEAD = 16  # for slow streams, whose next 256 samples may span a whole recording
_PATIENCE = 30 * _SECOND  # for the other file to make the same clock step
_OTHER_CLOCK = 86_400 * _SECOND  # a larger difference is no gap

# A sample's credible time, the time before it if the clock stepped, and itself.
_Timed = tuple[int, int | None, Sample]


def merge(motion: Iterable[Sample], ranges: Iterable[Sample], range_offset: int = 0,
          others: Iterable[Iterable[Sample]] = ()) -> Iterator[Sample]:
    """Yield all streams in order of time. `range_offset` puts ranges on the clock of `motion`."""
    merged = _join(_timeline(motion, 0, _LOOK_AHEAD), _timeline(ranges, range_offset, _LOOK_AHEAD))
    for stream in others:
        merged = _join(merged, _timeline(stream, 0, _SHORT_LOOK_AHEAD))
    return (sample for _, _, sample in merged)


def _join(leader: Iterator[_Timed], follower: Iterator[_Timed]) -> Iterator[_Timed]:
    """Two timelines as one, on the leader's clock."""
    lead, follow = next(leader, None), next(follower, None)
    skew = None  # nonzero only while the files are on different clocks, to keep them in pace
    stepped = False  # whether the leader's step at `lead` has been dealt with
    while lead and follow:
        (time, before, _), (its_time, its_before, sample) = lead, follow
        pending = None if stepped else before
        if pending is not None and _should_wait(pending, time, its_before, its_time):
            yield pending, None, sample
            follow = next(follower, None)
            continue
        if its_before is None or not _should_wait(its_before, its_time, pending, time):
            if skew is None or pending is not None or its_before is not None:
                skew = its_time - time if abs(its_time - time) > _OTHER_CLOCK else 0
                stepped, follow = True, (its_time, None, sample)
            if its_time - skew <= time:
                yield its_time - skew, before, sample
                lead, follow = (time, None, lead[2]), next(follower, None)
                continue
        yield lead
        lead, stepped = next(leader, None), False
    if lead:
        yield from chain([lead], leader)
    elif follow:
        yield from ((time - (skew or 0), before, sample)
                    for time, before, sample in chain([follow], follower))


def _should_wait(before: int, after: int, other_before: int | None, other: int) -> bool:
    """Whether a stream whose clock has stepped should let the other finish the old time."""
    return other_before is None and other - before < _PATIENCE and (
        abs(other - before) < abs(other - after) or after < before < other + _PATIENCE)


def _timeline(samples: Iterable[Sample], offset: int, look_ahead: int) -> Iterator[_Timed]:
    source = iter(samples)
    ahead = deque(islice(source, look_ahead))
    if not ahead:
        return
    first = [sample.stamp for sample in islice(ahead, look_ahead // 2)]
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
