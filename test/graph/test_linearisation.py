"""The solver's derivatives and marginals, against plain ways of getting them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import case, located

from roslam_eqf_ros.graph.linearisation import Linearisation
from roslam_eqf_ros.graph.motion import Motion
from roslam_eqf_ros.graph.solver import descend
from roslam_eqf_ros.search.search import search


@pytest.mark.parametrize("name", ["aerial", "room", "level", "takeoff", "lidar"])
def test_the_gradient_is_that_of_the_cost(name):
    problem, truth, _ = case(name, 0, seconds=12, rest=2)
    model, structure = Linearisation(problem, truth), problem.structure
    point, size, rng = model.origin(), structure.size, np.random.default_rng(0)
    band, solved, reduced = model.eliminate(point, model.jacobian(point))
    lower = sum(np.diag(band[k, : band.shape[1] - k], -k) for k in range(len(band)))
    by_nodes, by_border = lower @ solved[:, -1], reduced[:size, size].copy()
    by_border[structure.border] += solved[:, :-1].T @ solved[:, -1]
    for _ in range(5):
        nodes, border = rng.normal(size=point.nodes.shape), np.zeros(size)
        border[structure.border] = rng.normal(size=len(structure.border))
        nodes[0] = border[structure.border[: structure.width]]
        ahead, behind = (
            model.cost(model.evaluate(point.nodes + step * nodes, point.border + step * border))
            for step in (1e-7, -1e-7))
        slope = 2 * (by_nodes @ nodes[1:].ravel() + by_border @ border)
        assert (ahead - behind) / 2e-7 == pytest.approx(slope, rel=1e-3)


def test_the_marginal_of_the_ends_is_that_of_the_whole():
    problem, truth, _ = case("level", 0, seconds=12, rest=2)
    model = Linearisation(problem, truth)
    model = model.about(descend(model, 1e-3, 1.0))
    information, gradient = model.information(bounds=True)
    point = model.origin()
    by_motion = Motion(problem, model.reference).matrix_at_fit()
    nodes, border = model.step(point, model.jacobian(point, by_motion=by_motion), 0.0)
    assert_allclose(-np.linalg.solve(information, gradient), np.r_[border, nodes[-1]], atol=1e-4)


def test_a_smaller_map_fits_a_rover_no_better():
    cold, truth, _ = case("campus", 0, seconds=25)
    problem, fit, *_ = search(located(cold, truth))

    def slip_costs(size):
        """Sideways in the radio's units; upwards in metres, as that axis has its own scale."""
        calibration = fit.calibration.copy()
        calibration[:, problem.layout["axle"]] *= size
        scale = calibration[:, problem.layout["range_scale"]]
        scale[:] = (1 + scale) / size - 1
        scaled = fit._replace(positions=size * fit.positions, calibration=calibration)
        error, sigma, *_ = Linearisation(problem, scaled).origin().residuals["no_slip"]
        return ((error / sigma) ** 2).sum(0) / [1, size**2]

    assert slip_costs(0.9) == pytest.approx(slip_costs(1.0), rel=1e-3)
