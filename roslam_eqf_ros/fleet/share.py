"""What vehicles tell each other. Dates are in seconds, on the clock that `Ledger` keeps."""

import hashlib
import math
from collections.abc import Mapping
from typing import NamedTuple

from ..merging import Transform
from ..types import Landmark, Vector

LOADED, FIXED, FREE = range(3)  # where a frame is from: a map, GNSS or a pose input, or nowhere


class Frame(NamedTuple):
    """Of two that meet, the lesser wins."""

    kind: int
    founded: float
    key: int
    origin: Vector | None = None


class Claim(NamedTuple):
    """That an anchor was in one place over some time."""

    mark: Landmark
    since: float
    until: float
    has_moved: bool = False  # this vehicle had it elsewhere before


class Share(NamedTuple):
    """One run of one vehicle: its settled anchors, in its estimator's own frame."""

    key: int
    vehicle: str
    born: float
    version: float  # its date; a later one replaces it whole
    frame: Frame
    placement: Transform | None  # into `frame`; None if that is the estimator's own
    claims: Mapping[str, Claim]

    @property
    def marks(self) -> list[Landmark]:
        return [claim.mark for claim in self.claims.values()]


class Beacon(NamedTuple):
    """What its sender holds, so that the others can send what it lacks."""

    versions: Mapping[int, float]  # by the key of each share


def key_of(*parts: object) -> int:
    return int.from_bytes(hashlib.blake2s(repr(parts).encode(), digest_size=6).digest(), "little")


def deviation(mark: Landmark) -> float:
    return 0.0 if mark.covariance is None else math.sqrt(max(mark.covariance.trace(), 0))


def is_news(old: Mapping[str, Landmark], new: Mapping[str, Landmark], part: float) -> bool:
    """An anchor is new, or its place or its deviation has changed by that `part` of the latter."""
    for name, mark in new.items():
        if (before := old.get(name)) is None:
            return True
        shift = math.dist(before.position, mark.position)
        if max(shift, abs(deviation(before) - deviation(mark))) > part * deviation(before):
            return True
    return False
