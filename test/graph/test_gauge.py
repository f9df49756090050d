"""What fixes the frame must change nothing within it."""

import numpy as np
import pytest
from problems import case, changed, located

from roslam_eqf_ros.filters.layout import YAW
from roslam_eqf_ros.search.search import search


def test_a_loose_frame_neither_unsettles_anchors_nor_moves_the_fit():
    problem, truth, _ = case("room", 0, seconds=70)
    tight, loose = (search(located(problem, truth, *sigmas)) for sigmas in ((), (30.0, 0.3)))
    assert len(loose.settled()) == len(tight.settled()) == 4
    assert np.abs(loose.fit.positions - tight.fit.positions).max() < 0.02
    assert loose.problem.prior.belief.covariance[YAW, YAW] == pytest.approx(0.3**2)


def test_datum_anchors_carry_the_frame_and_leave_the_shape():
    problem = case("clean", 0, seconds=45).problem
    free = search(problem).fit
    moved = free.moved(problem.layout, 0.3, np.zeros(3), np.array([2.0, -1.0, 0.0]))
    datum = dict(zip(problem.anchors[:4], moved.landmarks[:, :3], strict=False))
    held = search(changed(problem, prior=problem.prior._replace(datum=datum)), [free]).fit
    assert np.abs(held.positions - moved.positions).max() < 0.05
