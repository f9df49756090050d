"""Faults in what the sensors report."""

import math

import numpy as np
import pytest
from flights import Run, S, during, flight, is_imu, is_range, settled

from roslam_eqf_ros import Config, ConfigError, Estimator, Landmark
from roslam_eqf_ros.estimator import FaultLog
from roslam_eqf_ros.estimator.intake import MAX_IN_VIEW
from roslam_eqf_ros.types import MAX_ANCHORS, RangeSample


def test_impossible_values_are_dropped():
    run, samples = settled()
    for index, bad in zip(
        range(0, 8000, 41), [math.nan, math.inf, -math.inf, 1e300] * 50, strict=False
    ):
        field = "distance" if is_range(samples[index]) else ("gyro", "accel")[index % 2]
        value = bad if field == "distance" else (0.0, bad, 1.0)
        samples[index] = samples[index]._replace(**{field: value})
    samples += [
        RangeSample(99 * S, "1", 0.0),
        RangeSample(99 * S, "1", -3.0),
        RangeSample(99 * S, "", 3.0),
    ]
    run.feed(samples).assert_accurate()
    dropped = run.status.dropped
    assert dropped["imu_invalid"] + dropped["range_invalid"] + dropped["range_too_long"] == 196 + 3


@pytest.mark.parametrize("factor", [3.0, 0.2])
@pytest.mark.parametrize("anchor", ["2", None])
def test_five_seconds_of_wild_ranges_are_rejected(factor, anchor):
    run, samples = settled()
    run.feed(
        s._replace(distance=factor * s.distance) if is_range(s, anchor) and during(s, 62, 67) else s
        for s in samples
    ).assert_accurate()
    assert run.status.dropped["range_outlier"] >= 45
    assert "anchor_moved" not in run.status.events
    assert run.states_between(65, 66) == {"converged" if anchor else "lost"}


def test_wild_ranges_from_the_first_one_on_lock_nothing_in():
    wild = flight(outliers=0.05)
    factors = {"1": 10.0, "2": 0.05}
    Run(wild).feed(
        s._replace(distance=s.distance * factors.get(s.anchor, 1))
        if is_range(s) and during(s, 0, 5)
        else s
        for s in wild.samples()
    ).assert_accurate()


def test_a_repeated_measurement_is_not_counted_twice():
    run, samples = settled()
    clean = settled()[0].feed(samples)
    run.feed(
        r
        for s in samples
        for r in ([s, s, s._replace(stamp=s.stamp + 1000)] if is_range(s) else [s])
    )
    assert run.status.dropped["range_repeated"] == 2 * sum(map(is_range, samples))
    assert run.rows[-1].position == clean.rows[-1].position


def test_an_anchor_that_is_switched_off_stays_in_the_map():
    run, samples = settled()
    run.feed(s for s in samples if not is_range(s, "4")).assert_accurate()
    assert run.states_between(50, 100) == {"converged"} and len(run.landmarks) == 8


def test_a_late_anchor_is_mapped_without_harm():
    run = Run(flight()).feed(
        s for s in flight().samples() if not is_range(s, "4") or s.stamp > 55 * S
    )
    run.assert_accurate()
    assert run.states_between(56, 58) == {"tracking"} and run.landmarks["4"].state == "settled"
    assert run.errors(55, 100)[0].max() < 0.6


@pytest.mark.parametrize("shift", [(6, -4, 0), (1.2, 1.2, 0)])
def test_a_moved_anchor_is_noticed_and_mapped_again(shift):
    run, samples = settled()
    truth, rng = flight(), np.random.default_rng(0)
    place = truth.anchors["5"] + shift

    def remeasured(sample):
        position = truth.positions[np.searchsorted(truth.imu_stamps, sample.stamp)]
        return sample._replace(distance=rng.normal(np.linalg.norm(place - position), 0.25))

    run.feed(remeasured(s) if is_range(s, "5") else s for s in samples).assert_sound()
    assert run.status.events["anchor_moved"] == 1
    moved = run.landmarks.pop("5")
    others = [mark for mark in run.landmarks.values() if mark.anchor != "5"]
    result = truth.score(run.rows, others)
    assert result.last40 < 0.35 and result.map < 0.35
    assert np.linalg.norm(result.alignment.apply(moved.position[None]) - place) < 0.5


@pytest.mark.parametrize("when", [20, 80])
def test_passing_within_centimetres_of_an_anchor(when):
    truth, rng = flight(), np.random.default_rng(0)
    place = truth.positions[when * 100 - 1] + [0.02, 0, 0]
    distances = np.abs(rng.normal(np.linalg.norm(truth.positions - place, axis=1), 0.25))
    near = map(
        RangeSample, truth.imu_stamps[9::10].tolist(), ["near"] * 1000, distances[9::10].tolist()
    )
    run = Run(truth).feed(sorted([*truth.samples(), *near], key=lambda s: s.stamp))
    run.assert_accurate()
    assert (
        np.linalg.norm(run.score().alignment.apply(run.landmarks["near"].position[None]) - place)
        < 0.35
    )


