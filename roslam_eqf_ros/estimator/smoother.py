"""Keeps every step, for the best path and map in hindsight."""

from dataclasses import replace

import numpy as np

from ..factors.model import Model
from ..geometry import Array, se23, so3
from ..graph.fit import Noise
from ..graph.keyframes import Entry, Keyframes
from ..mapping import smoothing
from ..mapping.anchor_map import anchor_map_of
from ..mapping.global_map import GlobalMap
from ..types import Landmark, Smoothed
from .anchor_table import AnchorTable


class Smoother:
    def __init__(self) -> None:
        self._stretches: list[list[Entry]] = [[]]  # of unbroken motion data

    def add(self, entry: Entry) -> None:
        self._stretches[-1].append(entry)

    def interrupt(self) -> None:
        self._stretches.append([])

    def solve(self, model: Model, table: AnchorTable, landmarks: list[Landmark],
              noise: Noise) -> Smoothed:
        """Ranges to an anchor from before it moved are left out, as is its place in the map."""
        moved = {name: status.moved_at for name, status in table.status.items()
                 if status.moved_at is not None}
        windows = [Keyframes(keep_rests=True) for _ in self._stretches]
        for window, entries in zip(windows, self._stretches, strict=True):
            for entry in entries:
                gone = {name for name, stamp in moved.items() if entry.began < stamp}
                window.add(entry._replace(step=entry.step.without(gone)) if gone else entry)
            window.close()
        everything = [replace(mark, state="settled") for mark in landmarks]
        final = anchor_map_of(everything, model, table.centre)
        final = final._replace(settled=np.array([mark.state == "settled" for mark in landmarks]))
        loaded = table.loaded
        kept = [slot for slot, name in enumerate(loaded.names) if name not in moved]
        loaded = loaded._replace(names=[loaded.names[slot] for slot in kept],
                                 means=loaded.means[kept], joint=loaded.joint[kept])
        with np.errstate(all="ignore"):
            smoothed = smoothing.smooth(model, [window.closed for window in windows], loaded,
                                        final, noise, bool(table.origin))
        stamps, poses = self._between_nodes(model, smoothed)
        rotations, _, positions = se23.parts(poses)
        return Smoothed(stamps, positions + rotations @ model.mount.arm + table.centre,
                        so3.to_quaternion(rotations @ model.mount.rotation.T),
                        _updated(landmarks, smoothed, table) if smoothed.submaps else landmarks)

    def _between_nodes(self, model: Model, smoothed: GlobalMap) -> tuple[list[int], Array]:
        nodes: dict[int, tuple[Array, Array]] = {}
        for submap in smoothed.submaps:
            fit, stamps = submap.carried(), submap.problem.batch.stamps[:-1].tolist()
            nodes |= {stamp: (pose, fit.calibration[0])
                      for stamp, pose in zip(stamps, fit.poses(), strict=False)}
        # What follows these is in no fit, and would be dead reckoning.
        ends = {int(submap.problem.batch.stamps[-1]) for submap in smoothed.submaps} - nodes.keys()
        path: dict[int, Array] = {}
        for step, began, *_ in (entry for entries in self._stretches for entry in entries):
            if began in nodes:
                path[began], calibration = nodes[began]
            if began in path and began not in ends:
                path[step.stamp] = step.preintegration.advance(path[began], calibration,
                                                               model.gravity)
        return list(path), np.array(list(path.values())).reshape(-1, 5, 5)


def _updated(landmarks: list[Landmark], smoothed: GlobalMap, table: AnchorTable) -> list[Landmark]:
    anchor_map, updated = smoothed.export()[0], []
    slots = {name: slot for slot, name in enumerate(anchor_map.names)}
    for mark in landmarks:
        if (slot := slots.get(mark.anchor)) is not None:
            *position, offset = anchor_map.means[slot]
            mark = replace(mark, position=position + table.centre, offset=offset)
            if mark.state == "settled":
                mark = replace(mark, covariance=anchor_map.covariance[slot],
                               joint=anchor_map.joint[slot])
        updated.append(mark)
    return updated
