"""One estimator as seen in a group's frame."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..estimator import Estimator
from ..geometry import Array, quaternion
from ..ids import match_ids
from ..merging import Mismatch, Transform, align
from ..types import Landmark, Odometry
from .groups import Group
from .share import Frame

NEAREST = 8  # anchors; two maps of a large site are bent differently, so they are matched nearby
_RANKS = {"position_only": 1, "tracking": 2, "converged": 2}


class View:
    """With no `group`, the map is the estimator's alone."""

    def __init__(self, estimator: Estimator, group: Group | None = None) -> None:
        self.estimator = estimator
        self.place(group.frame if group else None, None, group)

    @property
    def rank(self) -> int:
        """0 with no position, 1 with no heading, and 2 with both."""
        return _RANKS.get(self.estimator.state, 0)

    def place(self, frame: Frame | None, transform: Transform | None, group: Group | None = None,
              variances: Sequence[float] = (0.0,) * 6) -> None:
        """`variances` are what the transform adds to those of the pose."""
        self.frame, self.group, self.transform = frame, group, transform or Transform()
        self._is_moved, self._added = transform is not None, np.diag(variances)
        self._turn = turn = self.transform.matrix[:3, :3]
        self._attitude = quaternion.from_vector(0.0, 0.0, self.transform.yaw)
        self._shift = (self.transform.target - turn @ self.transform.source).tolist()
        self._covariance: tuple[Array | None, Array] = None, self._added  # before and after

    def lay_on(self, group: Group, marks: Sequence[Landmark]) -> None:
        """By the estimator's `marks` around the vehicle. If they do not fit, nothing changes."""
        ids = match_ids(group.marks, (mark.anchor for mark in marks))
        common = [mark for mark in marks if mark.mapped and mark.anchor in ids]
        if common and (odometry := self.estimator.odometry()):
            ways = np.array([mark.position for mark in common]) - odometry.position
            common = [common[row] for row in (ways**2).sum(1).argsort()]
        for ours in (common[:NEAREST], common):
            theirs = [group.marks[ids[mark.anchor]] for mark in ours]
            with suppress(Mismatch, np.linalg.LinAlgError):
                alignment = align(ours, theirs)
                transform = alignment.transform.rigid()
                # The pose shares the error of the anchors around it, which are now the group's.
                own = _variances(transform.landmarks(ours))
                x, y, z = (_variances(theirs) - own).clip(0)
                # But a vehicle that keeps to a floor knows its height apart from theirs.
                self.place(group.frame, transform, group,
                           [x, y, z + own[2], 0.0, 0.0, alignment.covariance[3, 3]])
                return

    def odometry(self) -> Odometry | None:
        odometry = self.estimator.odometry()
        if odometry is None or not self._is_moved:
            return odometry
        if odometry.pose_covariance is not self._covariance[0]:
            own = odometry.pose_covariance
            self._covariance = own, self.turned(own) + self._added
        (x, y, z), (a, b, c) = quaternion.rotate(self._attitude, odometry.position), self._shift
        return odometry._replace(
            position=(x + a, y + b, z + c), pose_covariance=self._covariance[1],
            orientation=quaternion.multiply(self._attitude, odometry.orientation))

    def turned(self, covariance: Array) -> Array:
        """Of any number of vectors."""
        count = len(covariance) // 3
        blocks = covariance.reshape(count, 3, count, 3).swapaxes(1, 2)
        return (self._turn @ blocks @ self._turn.T).swapaxes(1, 2).reshape(covariance.shape)

    def landmarks(self, joint: bool) -> list[Landmark]:
        """The group's anchors with this vehicle's counts, and those that it alone has."""
        if not self.group:
            marks = self.estimator.landmarks(joint)
            return self._moved(marks) if self._is_moved else marks
        common, marks = dict(self.group.marks), self.estimator.landmarks(joint=False)
        ids = match_ids(common, (mark.anchor for mark in marks))
        for mark in marks:
            if mark.anchor in ids and mark.used + mark.rejected:
                common[ids[mark.anchor]] = _as_heard(common[ids[mark.anchor]], mark)
        # Their shared errors are not the group's, so each keeps only its own covariance.
        others = [replace(mark, joint=None) for mark in marks if mark.anchor not in ids]
        return [*common.values(), *self._moved(others)]

    def _moved(self, marks: Sequence[Landmark]) -> list[Landmark]:
        origin, added = self.frame.origin if self.frame else None, self._added[:3, :3]
        return [replace(mark, origin=origin,
                        covariance=None if mark.covariance is None else mark.covariance + added)
                for mark in self.transform.landmarks(marks)]


def _as_heard(common: Landmark, own: Landmark) -> Landmark:
    return replace(common, used=own.used, rejected=own.rejected, fault=own.fault, reason=own.fault,
                   state="unsettled" if own.fault else "settled", unconfirmed=bool(own.fault))


def _variances(marks: Sequence[Landmark]) -> Array:
    return np.median([mark.covariance.diagonal() for mark in marks
                      if mark.covariance is not None], 0)
