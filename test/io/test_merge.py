"""Time faults in one file must neither starve nor flush the other."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roslam_eqf_ros.io.merge import merge
from roslam_eqf_ros.types import ImuSample, RangeSample, Reading

YEARS = 1e8


def streams(imu_clock=lambda t: t, range_clock=lambda t: t):
    """60 s of both. Each sample carries the time at which it really arrived."""
    imu = [ImuSample(round(imu_clock(k / 50) * 1e9), (k / 50, 0, 0), (0, 0, 0))
           for k in range(3000)]
    ranges = [RangeSample(round(range_clock(k / 10) * 1e9), anchor, k / 10)
              for k in range(600) for anchor in "ABCDEFGH"]
    return imu, ranges


def lags(imu, ranges, offset=0):
    """For each range, how long before the latest IMU sample it really arrived."""
    merged = list(merge(imu, ranges, offset))
    assert [s for s in merged if isinstance(s, ImuSample)] == imu
    assert [s for s in merged if isinstance(s, RangeSample)] == ranges
    now, found = 0.0, []
    for sample in merged:
        if isinstance(sample, ImuSample):
            now = sample.gyro[0]
        else:
            found.append(abs(now - sample.distance))
    return found


def step(size, when=30):
    return lambda t: t + size * (t >= when)


def wild(size, when=30):
    return lambda t: t + size * (t == when)


def looping(t):
    return t - 30 * (t >= 30 and t != 30.1)  # with a straggler


def true(t):
    return t


@pytest.mark.parametrize(("imu_clock", "range_clock"), [
    (true, true),
    *((wild(size, when), true) for size in (YEARS, -YEARS, 100, 2, -2) for when in (0, 30)),
    *((true, wild(size, when)) for size in (YEARS, -YEARS, 100, 2, -2) for when in (0, 30)),
    *((step(size), step(size)) for size in (YEARS, -YEARS, 100, -30, -10)),
    (looping, looping),
    (true, step(YEARS, when=0)),
    (step(-YEARS, when=0), true),
    (lambda t: t + YEARS * (t >= 5), step(YEARS, when=0)),
])
def test_ranges_stay_beside_the_imu_samples_that_they_arrived_with(imu_clock, range_clock):
    assert max(lags(*streams(imu_clock, range_clock))) < 0.25


def test_the_time_offset_orders_the_files():
    assert max(lags(*streams(range_clock=step(-7, when=0)), offset=7 * 10**9)) < 0.03


@pytest.mark.parametrize("clock", [true, step(-30), step(YEARS)])
def test_ranges_wait_out_a_real_gap(clock):
    imu, ranges = streams(clock, clock)
    kept = [r for r in ranges if 8 < r.distance < 20 or r.distance > 41]
    assert max(lags(imu, kept)) < 0.03


def test_a_step_in_one_file_alone_holds_it_back_for_a_limited_time():
    found = lags(*streams(range_clock=step(YEARS, when=5)))
    assert max(found) < 30.2


@settings(derandomize=True, deadline=None)
@given(*[st.lists(st.integers(-10**18, 10**18) | st.integers(0, 10**10), max_size=30)] * 2)
def test_any_stamps_at_all_lose_nothing(imu_stamps, range_stamps):
    imu = [ImuSample(stamp, (0, 0, 0), (0, 0, 0)) for stamp in imu_stamps]
    assert len(lags(imu, [RangeSample(stamp, "A", 0) for stamp in range_stamps])) == len(
        range_stamps)


@pytest.mark.parametrize(("clock", "its_clock"), [
    (true, true), (step(-30), step(-30)), (step(YEARS), step(YEARS)), (true, wild(YEARS, 25)),
    (wild(YEARS, 25), true)])
def test_streams_that_start_late_or_end_early_hold_nothing_up(clock, its_clock):
    imu, ranges = streams(clock, clock)
    spans = {"early": range(10), "late": range(20, 60), "all": range(60), "none": ()}
    others = [[Reading(name, round(its_clock(t) * 1e9), (t,)) for t in span]
              for name, span in spans.items()]
    merged = list(merge(imu, ranges, 0, others))
    assert [s for s in merged if not isinstance(s, Reading)] == list(merge(imu, ranges))
    now, late = 0.0, []
    for sample in merged:
        if isinstance(sample, ImuSample):
            now = sample.gyro[0]
        elif isinstance(sample, Reading):
            late.append(abs(now - sample.values[0]))
    assert len(late) == 110 and max(late) < 1.1
