"""Keeps every step, for the best path and map in hindsight."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..geometry import Array, se23, so3
from ..mapping import hindsight
from ..mapping.atlas import Atlas
from ..mapping.chart import chart_of
from ..mapping.fit import Noise
from ..mapping.window import Entry, Window
from ..sensors.model import Model
from ..types import Landmark, Smoothed
from .register import Register


class Smoother:
    def __init__(self) -> None:
        self._stretches: list[list[Entry]] = [[]]  # of unbroken motion data

    def add(self, entry: Entry) -> None:
        self._stretches[-1].append(entry)

    def interrupt(self) -> None:
        self._stretches.append([])

    def solve(self, model: Model, register: Register, landmarks: list[Landmark],
              moved: Mapping[str, int], noise: Noise) -> Smoothed:
        """Ranges to an anchor from before it `moved` are left out, as is its place in the map."""
        windows = [Window(keep_rests=True) for _ in self._stretches]
        for window, entries in zip(windows, self._stretches, strict=True):
            for entry in entries:
                gone = {name for name, stamp in moved.items() if entry.began < stamp}
                window.add(entry._replace(step=entry.step.without(gone)) if gone else entry)
            window.close()
        final = chart_of([replace(m, state="settled") for m in landmarks], model, register.centre)
        final = final._replace(settled=np.array([mark.state == "settled" for mark in landmarks]))
        loaded = register.loaded
        kept = [slot for slot, name in enumerate(loaded.names) if name not in moved]
        loaded = loaded._replace(names=[loaded.names[slot] for slot in kept],
                                 means=loaded.means[kept], joint=loaded.joint[kept])
        with np.errstate(all="ignore"):
            atlas = hindsight.survey(model, [window.keyframes for window in windows], loaded, final,
                                     noise, bool(register.origin))
        stamps, poses = self._between_nodes(model, atlas)
        rotations, _, positions = se23.parts(poses)
        return Smoothed(stamps, positions + rotations @ model.mount.arm + register.centre,
                        so3.to_quaternion(rotations @ model.mount.rotation.T),
                        _updated(landmarks, atlas, register) if atlas.pieces else landmarks)

    def _between_nodes(self, model: Model, atlas: Atlas) -> tuple[list[int], Array]:
        nodes = {
            stamp: (pose, fit.calibration[0]) for piece in atlas.pieces for fit in [piece.carried()]
            for stamp, pose in zip(piece.problem.batch.stamps[:-1].tolist(), fit.poses(),
                                   strict=False)
        }
        # What follows these is in no fit, and would be dead reckoning.
        ends = {int(piece.problem.batch.stamps[-1]) for piece in atlas.pieces} - nodes.keys()
        path: dict[int, Array] = {}
        for step, began, *_ in (entry for entries in self._stretches for entry in entries):
            if began in nodes:
                path[began], calibration = nodes[began]
            if began in path and began not in ends:
                path[step.stamp] = step.increment.advance(path[began], calibration, model.gravity)
        return list(path), np.array(list(path.values())).reshape(-1, 5, 5)


def _updated(landmarks: list[Landmark], atlas: Atlas, register: Register) -> list[Landmark]:
    chart, updated = atlas.chart()[0], []
    slots = {name: slot for slot, name in enumerate(chart.names)}
    for mark in landmarks:
        if (slot := slots.get(mark.anchor)) is not None:
            *position, offset = chart.means[slot]
            mark = replace(mark, position=position + register.centre, offset=offset)
            if mark.state == "settled":
                mark = replace(mark, covariance=chart.covariance[slot], joint=chart.joint[slot])
        updated.append(mark)
    return updated
