"""Puts a map into a frame of the user's choice."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..graph.gauge import frame_moves
from ..graph.gaussian import root
from ..ids import list_ids, match_ids
from ..types import Landmark
from .alignment import MAX_HEADING_SIGMA, Alignment, Mismatch
from .gaussian_map import SURVEY_SIGMA, GaussianMap, outer
from .transform import Transform


def by_anchors(marks: Sequence[Landmark], origin: str, x_axis: str | None = None,
               height: float | None = None, survey_sigma: float = SURVEY_SIGMA) -> Transform:
    """Puts one anchor at x = y = 0 and that height, and turns another onto the x axis."""
    settled = GaussianMap.of(marks, survey_sigma)

    def row(name: str) -> int:
        if not (known := match_ids(settled.names, [name])):
            raise Mismatch(f"{name!r} is none of its settled anchors ({list_ids(settled.names)})")
        return settled.names.index(known[name])

    source, yaw = settled.points[row(origin)], 0.0
    if x_axis is not None:
        rows = [row(origin), row(x_axis)]
        x, y, _ = settled.points[rows[1]] - source
        sigma = math.sqrt(settled.own[rows, :2, :2].trace(0, 1, 2).sum() / 2)
        if sigma > MAX_HEADING_SIGMA * math.hypot(x, y):
            raise Mismatch(f"{origin!r} and {x_axis!r} are {math.hypot(x, y):.2f} m apart as seen "
                           "from above, which is too close to give a heading")
        yaw = -math.atan2(y, x)
    return Transform(yaw, source, np.array([0.0, 0.0, source[2] if height is None else height]))


def into_frame_of(marks: Sequence[Landmark], reference: Sequence[Landmark],
                  alignment: Alignment) -> list[Landmark]:
    """At its own size, and tied to the earth as the reference is."""
    marks = alignment.transform.rigid().landmarks(marks)
    origin = next((mark.origin for mark in reference if mark.origin), None)
    north = next((mark.north for mark in (*reference, *marks) if mark.north is not None), None)
    if origin:  # fixes will be fused against it, so the error of the fit is the map's own
        arms = np.array([mark.position for mark in marks]) - alignment.transform.target
        errors = frame_moves(arms) @ root(alignment.covariance)
        marks = [replace(
            mark,
            covariance=None if mark.covariance is None else mark.covariance + outer(error),
            joint=None if mark.joint is None
            else np.hstack([mark.joint, np.vstack([error, np.zeros(4)])]),
        ) for mark, error in zip(marks, errors, strict=True)]
    return [replace(mark, origin=origin, north=north) for mark in marks]
