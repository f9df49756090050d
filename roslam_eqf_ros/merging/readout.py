"""A fused map as landmarks, with all else that its sources said of each anchor."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..graph.gaussian import root
from ..types import Landmark
from .gaussian_map import GaussianMap, outer, stated_covariance
from .transform import Transform


class Source(NamedTuple):
    marks: Sequence[Landmark]  # in its own frame
    part: GaussianMap  # what was fused of it
    transform: Transform


def landmarks_of(fused: GaussianMap, sources: Sequence[Source],
                 survey_sigma: float) -> list[Landmark]:
    norths = (source.transform.direction(mark.north) for source in sources
              for mark in source.marks[:1])
    north = next((angle for angle in norths if angle is not None), None)
    origin = next((mark.origin for mark in sources[0].marks if mark.origin), None)
    marks = [*_settled(fused, sources, survey_sigma), *_unsettled(set(fused.names), sources)]
    return [replace(mark, origin=origin, north=north) for mark in marks]


def _settled(fused: GaussianMap, sources: Sequence[Source], survey_sigma: float) -> list[Landmark]:
    """Each states the accuracy of the map that knew it best, widened by what joining has added."""
    count = len(fused.names)
    stated, before = np.full((count, 3, 3), np.inf), np.zeros((count, 3, 3))
    offset_sigmas = np.full(count, np.inf)
    for marks, part, transform in sources:
        by_id, rows = {mark.anchor: mark for mark in marks}, fused.rows(part.names)
        held, turn = [by_id[name] for name in part.names], transform.matrix[:3, :3]
        covariance = np.array([stated_covariance(mark, survey_sigma) for mark in held])
        covariance = turn @ covariance.reshape(-1, 3, 3) @ turn.T
        better = covariance.trace(0, 1, 2) < stated[rows].trace(0, 1, 2)
        stated[rows[better]] = covariance[better]
        before[rows[better]] = part.marginals()[better, :3, :3]
        offset_sigmas[rows] = np.minimum(offset_sigmas[rows], [
            math.inf if mark.offset_sigma is None else mark.offset_sigma for mark in held])
    after = fused.marginals()
    stated += outer(root(after[:, :3, :3] - before))  # the root drops what has shrunk
    offset_sigmas = np.maximum(offset_sigmas, np.sqrt(after[:, 3, 3]))
    joints = np.concatenate([root(fused.own), fused.shared], 2)
    # A joint cannot say that an offset is unknown, so a bare survey's anchor gets none.
    return [Landmark(name, mean[:3], covariance) if math.isinf(sigma)
            else Landmark(name, mean[:3], covariance, offset=float(mean[3]),
                          offset_sigma=float(sigma), joint=joint)
            for name, mean, covariance, sigma, joint
            in zip(fused.names, fused.means, stated, offset_sigmas, joints, strict=True)]


def _unsettled(settled: set[str], sources: Sequence[Source]) -> list[Landmark]:
    """These may lie in any of several basins, so no mean is taken: the narrowest guess stays."""
    guesses = [replace(guess, joint=None) for marks, _, transform in sources
               for guess in transform.landmarks([m for m in marks if m.anchor not in settled])]
    guesses.sort(key=lambda mark: -math.inf if mark.covariance is None
                 else -mark.covariance.trace())
    return list({mark.anchor: mark for mark in guesses}.values())
