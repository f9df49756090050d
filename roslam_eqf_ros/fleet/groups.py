"""Sorts shares into groups that agree, and fuses each. The same shares give the same result."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..merging import Mismatch, Transform, Unlinked, align, merge
from ..types import Landmark
from .share import Frame, Share, deviation


class Group(NamedTuple):
    """A site, or a part of one that is not linked to the rest yet."""

    frame: Frame
    shares: dict[int, Share]
    marks: dict[str, Landmark]  # the common map
    placements: dict[int, Transform]  # of each share in it
    overruled: dict[str, int]  # anchors that are in two places, and the share that is believed

    @property
    def vehicles(self) -> list[str]:
        return sorted({share.vehicle for share in self.shares.values()})


def groups_of(shares: Iterable[Share]) -> list[Group]:
    """The one with the most vehicles comes first."""
    waiting = sorted((share for share in shares if share.claims), key=lambda share: (
        share.frame[:3], share.placement is not None, share.born, share.key))
    groups = []
    while waiting:
        try:
            groups.append(_around_first(waiting))
        except np.linalg.LinAlgError:
            groups.append(_around_first(waiting[:1]))
        waiting = [share for share in waiting if share.key not in groups[-1].shares]
    return sorted(groups, key=lambda group: (-len(group.vehicles), -len(group.marks)))


def _around_first(shares: Sequence[Share]) -> Group:
    first, by_name = shares[0], {str(share.key): share for share in shares}
    # Each vehicle's pose has its own map's size, so to rescale one would hide its fault.
    merged = merge({name: share.marks for name, share in by_name.items()}, rescale=False,
                   believe=partial(_believed, by_name))
    placement = first.placement or Transform()
    marks = placement.landmarks(merged.landmarks)
    return Group(
        first.frame, {int(name): by_name[name] for name in merged.transforms},
        {mark.anchor: replace(mark, origin=first.frame.origin) for mark in marks},
        {int(name): transform.then(placement) for name, transform in merged.transforms.items()},
        {anchor: int(move.believed) for anchor, move in merged.moved.items()})


def _believed(shares: Mapping[str, Share], anchor: str, holders: list[str]) -> str:
    """A claim that ended before another began is of a place that the anchor has left. Of claims
    that overlap in time, one that saw it move is taken, since ranges from some places fit both.
    Otherwise one is just wrong, so the surest is."""
    claims = {name: shares[name].claims[anchor] for name in holders
              if anchor in shares[name].claims}
    if not claims:
        return holders[-1]
    latest = max(claim.since for claim in claims.values())
    return min(claims, key=lambda name: (
        claims[name].until < latest, not claims[name].has_moved, deviation(claims[name].mark)))


def objection(ours: Group, theirs: Group) -> str:
    """How their map contradicts ours, if it does."""
    try:
        align(list(theirs.marks.values()), list(ours.marks.values())).require_same_size()
    except Unlinked:
        return ""
    except (Mismatch, np.linalg.LinAlgError) as error:
        return str(error)
    return ""