UNITS = [
    ("accel", lambda a: np.divide(a, 9.80665), "imu.accel_scale", 9.80665),
    ("accel", lambda a: np.subtract(a, [0, 0, 9.81]), "gravity", None),
    ("gyro", np.degrees, "imu.gyro_scale", math.pi / 180),
    ("distance", lambda d: 1000 * d, "range.scale", 0.001),
]


@pytest.mark.parametrize(("field", "spoil", "cause", "cure"), UNITS)
def test_wrong_units_are_named_and_a_scale_mends_them(field, spoil, cause, cure):
    short = flight(seconds=6, rest=0)
    samples = [s._replace(**{field: spoil(getattr(s, field))}) if field in s._fields else s
               for s in short.samples()]
    run = Run(short).feed(samples)
    run.assert_sound()
    assert any(cause in notice for notice in run.status.notices.values())
    assert not run.status.converged
    if cure:
        mended, clean = (
            Run(short, search__enabled=False, **{cause: cure}),
            Run(short, search__enabled=False),
        )
        assert mended.feed(samples[:500]).rows[-1].position == pytest.approx(
            clean.feed(list(short.samples())[:500]).rows[-1].position, abs=1e-4)


def test_a_flood_of_ids_crowds_out_no_real_anchor():
    truth, rng = flight(), np.random.default_rng(0)
    noise = [RangeSample(int(t * S), f"x{rng.integers(65536):04X}", rng.uniform(1, 50))
             for t in rng.uniform(0, 30, 5000)]
    run = Run(truth).feed(sorted([*truth.samples(), *noise], key=lambda s: s.stamp))
    run.assert_accurate()
    assert set(run.landmarks) == set(truth.anchors)


@pytest.mark.parametrize("pool", [60, 600])
def test_ghost_ids_that_keep_coming_never_join_and_a_late_anchor_does(pool):
    short, rng, samples = flight(seconds=30), np.random.default_rng(0), []
    for sample in short.samples():
        if not (is_range(sample, "4") and sample.stamp < 20 * S):
            samples.append(sample)
        if is_range(sample):
            samples.append(sample._replace(anchor=f"ghost{rng.integers(pool)}"))
    run = Run(short, search__enabled=False).feed(s for s in samples if during(s, 0, 4))
    assert set(run.landmarks) == set(short.anchors) - {"4"}
    run.feed(s for s in samples if s.stamp >= 4 * S).assert_sound()
    assert set(run.landmarks) == set(short.anchors) and run.landmarks["4"].used > 70


def test_many_anchors_that_come_into_view_at_once_are_no_flood():
    many = flight(seconds=1, anchors=64)
    run = Run(many, search__enabled=False).feed(many.samples())
    assert len(run.landmarks) == 64 and "anchor_forgotten" not in run.status.events


@pytest.mark.parametrize("search", [False, True])
def test_anchors_beyond_the_limit_are_refused(search):
    many = flight(seconds=1, anchors=MAX_IN_VIEW + 3)
    run = Run(many, search__enabled=search).feed(many.samples())
    assert len(run.landmarks) == MAX_IN_VIEW
    assert str(MAX_IN_VIEW) in run.status.notices["range_too_many_anchors"]
    with pytest.raises(ConfigError, match="limit"):
        Estimator(Config(), [Landmark(str(i), np.zeros(3)) for i in range(MAX_ANCHORS + 1)])


def test_a_map_that_is_full_refuses_new_anchors(monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.estimator.intake.MAX_ANCHORS", 5)
    short = flight(seconds=1)
    run = Run(short).feed(short.samples())
    assert len(run.landmarks) == 5 and "5" in run.status.notices["range_too_many_anchors"]


def test_ranges_beyond_the_rate_limit_are_refused():
    short = flight(seconds=1)
    flood = [RangeSample(S // 2 + 1, "1", 5 + index * 1e-4) for index in range(5000)]
    run = Run(short).feed(sorted([*short.samples(), *flood], key=lambda s: s.stamp))
    run.assert_sound()
    assert run.status.dropped["range_rate_too_high"] >= 5000 - 512


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["eqf", "ekf"])
def test_pure_noise_never_crashes_or_converges(seed, kind):
    rng, short = np.random.default_rng(seed), flight(seconds=5)
    size = 10.0 ** (seed - 1)

    def garbled(sample):
        if is_imu(sample):
            gyro, accel = rng.normal(0, [[size / 5], [size]], (2, 3))
            return sample._replace(gyro=gyro, accel=accel)
        return sample._replace(distance=10 ** rng.uniform(-6, 2.6))

    run = Run(short, filter=kind, range__screen=seed % 2 == 0).feed(map(garbled, short.samples()))
    run.assert_sound()
    assert run.status.converged_at is None and len(run.landmarks) == 8


def test_notices_are_rate_limited_but_all_counted():
    said = []
    faults = FaultLog(said.append)
    for index in range(100):
        faults.drop("kind", f"message {index}")
    assert (said, faults.dropped["kind"]) == (["message 0"], 100)
