"""Arrival times where the middleware gives none, and the rest between outputs."""

import pytest

from roslam_eqf_ros.ros.timing import LONGEST_REST, MARGIN, Arrivals, Rhythm

MS = 1_000_000
START = 1_700_000_000_000 * MS


@pytest.mark.parametrize("skew", [0, 7000 * MS, -7000 * MS])
@pytest.mark.parametrize("report", [lambda take: 0, lambda take: take], ids=["humble", "jazzy"])
def test_a_backlog_from_cyclone_keeps_its_spacing_whatever_the_senders_clock(skew, report):
    arrivals = Arrivals(START)
    for tick in range(START, START + 100 * MS, 10 * MS):  # each is taken as it comes
        arrivals.earliest = tick - 2 * MS
        arrivals.of(tick + skew, report(tick + 1), tick, tick + 2)
    arrivals.earliest, now = tick + 3, tick + 1001 * MS
    backlog = range(tick + 10 * MS, now, 10 * MS)
    found = [arrivals.of(sent + skew, report(now + 1), now, now + 2) for sent in backlog]
    assert all(abs(arrival - sent) <= 2 * MS for arrival, sent in zip(found, backlog, strict=True))


def test_a_middleware_that_records_arrival_is_believed_from_then_on():
    arrivals = Arrivals(START)
    assert arrivals.of(5, START + 10, START + 20, START + 30) == START + 10
    assert arrivals.of(6, START + 45, START + 40, START + 50) == START + 45


@pytest.mark.parametrize(("intervals", "rest"), [
    ([20] * 20, 20 * MS - MARGIN), ([20] * 15 + [28, 12] + [20] * 5, 20 * MS - MARGIN),
    ([20] * 20 + [12, 28, 20], 12 * MS - MARGIN), ([15, 25, 20] * 7, 15 * MS - MARGIN),
    ([0] + [20] * 20, 20 * MS - MARGIN), ([60, 0, 0] * 7, 0), ([20] * 3, 0),
    ([1000] * 20, LONGEST_REST)])
def test_the_rest_ends_before_the_earliest_likely_output(intervals, rest):
    rhythm, now = Rhythm(), START
    for interval in intervals:
        rhythm.add(now := now + interval * MS)
    assert rhythm.rest(now) == rhythm.rest(now - 9000 * MS) == rest  # the clock may be set back
    assert rhythm.rest(now + 4 * MS) == max(rest - 4 * MS, 0)
