"""The map as users see it: the filter's anchors, and the register's for all the rest."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..filters.layout import ANCHOR, POSE, Belief
from ..geometry import Array, so3
from ..mapping.chart import centred, joint_of
from ..mapping.gaussian import root
from ..types import Landmark, LandmarkState
from .monitor import Anchor
from .readout import Readout
from .register import Register
from .tracker import Hold, Tracker

WHOLE_UP_TO = 128  # anchors; beyond that, the joint covariance has only those in the filter


class MapReadout:
    def __init__(self, register: Register, readout: Readout) -> None:
        self._register, self._readout = register, readout
        self.used: Counter[str] = Counter()
        self.rejected: Counter[str] = Counter()

    def _doubt(self, tracker: Tracker, anchor: Anchor, position: Array) -> Array:
        """What the filter's own covariance does not show."""
        grade, anywhere = (
            anchor.grade,
            4 / 3 * anchor.distance**2,
        )  # on a sphere, from a point of it
        slack = self._register.slack(position) * so3.IDENTITY
        if grade.settled:
            return grade.doubt + slack
        if tracker.hold in (Hold.NONE, Hold.SLIPPED):
            return (anywhere + self._readout.reach_variance) * so3.IDENTITY
        return min(anywhere, grade.spread**2) * so3.IDENTITY + grade.doubt + slack

    def of_filter(self, tracker: Tracker) -> list[Landmark]:
        return self._marks(tracker, tracker.filter.belief())

    def _marks(self, tracker: Tracker, belief: Belief) -> list[Landmark]:
        layout, centre, marks = tracker.model.layout, self._register.centre, []
        common = layout.rows("range_offset")[0]
        for (name, anchor), mean, rows in zip(
            tracker.anchors.items(),
            belief.landmarks,
            layout.anchors(range(len(tracker.anchors))),
            strict=True,
        ):
            state: LandmarkState = "settled" if anchor.grade.settled else "unsettled"
            shell = None
            if anchor.heard_from is not None and anchor.grade.spread > anchor.distance / 2:
                state, shell = "unknown_bearing", (anchor.heard_from + centre, anchor.distance)
            own = belief.covariance[rows[0] : rows[3], rows[0] : rows[3]]
            offset = belief.covariance[np.ix_([rows[3], common], [rows[3], common])].sum()
            marks.append(Landmark(
                name, mean[:3] + centre, own + self._doubt(tracker, anchor, mean[:3]), state,
                float(mean[3] + belief.calibration[common - POSE]), float(np.sqrt(abs(offset))),
                anchor.grade.reason, shell, fault=anchor.fault() if tracker.trusted else ""))
        return marks

    def landmarks(self, tracker: Tracker, with_joints: bool) -> list[Landmark]:
        register, belief = self._register, tracker.filter.belief()
        marks, vouched = dict(register.marks), tracker.hold in (Hold.FIRM, Hold.LOOSE)
        joints = self._joints(tracker, belief) if vouched and with_joints else {}
        for mark in self._marks(tracker, belief):
            name, kept = mark.anchor, marks.get(mark.anchor)
            # A lost filter may have bent the map, and one that has just met an old anchor again
            # knows less of it than the register does.
            if kept and kept.mapped and not (
                    vouched and mark.state == "settled"):
                mark = kept
            else:
                joint = joints.get(name) if joints or not kept else kept.joint
                mark = register.finished(replace(mark, joint=joint))
            marks[name] = replace(mark, used=self.used[name], rejected=self.rejected[name])
            if kept and kept.used != self.used[name]:
                register.marks[name] = replace(
                    kept, used=self.used[name], rejected=self.rejected[name]
                )
        return list(marks.values())

    def _joints(self, tracker: Tracker, belief: Belief) -> dict[str, Array]:
        """`Landmark.joint`, if the filter holds the whole map. One that was made here defines its
        own frame, so where that lies is no part of its error."""
        layout, register = tracker.model.layout, self._register
        settled = {name: anchor for name, anchor in tracker.anchors.items() if anchor.grade.settled}
        if not settled or any(mark.mapped and name not in settled
                              for name, mark in register.marks.items()):
            return {}
        slots = [tracker.slots[name] for name in settled]
        rows = np.append(layout.anchors(slots), layout.rows("range_offset"))
        errors = root(belief.covariance[np.ix_(rows, rows)])
        errors, common = errors[:-1].reshape(len(slots), ANCHOR, -1), errors[-1]
        errors[:, 3] += common
        if not (register.loaded.names or register.origin):
            errors = centred(belief.landmarks[slots, :3], errors)
        doubts = np.array([anchor.grade.doubt for anchor in settled.values()])
        return dict(zip(settled, joint_of(errors, doubts), strict=True))

    def joint_covariance(self, tracker: Tracker) -> tuple[list[str], Array]:
        belief, layout, count = tracker.filter.belief(), tracker.model.layout, len(tracker.anchors)
        rows = np.r_[6:9, :6, layout.anchors(range(count), 3).ravel()]
        matrix = np.eye(len(belief.covariance))[rows]
        matrix[:3, :3] = -so3.skew(belief.pose[:3, :3] @ tracker.model.mount.arm)
        marks = self._register.marks
        others = [mark for name, mark in marks.items() if name not in tracker.anchors]
        if count + len(others) > WHOLE_UP_TO:
            others = []
        covariance = np.pad(matrix @ belief.covariance @ matrix.T, (0, 3 * len(others)))
        covariance[:9, :9] += self._readout.doubt[:9, :9]
        blocks = [self._doubt(tracker, anchor, mean[:3])
                  for anchor, mean in zip(tracker.anchors.values(), belief.landmarks, strict=True)]
        index = 9 + np.arange(3 * (count + len(others))).reshape(-1, 3)
        covariance[index[:, :, None], index[:, None]] += np.reshape(
            [*blocks, *(mark.covariance for mark in others)], (-1, 3, 3))
        return [*tracker.anchors, *(mark.anchor for mark in others)], covariance
