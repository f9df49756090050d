"""The batch fit by itself: its derivatives, its rivals, and what it learns of the noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import problem_of, true_fit

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.faults import fault
from roslam_eqf_ros.mapping.search import search
from roslam_eqf_ros.mapping.solver import Linearisation, descend


@pytest.mark.parametrize("name", ["aerial", "room", "level", "takeoff", "lidar"])
def test_the_gradient_is_that_of_the_cost(name, monkeypatch):
    simulation, problem = problem_of(named(name, 0, seconds=12, rest=2), monkeypatch)
    model, rng = Linearisation(problem, true_fit(simulation, problem)), np.random.default_rng(0)
    point = model.origin()
    band, solved, reduced = model.factor(point, model.rows(point))
    lower = sum(np.diag(band[k, : band.shape[1] - k], -k) for k in range(len(band)))
    by_nodes, by_border = lower @ solved[:, -1], reduced[: problem.size, problem.size].copy()
    by_border[problem.border] += solved[:, :-1].T @ solved[:, -1]
    for _ in range(5):
        nodes, border = rng.normal(size=point.nodes.shape), np.zeros(problem.size)
        border[problem.border] = rng.normal(size=len(problem.border))
        nodes[0] = border[problem.border[: problem.width]]
        ahead, behind = (
            model.cost(model.evaluate(point.nodes + step * nodes, point.border + step * border))
            for step in (1e-7, -1e-7)
        )
        slope = 2 * (by_nodes @ nodes[1:].ravel() + by_border @ border)
        assert (ahead - behind) / 2e-7 == pytest.approx(slope, rel=1e-3)


def test_the_marginal_of_the_ends_is_that_of_the_whole(monkeypatch):
    simulation, problem = problem_of(named("level", 0, seconds=12, rest=2), monkeypatch)
    model = Linearisation(problem, true_fit(simulation, problem))
    model = model.about(descend(model, 1e-3, 1.0))
    information, gradient = model.information(sides=True)
    point = model.origin()
    nodes, border = model.direction(point, model.rows(point), 0.0)
    assert_allclose(-np.linalg.solve(information, gradient), np.r_[border, nodes[-1]], atol=1e-4)


@pytest.mark.parametrize(("side", "placed"), [("above", True), ("any", False)])
def test_a_mirror_image_that_fits_as_well_is_a_rival(side, placed, monkeypatch):
    """On a flat floor the best fit is tight, and only its rivals show that it proves nothing."""
    scenario = named("antenna_delay", 0, faults=(), seconds=50)
    _, problem = problem_of(scenario, monkeypatch, **{"map.anchor_side": side})
    verdict = search(problem).verdict
    assert verdict.explains and verdict.placed == placed
    assert placed or verdict.doubt[2, 2] + max(grade.spread for grade in verdict.grades) > 2


def test_noise_follows_the_data(monkeypatch):
    scenario = named("clean", 0, seconds=50, range_sigma=0.2, accel_noise=0.02)
    _, problem = problem_of(scenario, monkeypatch, **{"range.sigma": 0.1, "imu.accel_noise": 0.004})
    monkeypatch.setattr("roslam_eqf_ros.mapping.search.REFITS", 8)
    noise = search(problem).problem.noise
    assert noise.scatter == pytest.approx(2, rel=0.2) and not noise.wide


@pytest.mark.parametrize(("kind", "block", "size"), [
    ("latency", "range_delay", 0.3), ("scale", "range_scale", 0.05)])
def test_a_prior_is_widened_only_for_the_fault_that_is_there(kind, block, size, monkeypatch):
    _, problem = problem_of(
        named("scale", 0, seconds=40, faults=(fault(kind, size=size),)), monkeypatch
    )
    solution = search(problem)
    assert solution.problem.noise.wide == {block}
    assert solution.fit.calibration[-1, problem.layout[block]] == pytest.approx(size, rel=0.2)


def test_a_fit_with_an_implausible_calibration_explains_nothing(monkeypatch):
    _, problem = problem_of(named("accel_in_g", 0, seconds=30), monkeypatch)
    verdict = search(problem).verdict
    assert not verdict.explains and not verdict.placed


def test_an_obstruction_is_taken_off_at_its_true_size(monkeypatch):
    _, problem = problem_of(named("wall", 0, seconds=50), monkeypatch)
    cells = search(problem).problem.cells
    assert set(cells.slot[cells.excess > 0]) == {problem.anchors.index(fault("wall").anchor)}
    assert np.median(cells.excess[cells.excess > 0]) == pytest.approx(0.8, abs=0.06)


def test_an_anchor_at_the_limit_stays_as_it_was(monkeypatch):
    scenario = named("clean", 0, seconds=45)
    _, problem = problem_of(scenario, monkeypatch)
    first = search(problem)
    fresh = search(problem_of(scenario, monkeypatch, **{"map.settled_sigma": 0.01})[1], [first.fit])
    spreads = sorted(grade.spread for grade in fresh.verdict.grades)
    _, tight = problem_of(scenario, monkeypatch, **{"map.settled_sigma": 0.95 * spreads[-1]})
    without, with_past = (search(tight, [first.fit], frozenset(before), followed=True)
                          for before in ((), first.settled()))
    assert len(without.settled()) < len(with_past.settled()) == len(spreads)
