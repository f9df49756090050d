"""The best path and map in hindsight: the search's own fit, over all the data."""

import math
from dataclasses import replace

import numpy as np

from ..filters.base import CORE
from ..geometry import Array, se23, so3
from ..parameters import Config
from ..types import Landmark, Smoothed
from . import priors
from .priors import KnownMap
from .readout import Mount
from .search.run import Request, Seed, search
from .search.window import Keyframe, Window, stack
from .steps import Step

MAX_KEYFRAMES = 600  # in one fit, which holds the IMU's biases constant


class Smoother:
    def __init__(self) -> None:
        self._stretches = [Window()]  # of unbroken IMU data
        self._steps: list[tuple[int, Step]] = []  # with the stamp at which each began

    def add(self, step: Step, began: int, pose: Array) -> None:
        self._stretches[-1].add(step, began, pose)
        self._steps.append((began, step))

    def interrupt(self) -> None:
        self._stretches.append(Window())

    def solve(self, config: Config, loaded: KnownMap, landmarks: list[Landmark]) -> Smoothed:
        """The filter's last map already rests on all the data, so each piece of the path is
        located in it. A recording of one piece is then fitted afresh, map and all."""
        pieces: list[list[Keyframe]] = []
        for frames in (stretch.keyframes for stretch in self._stretches if stretch.keyframes):
            size = math.ceil(len(frames) / math.ceil(len(frames) / MAX_KEYFRAMES))
            pieces += [frames[start : start + size] for start in range(0, len(frames), size)]
        tight = [replace(mark, covariance=None) for mark in landmarks]
        known, seeds = priors.map_from_landmarks(tight, config), []
        for batch in map(stack, pieces):
            heard = set(batch.anchors)
            anchors = [mark.anchor for mark in landmarks if mark.anchor in heard]
            seed = search(Request(batch, anchors, known, config))
            if seed and len(pieces) == 1:
                start = seed.fit.poses()[0]
                seed = search(Request(batch._replace(start=start), anchors, loaded, config, seed))
                landmarks = _updated(landmarks, seed) if seed else landmarks
            seeds += [seed] if seed else []
        stamps, poses = self._between_nodes(seeds, config)
        rotations, _, positions = se23.parts(poses)
        mount = Mount(config)
        orientations = so3.to_quaternion(rotations @ mount.rotation.T)
        return Smoothed(stamps, positions + rotations @ mount.arm, orientations, landmarks)

    def _between_nodes(self, seeds: list[Seed], config: Config) -> tuple[list[int], Array]:
        nodes = {
            stamp: (pose, seed.fit.calibration) for seed in seeds
            for stamp, pose in zip(seed.stamps.tolist(), seed.fit.poses(), strict=True)
        }
        gravity, path = np.array([0.0, 0.0, -config["gravity"]]), {}
        for began, step in self._steps:
            if began in nodes:
                path[began], calibration = nodes[began]
            if began in path:
                path[step.stamp] = step.increment.advance(path[began], calibration, gravity)
        return list(path), np.array(list(path.values())).reshape(-1, 5, 5)


def _updated(landmarks: list[Landmark], seed: Seed) -> list[Landmark]:
    slots = {name: slot for slot, name in enumerate(seed.anchors)}
    updated = []
    for mark in landmarks:
        if (slot := slots.get(mark.anchor)) is not None:
            *position, offset = seed.belief.landmarks[slot]
            mark = replace(mark, position=np.array(position), offset=offset)
            if mark.state == "settled":
                rows = slice(CORE + 4 * slot, CORE + 4 * slot + 3)
                mark = replace(mark, covariance=seed.belief.covariance[rows, rows])
        updated.append(mark)
    return updated
