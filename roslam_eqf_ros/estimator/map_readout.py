"""The map as users see it: the filter's anchors, and the table's for all the rest."""

from dataclasses import replace

import numpy as np

from ..factors.range import OFFSET
from ..filters.layout import ANCHOR, POSE, Belief
from ..geometry import Array, so3
from ..graph.gaussian import root
from ..integrity import inflation
from ..integrity.gating import Track, Trust
from ..mapping.anchor_map import centred, joint_of
from ..types import Landmark, LandmarkState
from .anchor_table import AnchorTable
from .readout import Readout
from .tracker import Tracker

WHOLE_UP_TO = 128  # anchors; beyond that, the joint covariance has only those in the filter


class MapReadout:
    def __init__(self, table: AnchorTable, readout: Readout) -> None:
        self._table, self._readout = table, readout

    def _inflation(self, tracker: Tracker, track: Track, position: Array) -> Array:
        reach = None if _is_vouched(tracker) else self._readout.reach
        return inflation.of_anchor(track.grade, track.distance, self._table.map_variance(position),
                                   reach)

    def of_filter(self, tracker: Tracker) -> list[Landmark]:
        return self._marks(tracker, tracker.filter.belief())

    def _marks(self, tracker: Tracker, belief: Belief) -> list[Landmark]:
        layout, centre, marks = tracker.model.layout, self._table.centre, []
        common, covariance = layout.rows(OFFSET)[0], belief.covariance
        for slot, (name, track) in enumerate(tracker.tracks.items()):
            mean, first = belief.landmarks[slot], layout.core + ANCHOR * slot
            state: LandmarkState = "settled" if track.grade.settled else "unsettled"
            shell = None
            if track.heard_from is not None and track.grade.spread > track.distance / 2:
                state, shell = "unknown_bearing", (track.heard_from + centre, track.distance)
            place, own = slice(first, first + 3), first + 3
            variance = covariance[own, own] + covariance[common, common]
            variance += 2 * covariance[own, common]
            marks.append(Landmark(
                name, mean[:3] + centre,
                covariance[place, place] + self._inflation(tracker, track, mean[:3]), state,
                offset=float(mean[3] + belief.calibration[common - POSE]),
                offset_sigma=float(np.sqrt(abs(variance))), reason=track.grade.reason, shell=shell,
                fault=track.test.fault() if tracker.trusted else ""))
        return marks

    def landmarks(self, tracker: Tracker, with_joints: bool) -> list[Landmark]:
        table, belief, is_vouched = self._table, tracker.filter.belief(), _is_vouched(tracker)
        joints = self._joints(tracker, belief) if is_vouched and with_joints else {}
        held = {}
        for mark in self._marks(tracker, belief):
            name = mark.anchor
            if kept := table.marks.get(name):
                kept = table.marks[name] = table.published(kept)
            # A lost filter may have bent the map, and one that has just met an old anchor again
            # knows less of it than the table does.
            if kept and kept.mapped and not (is_vouched and mark.state == "settled"):
                held[name] = kept
            else:
                joint = joints.get(name) if joints or not kept else kept.joint
                held[name] = table.published(replace(mark, joint=joint))
        return list((table.marks | held).values())

    def _joints(self, tracker: Tracker, belief: Belief) -> dict[str, Array]:
        """`Landmark.joint`, if the filter holds the whole map. One that was made here defines its
        own frame, so where that lies is no part of its error."""
        layout, table, settled = tracker.model.layout, self._table, tracker.settled()
        if not settled or any(mark.mapped and name not in settled
                              for name, mark in table.marks.items()):
            return {}
        slots = [tracker.slots[name] for name in settled]
        rows = np.append(layout.anchors(slots), layout.rows(OFFSET))
        errors = root(belief.covariance[np.ix_(rows, rows)])
        errors, common = errors[:-1].reshape(len(slots), ANCHOR, -1), errors[-1]
        errors[:, 3] += common
        if not table.referenced:
            errors = centred(belief.landmarks[slots, :3], errors)
        inflations = np.array([track.grade.inflation for track in settled.values()])
        return dict(zip(settled, joint_of(errors, inflations), strict=True))

    def joint_covariance(self, tracker: Tracker) -> tuple[list[str], Array]:
        belief, layout, count = tracker.filter.belief(), tracker.model.layout, len(tracker.tracks)
        rows = np.r_[6:9, :6, layout.anchors(range(count), 3).ravel()]
        matrix = np.eye(len(belief.covariance))[rows]
        matrix[:3, :3] = -so3.skew(belief.pose[:3, :3] @ tracker.model.mount.arm)
        marks = self._table.marks
        others = [mark for name, mark in marks.items() if name not in tracker.tracks]
        if count + len(others) > WHOLE_UP_TO:
            others = []
        covariance = np.pad(matrix @ belief.covariance @ matrix.T, (0, 3 * len(others)))
        covariance[:9, :9] += self._readout.inflation[:9, :9]
        blocks = [self._inflation(tracker, track, mean[:3])
                  for track, mean in zip(tracker.tracks.values(), belief.landmarks, strict=True)]
        index = 9 + np.arange(3 * (count + len(others))).reshape(-1, 3)
        covariance[index[:, :, None], index[:, None]] += np.reshape(
            [*blocks, *(mark.covariance for mark in others)], (-1, 3, 3))
        return [*tracker.tracks, *(mark.anchor for mark in others)], covariance


def _is_vouched(tracker: Tracker) -> bool:
    return tracker.trust in (Trust.FULL, Trust.DRIFTING) and tracker.has_heading
