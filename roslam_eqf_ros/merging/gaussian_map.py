"""A map's settled anchors as one Gaussian over their x, y, z and range offsets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import Array
from ..graph.gauge import frame_moves
from ..graph.gaussian import root
from ..parameters import PARAMETERS
from ..types import Landmark
from .transform import Transform

SURVEY_SIGMA: float = PARAMETERS["map.survey_sigma"].default
UNKNOWN_OFFSET = 1.0  # m; more than any radio adds
_FLOOR = 1e-3**2 * np.eye(4)  # m²; a file may hold zeros
FREE_FRAME = np.array([100.0, 100.0, 100.0, 1.0])  # m and rad; as good as no prior


class GaussianMap(NamedTuple):
    names: list[str]
    means: Array  # (n, 4)
    own: Array  # (n, 4, 4): the covariance of the errors that each anchor has alone
    shared: Array  # (n, 4, k): the others are this times unit noise

    @classmethod
    def of(cls, marks: Sequence[Landmark], survey_sigma: float = SURVEY_SIGMA) -> "GaussianMap":
        marks = [mark for mark in marks if mark.mapped]
        width = max((mark.joint.shape[1] for mark in marks if mark.joint is not None), default=4)
        means, own = np.zeros((len(marks), 4)), np.zeros((len(marks), 4, 4))
        joint = np.zeros((len(marks), 4, width))
        for row, mark in enumerate(marks):
            means[row, :3], means[row, 3] = mark.position, mark.offset
            if mark.joint is not None:
                joint[row, :, : mark.joint.shape[1]] = mark.joint
            else:
                own[row, :3, :3] = stated_covariance(mark, survey_sigma)
                sigma = UNKNOWN_OFFSET if mark.offset_sigma is None else mark.offset_sigma
                own[row, 3, 3] = sigma**2
        if own.any():  # a spreadsheet's rounding can leave a covariance indefinite
            own = outer(root(own))
        own += outer(joint[..., :4]) + _FLOOR
        return cls([mark.anchor for mark in marks], means, own, joint[..., 4:])

    @property
    def points(self) -> Array:
        return self.means[:, :3]

    def marginals(self) -> Array:
        return self.own + outer(self.shared)

    def rows(self, names: Sequence[str]) -> Array:
        index = {name: row for row, name in enumerate(self.names)}
        return np.array([index[name] for name in names], int)

    def only(self, names: Sequence[str]) -> "GaussianMap":
        rows = self.rows(names)
        return GaussianMap(list(names), self.means[rows], self.own[rows], self.shared[rows])

    def without(self, names: set[str]) -> "GaussianMap":
        return self.only([name for name in self.names if name not in names]) if names else self

    def moved(self, transform: Transform) -> "GaussianMap":
        matrix = transform.matrix
        means = np.column_stack([transform.points(self.points), transform.scale * self.means[:, 3]])
        return GaussianMap(self.names, means, matrix @ self.own @ matrix.T, matrix @ self.shared)

    def distance(self, one: int, other: int) -> tuple[float, float]:
        """Between two anchors, and its deviation."""
        way = self.points[one] - self.points[other]
        length = float(np.linalg.norm(way))
        along = way / (length or 1.0)
        own = along @ (self.own[one] + self.own[other])[:3, :3] @ along
        shared = along @ (self.shared[one] - self.shared[other])[:3]
        return length, float(np.sqrt(own + shared @ shared))


def stated_covariance(mark: Landmark, survey_sigma: float) -> Array:
    return survey_sigma**2 * np.eye(3) if mark.covariance is None else mark.covariance


def outer(columns: Array) -> Array:
    return columns @ columns.swapaxes(-1, -2)


def free_moves(arms: Array, scaled: bool) -> Array:
    """As shared errors (n, 3, 5): an unknown shift and turn, and a scale that may be unknown."""
    return np.concatenate([frame_moves(arms) * FREE_FRAME, scaled * arms[..., None]], 2)
