"""Several maps into one: where each lies, which to believe, and the fused anchors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import median_high, median_low
from typing import NamedTuple

import numpy as np

from ..ids import match_ids
from ..types import Landmark
from .alignment import LEAST_COMMON, Mismatch, fit
from .fusion import fuse
from .gaussian_map import SURVEY_SIGMA, GaussianMap
from .readout import Source, landmarks_of
from .transform import Transform

# Of an anchor and the names of the maps that dispute its place, the one to believe.
Arbiter = Callable[[str, list[str]], str]


class Move(NamedTuple):
    """An anchor that the maps have in two places."""

    distance: float
    believed: str  # the name of a map


class Merged(NamedTuple):
    landmarks: list[Landmark]
    transforms: dict[str, Transform]  # into the result; a scale other than 1 is that map's fault
    refused: dict[str, str]  # maps that are left out, and why
    moved: dict[str, Move]  # by anchor


class _Placed(NamedTuple):
    maps: dict[str, GaussianMap]  # each in its own frame, less the anchors that have since moved
    transforms: dict[str, Transform]
    refused: dict[str, str]
    moved: dict[str, Move]


def merge(maps: Mapping[str, Sequence[Landmark]], survey_sigma: float = SURVEY_SIGMA,
          rescale: bool = True, believe: Arbiter = lambda _, holders: holders[-1]) -> Merged:
    """One map in the frame of the first, from maps by name, the oldest first.

    Each must be tied to the first by common anchors, if only through others. The size is that of
    the surveys among them, or else that of the majority, or else that of the first. Without
    `rescale`, a map of another size than the first is refused.
    """
    maps = _spelt_alike(maps)
    first = next(iter(maps))
    gaussians = {name: GaussianMap.of(marks, survey_sigma) for name, marks in maps.items()}
    placed = _place(gaussians, first, rescale, believe)
    if len(placed.maps) == 1:
        return Merged(list(maps[first]), placed.transforms, placed.refused, {})
    if (standard := _of_right_size(maps, placed.transforms)) != first:
        again = _place(gaussians, standard, rescale, believe)
        placed = again if first in again.maps else placed
    back = placed.transforms[first].rigid().inverse()
    transforms = {name: placed.transforms[name].then(back) for name in maps if name in placed.maps}
    parts = {name: placed.maps[name].moved(transform) for name, transform in transforms.items()}
    # If most of the first map's anchors have moved, the next one holds the frame in its place.
    names = sorted((name for name, part in parts.items() if part.names),
                   key=lambda name: len(parts[name].names) < LEAST_COMMON)
    fused = fuse([parts[name] for name in names],
                 [place for place, name in enumerate(names) if transforms[name].scale != 1])
    sources = [Source(maps[name], parts[name], transforms[name]) for name in transforms]
    return Merged(landmarks_of(fused, sources, survey_sigma), transforms, placed.refused,
                  placed.moved)


def _spelt_alike(maps: Mapping[str, Sequence[Landmark]]) -> dict[str, list[Landmark]]:
    known: dict[str, None] = {}
    renamed = {}
    for name, marks in maps.items():
        strangers = any(mark.anchor not in known for mark in marks)
        ids = match_ids(known, (mark.anchor for mark in marks)) if strangers else {}
        renamed[name] = [mark if ids.get(mark.anchor, mark.anchor) == mark.anchor
                         else replace(mark, anchor=ids[mark.anchor]) for mark in marks]
        known |= dict.fromkeys(mark.anchor for mark in renamed[name])
    return renamed


def _place(maps: Mapping[str, GaussianMap], seed: str, rescale: bool, believe: Arbiter) -> _Placed:
    """Lays each map on all those before it, the one with most anchors in common first."""
    placed, site = _Placed({seed: maps[seed]}, {seed: Transform()}, {}, {}), maps[seed]
    while waiting := [name for name in maps if name not in placed.maps | placed.refused]:
        known = set(site.names)
        name = max(waiting, key=lambda name: len(known.intersection(maps[name].names)))
        try:
            alignment = fit(maps[name], site)
            if not rescale:
                alignment.require_same_size()
        except Mismatch as mismatch:
            placed.refused[name] = str(mismatch)
            continue
        placed.refused.clear()  # this one may be the link that they lacked
        placed.maps[name], placed.transforms[name] = maps[name], alignment.transform
        ours, theirs = set[str](), set[str]()  # the anchors that each side gives up
        for anchor, way in zip(alignment.moved, alignment.differences[~alignment.agree],
                               strict=True):
            holders = [one for one in maps if one in placed.maps
                       and anchor in placed.maps[one].names]
            believed = believe(anchor, holders)
            (theirs if believed == name else ours).add(anchor)
            placed.moved[anchor] = Move(float(np.linalg.norm(way)), believed)
        for one, held in placed.maps.items():
            placed.maps[one] = held.without(ours if one == name else theirs)
        if len(placed.maps) < len(maps):
            site = fuse([site.without(theirs), placed.maps[name].moved(alignment.transform)],
                        [1] if alignment.transform.scale != 1 else [])
    return placed


def _of_right_size(maps: Mapping[str, Sequence[Landmark]],
                   transforms: Mapping[str, Transform]) -> str:
    surveys = [name for name in transforms if all(mark.covariance is None for mark in maps[name])]
    voters = surveys or list(transforms)
    scales = [transforms[name].scale for name in voters]
    middle = median_low(scales), median_high(scales)
    return next(name for name in voters if transforms[name].scale in middle)
