"""A new kind of range measurement is one class: here, the difference of two anchors' ranges."""

import numpy as np
import pytest
from problems import case_of, in_map

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.factors import FACTORS, STREAMS
from roslam_eqf_ros.factors.base import Factor, Residual, chained, of_mean
from roslam_eqf_ros.factors.range import along_sight
from roslam_eqf_ros.factors.stream import Stream
from roslam_eqf_ros.filters.step import VALUES
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.search.search import search
from roslam_eqf_ros.types import Reading

SIGMA = 0.02  # m, far less than the ranges' own


class RangeDifference(Factor):
    name = "difference"
    stream = Stream(name, "differences of ranges", ("difference",), ids=("anchor", "other"))

    def residual(self, at, rows):
        tag, jacobians = at.locate(rows)
        (one, far, towards), (other, near, away) = (
            along_sight(at, at.anchors[:, end, :3] - tag) for end in (0, 1))
        offsets, ones = at.anchors[:, 0, 3:] - at.anchors[:, 1, 3:], np.ones_like(one)
        sigma, weight = of_mean(SIGMA, rows)
        return Residual(one - other + offsets - rows[:, VALUES:], sigma, {
            **chained((away - towards)[:, None], jacobians),
            "anchors": np.hstack([towards, ones, -away, -ones])[:, None],
            "range_scale": (far - near)[:, None]}, weight)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr("roslam_eqf_ros.factors.model.FACTORS", (*FACTORS, RangeDifference))
    monkeypatch.setitem(STREAMS, "difference", RangeDifference.stream)


def flight_with_differences():
    flight = simulate(named("clean", 0, seconds=35, range_sigma=0.25))
    rng, names, readings = np.random.default_rng(0), list(flight.anchors), []
    for stamp, position in zip(flight.imu_stamps[::2].tolist(), flight.positions[::2], strict=True):
        pair = tuple(rng.choice(names, 2, replace=False).tolist())
        one, other = (np.linalg.norm(flight.anchors[name] - position) + flight.range_offsets[name]
                      for name in pair)
        readings.append(Reading("difference", stamp, (rng.normal(one - other, SIGMA),), pair))
    return flight, sorted([*flight.samples(), *readings], key=lambda sample: sample.stamp)


def test_the_search_fits_it():
    flight, samples = flight_with_differences()

    def error(samples):
        cold, truth, _ = case_of(flight, samples, {"range.sigma": 0.25})
        fit = search(in_map(cold, truth, known=len(cold.anchors)), [truth]).fit
        path = fit.positions - truth.positions
        return np.linalg.norm((path - path.mean(0))[:, :2], axis=1).mean()

    assert error(samples) < error(flight.samples()) / 2


def test_the_filter_fuses_it():
    flight, samples = flight_with_differences()

    def error(samples):
        rows = []
        estimator = Estimator(flight.scenario.config().replace({"range.sigma": 0.25}),
                              [Landmark(*item) for item in flight.anchors.items()],
                              on_odometry=rows.append)
        replay(samples, estimator)
        assert estimator.status().converged
        true = flight.positions[np.searchsorted(flight.imu_stamps, [r.stamp for r in rows[-400:]])]
        return np.linalg.norm(np.std([row.position for row in rows[-400:]] - true, 0)[:2])

    assert error(samples) < error(flight.samples()) / 2
