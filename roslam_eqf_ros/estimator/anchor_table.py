"""What is known of every anchor, whether or not the filter holds it just now."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..factors.model import Model
from ..filters.step import POINT, VALUES
from ..geometry import Array, so3
from ..mapping.anchor_map import AnchorMap, anchor_map_of
from ..types import Landmark, Vector
from .steps import Measurement

LEFT_BEHIND = "it was heard from too few places: pass it on another side"
UNHEARD = "it is in the loaded map, but no range has confirmed that yet"
NEAREST = 4  # anchors whose part of the map's error a point shares


@dataclass
class AnchorStatus:
    """What outlasts any one filter."""

    used: int = 0  # ranges
    rejected: int = 0
    agreed: int = 0  # those that a trusted pose has accepted
    # As loaded. Ranges repeat their errors, so hearing it again does not make it surer than that.
    least_covariance: Array | None = None
    least_variance: float = 0.0  # on each axis, without the error of the map's frame
    unconfirmed: bool = False  # it is loaded, and no range has agreed yet
    reported_faulty: bool = False  # the filter leaves it out, and has said so
    shared_id: bool = False  # two anchors answer to it
    moved_at: int | None = None  # the stamp before which it was elsewhere


class AnchorTable:
    """Positions here are as published. Inside the estimator they count from `centre`, since a
    survey may be in UTM, whose large numbers would cost the filter its precision."""

    def __init__(self, model: Model, known_map: Sequence[Landmark], origin: Vector | None,
                 origin_of_fixes: Callable[[], Vector | None]) -> None:
        self._model, self.origin, self._origin_of_fixes = model, origin, origin_of_fixes
        known = [mark for mark in known_map if mark.mapped]
        self.centre = np.mean([mark.position for mark in known], 0) if known else np.zeros(3)
        self.referenced = bool(known)  # the map is in the frame of the fixes, as a loaded one is
        north = model.config["map.north"]
        saved = (mark.north for mark in known_map if mark.north is not None)
        self.given_north = math.radians(north) if abs(north) <= 360 else next(saved, None)
        self.north = self.given_north  # or as the compass has learnt it
        self.loaded = loaded = anchor_map_of(known, model, self.centre)
        # Where to point a new landmark, from a known map that did not have it settled.
        self.hints = {mark.anchor: mark.position - self.centre for mark in known_map
                      if not mark.mapped}
        self.status = defaultdict[str, AnchorStatus](AnchorStatus)
        for name, covariance, joint in zip(loaded.names, loaded.covariance, loaded.joint,
                                           strict=True):
            self.status[name] = AnchorStatus(least_covariance=covariance,
                                             least_variance=float((joint[:3] ** 2).sum() / 3),
                                             unconfirmed=model.config["search.enabled"])
        self._marks: dict[str, Landmark] = {}
        self._frame_variances = np.zeros((0, 4))  # places, and as `GlobalMap.export` gives them
        self._pending: AnchorMap | None = loaded

    def start_at(self, position: Array) -> None:
        """Before any data: where the vehicle is in a map that is yet to be made."""
        if not (self.loaded.names or self.hints):
            self.centre = position

    def about_centre(self, item: Measurement) -> Measurement:
        """A fix, whose first values are its place, as counted from the centre."""
        if not self._model.factors[item.key[0]].referenced:
            return item
        row = np.array(item.row)
        row[VALUES - POINT.start :][:3] -= self.centre
        return item._replace(row=tuple(row.tolist()))

    def place_in_frame_of_fixes(self) -> None:
        if not self.loaded.names:
            self.referenced, self.origin = True, self.origin or self._origin_of_fixes() or None

    def take(self, anchor_map: AnchorMap, frame_variances: Array) -> None:
        self._pending = anchor_map
        self._frame_variances = np.column_stack([anchor_map.means[:, :3], frame_variances])

    def map_variance(self, point: Array, held_by: Iterable[str] = ()) -> float:
        """What the map's own error adds near a point: that of its frame, and the least of the
        loaded anchors that the point is `held_by`."""
        ways = self._frame_variances[:, :3] - point
        nearest = self._frame_variances[:, 3].take(so3.inner(ways, ways).argsort()[:NEAREST])
        loaded = filter(None, (self.status[name].least_variance for name in held_by))
        return max(nearest.tolist(), default=0.0) + min(loaded, default=0.0)

    @property
    def marks(self) -> dict[str, Landmark]:
        """Made only when asked for, since a large map is refined far more often than it is read."""
        if pending := self._pending:
            self._pending = None
            offset_sigmas = np.sqrt((pending.joint[:, 3] ** 2).sum(1)).tolist()
            for slot, name in enumerate(pending.names):
                mark = Landmark(name, pending.means[slot, :3] + self.centre,
                                pending.covariance[slot], offset=float(pending.means[slot, 3]),
                                offset_sigma=offset_sigmas[slot], joint=pending.joint[slot])
                if not pending.settled[slot]:
                    mark = replace(mark, state="unsettled", reason=LEFT_BEHIND, joint=None)
                self._put(mark)
        return self._marks

    def _put(self, mark: Landmark) -> None:
        self._marks[mark.anchor] = self.published(mark)

    def published(self, mark: Landmark) -> Landmark:
        """With its status. If that changes nothing, it is the same object."""
        status = self.status[mark.anchor]
        changes: dict = {}
        if (status.used, status.rejected, self.origin, self.north) != (
                mark.used, mark.rejected, mark.origin, mark.north):
            changes = {"used": status.used, "rejected": status.rejected, "origin": self.origin,
                       "north": self.north}
        least = status.least_covariance
        if least is not None and mark.covariance is not None and (
                least.trace() > mark.covariance.trace()):
            changes["covariance"] = least
        if mark.state == "settled" and (mark.fault or status.unconfirmed):
            changes |= {"state": "unsettled", "unconfirmed": True, "reason": mark.fault or UNHEARD}
        return replace(mark, **changes) if changes else mark

    def keep(self, marks: Iterable[Landmark]) -> None:
        """From a filter that is giving these up, or is about to be trusted."""
        for mark in marks:
            old = self.marks.get(mark.anchor)
            if old is None or mark.state == "settled" or not old.mapped:
                self._put(replace(mark, shell=None, fault="", joint=old.joint if old else None))

    def retract(self, names: Iterable[str]) -> None:
        """A search with more data no longer calls these settled, so what was kept is outdated."""
        for name in names:
            self.marks.pop(name, None)

    def mapped(self, names: Iterable[str]) -> set[str]:
        return {name for name in names if name in self.marks and self.marks[name].mapped}

    def nearest(self, point: Array, count: int, whole: int, heard: Sequence[str]) -> list[Landmark]:
        """Those `heard` and so many other mapped anchors; or all, if there are at most `whole`."""
        marks = [mark for mark in self.marks.values() if mark.mapped]
        if len(marks) <= whole:
            return marks
        ways = np.array([mark.position for mark in marks]) - self.centre - point
        near = (marks[slot].anchor for slot in so3.inner(ways, ways).argsort()[:count])
        return [self.marks[name] for name in dict.fromkeys([*heard, *near])]

    def has_map(self) -> bool:
        return any(mark.mapped for mark in self.marks.values())

    def shared_ids(self) -> set[str]:
        return {name for name, status in self.status.items() if status.shared_id}

    def confirm(self, name: str) -> None:
        self.status[name].unconfirmed = False
        if (mark := self.marks.get(name)) and mark.unconfirmed:
            self._put(replace(mark, state="settled", unconfirmed=False, reason=""))

    def note_move(self, name: str, stamp: int) -> None:
        """A loaded anchor that never agreed was mistyped, and has been where it is all along."""
        old = self.status[name]
        self.status[name] = AnchorStatus(old.used, old.rejected,
                                         moved_at=0 if old.unconfirmed else stamp)
        self.marks.pop(name, None)

    def discard_map(self) -> None:
        """A self-made one, and with it the frame."""
        self.marks.clear()
        self.origin, self.referenced, self._frame_variances = None, False, np.zeros((0, 4))

    def settled_map(self) -> AnchorMap:
        """For a filter or a back end that starts again."""
        unvetted = self.loaded.surveyed and any(one.unconfirmed for one in self.status.values())
        return anchor_map_of(list(self.marks.values()), self._model, self.centre)._replace(
            surveyed=unvetted, self_made=not self.loaded.names)
