"""Turns the map that a vehicle has made into its share, whenever that has news."""

import math
from collections.abc import Mapping, Sequence
from statistics import median

from ..types import Landmark, Vector
from .groups import Group
from .share import FIXED, FREE, LOADED, Claim, Frame, Share, deviation, is_news, key_of

NEWS = 0.25  # of a deviation; a smaller change is not worth sending
ELSEWHERE = 3.0  # deviations


class Contribution:
    def __init__(self, vehicle: str, key: int, known_map: Sequence[Landmark]) -> None:
        self._vehicle, self._key = vehicle, key
        self._loaded = {mark.anchor: mark.position.tolist() for mark in known_map if mark.mapped}
        self.frame: Frame | None = None  # the estimator's own, once it has a map
        self._claims: dict[str, Claim] = {}  # also of anchors that are not settled just now
        self._marks: dict[str, Landmark] = {}
        self._shared: Share | None = None
        self._born = self._began = 0.0  # the dates of the first share, and of `frame`

    def has_left_frame(self, marks: Sequence[Landmark]) -> bool:
        """The map is gone, or has moved as a whole, as it does onto the earth."""
        if self._loaded or not self._marks:
            return False
        moves = [_deviations(self._marks[mark.anchor], mark) for mark in marks
                 if mark.mapped and mark.anchor in self._marks]
        return not moves or median(moves) > ELSEWHERE

    def forget(self) -> None:
        self.frame, self._claims, self._marks = None, {}, {}

    def home(self, groups: Sequence[Group]) -> Group | None:
        """The group of the share, unless that was of an earlier frame."""
        return next((group for group in groups if self.frame and self._key in group.shares
                     and group.shares[self._key].version >= self._began), None)

    def follow(self, marks: Sequence[Landmark], date: float, has_fixes: bool,
               origin: Vector | None) -> None:
        """`has_fixes` says that GNSS or a pose input gives the estimator its frame."""
        self._marks = {mark.anchor: mark for mark in marks if mark.mapped}
        for name, mark in self._marks.items():
            self._claims[name] = self._claim(mark, date)
        kind = LOADED if self._loaded else FIXED if has_fixes else FREE
        if self._marks and not (self.frame and self.frame.kind == kind):
            self._born, self._began = self._born or date, date
            self.frame = (Frame(kind, 0.0, key_of(self._loaded, origin), origin) if self._loaded
                          else Frame(kind, date, self._key, origin))

    def _claim(self, mark: Landmark, date: float) -> Claim:
        old = self._claims.get(mark.anchor)
        if old is None and mark.anchor in self._loaded:
            return Claim(mark, 0.0, 0.0)
        if old is None or _deviations(old.mark, mark) > ELSEWHERE:
            return Claim(mark, date, date, has_moved=old is not None)
        is_confirmed = mark.state == "settled" and mark.used > old.mark.used
        return old._replace(mark=mark, until=date if is_confirmed else old.until)

    def share(self, date: float, home: Group | None, is_last: bool) -> Share | None:
        """None if the fleet has all that is worth telling. An empty one withdraws the last."""
        old = self._shared
        claims = {name: self._claims[name] for name in self._marks}
        if self.frame is None:
            if not (old and old.claims):
                return None
            self._shared = old._replace(version=date, claims={})
            return self._shared
        frame, placement = self.frame, None
        if home and home.frame != frame:
            frame, placement = home.frame, home.placements[self._key]
        if old and not is_last and old.frame == frame and not (
                _differ(old.claims, claims) or home and self._objects(old, home)):
            return None
        self._shared = Share(self._key, self._vehicle, self._born, date, frame, placement, claims)
        return self._shared

    def _objects(self, shared: Share, home: Group) -> bool:
        """Another says that an anchor has moved, and ranges have since found it where it was."""
        for name, believed in home.overruled.items():
            rival, ours = home.shares[believed].claims.get(name), shared.claims.get(name)
            if rival and ours and ours.until < rival.since <= self._claims[name].until:
                return True
        return False


def _differ(old: Mapping[str, Claim], new: Mapping[str, Claim]) -> bool:
    before, after = ({name: claim.mark for name, claim in one.items()} for one in (old, new))
    return len(before) != len(after) or is_news(before, after, NEWS)


def _deviations(old: Landmark, new: Landmark) -> float:
    spread = math.hypot(deviation(old), deviation(new), 1e-3)
    return math.dist(old.position, new.position) / spread
