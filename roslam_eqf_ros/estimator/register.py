"""Every anchor that has been mapped, whether or not the filter holds it just now."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..filters.layout import ANCHOR, POSE, Belief
from ..filters.step import POINT, VALUES
from ..geometry import Array, so3
from ..mapping.chart import Chart, chart_of, own_covariance
from ..sensors.model import Model
from ..types import Landmark, Vector
from .steps import Measurement

LEFT_BEHIND = "it was heard from too few places: pass it on another side"
UNHEARD = "it is in the loaded map, but no range has confirmed that yet"


class Register:
    """Positions here are as published. Inside the estimator they count from `centre`, since a
    survey may be in UTM, whose large numbers would cost the filter its precision."""

    def __init__(self, model: Model, known_map: Sequence[Landmark], origin: Vector | None,
                 origin_of_fixes: Callable[[], Vector | None]) -> None:
        self._model, self.origin, self._origin_of_fixes = model, origin, origin_of_fixes
        known = [mark for mark in known_map if mark.mapped]
        self.centre = np.mean([mark.position for mark in known], 0) if known else np.zeros(3)
        self.loaded = chart_of(known, model, self.centre)
        self.hints = {mark.anchor: mark.position - self.centre for mark in known_map
                      if not mark.mapped}
        self.floors = dict(zip(self.loaded.names, self.loaded.covariance, strict=True))
        own = (self.loaded.joint[:, :3] ** 2).sum((1, 2)) / 3
        self._own_floors = dict(zip(self.loaded.names, own.tolist(), strict=True))
        self.unconfirmed = set(self.loaded.names if model.config["search.enabled"] else ())
        self._marks: dict[str, Landmark] = {}
        self._slack = np.zeros((0, 4))
        self._pending: Chart | None = self.loaded

    def localised(self, item: Measurement, model: Model) -> Measurement:
        """A fix, whose first values are its place, as counted from the centre."""
        if not model.sensors[item.key[0]].on_earth:
            return item
        row = np.array(item.row)
        row[VALUES - POINT.start :][:3] -= self.centre
        return item._replace(row=tuple(row.tolist()))

    def place_on_earth(self) -> None:
        self.origin = self.origin or self._origin_of_fixes()

    def take(self, chart: Chart, slack: Array) -> None:
        self._pending, self._slack = chart, np.column_stack([chart.means[:, :3], slack])

    def slack(self, point: Array, held_by: Iterable[str] = ()) -> float:
        """The variance that the map's own error adds near a point: that of its frame, as in
        `Atlas.chart`, and the least of the loaded anchors that the point is `held_by`."""
        ways = self._slack[:, :3] - point
        nearest = self._slack[:, 3].take(so3.inner(ways, ways).argsort()[:4]).tolist()
        floors = [self._own_floors[name] for name in held_by if name in self.floors]
        return max(nearest, default=0.0) + min(floors, default=0.0)

    @property
    def marks(self) -> dict[str, Landmark]:
        """Made only when asked for, since a large map is refined far more often than it is read."""
        if chart := self._pending:
            self._pending = None
            sigmas = np.sqrt((chart.joint[:, 3] ** 2).sum(1)).tolist()
            for slot, name in enumerate(chart.names):
                settled = bool(chart.settled[slot])
                self._put(
                    Landmark(
                        name,
                        chart.means[slot, :3] + self.centre,
                        chart.covariance[slot],
                        "settled" if settled else "unsettled",
                        float(chart.means[slot, 3]),
                        sigmas[slot],
                        "" if settled else LEFT_BEHIND,
                        joint=chart.joint[slot] if settled else None,
                    )
                )
        return self._marks

    def _put(self, mark: Landmark) -> None:
        self._marks[mark.anchor] = self.finished(mark)

    def finished(self, mark: Landmark) -> Landmark:
        """As it is published. Ranges repeat their errors, so hearing a loaded anchor again does
        not make it surer than it was."""
        floor, changes = self.floors.get(mark.anchor), {}
        if (
            floor is not None
            and mark.covariance is not None
            and floor.trace() > mark.covariance.trace()
        ):
            changes["covariance"] = floor
        if mark.state == "settled" and (mark.fault or mark.anchor in self.unconfirmed):
            changes |= {"state": "unsettled", "unconfirmed": True, "reason": mark.fault or UNHEARD}
        return replace(mark, origin=self.origin, **changes) if changes or self.origin else mark

    def keep(self, marks: Iterable[Landmark]) -> None:
        """From a filter that is giving these up, or is about to be trusted."""
        for mark in marks:
            old = self.marks.get(mark.anchor)
            if old is None or mark.state == "settled" or not old.mapped:
                self._put(replace(mark, shell=None, fault="", joint=old.joint if old else None))

    def mapped(self, names: Iterable[str]) -> set[str]:
        return {name for name in names if name in self.marks and self.marks[name].mapped}

    def has_map(self) -> bool:
        return any(mark.mapped for mark in self.marks.values())

    def confirm(self, name: str) -> None:
        self.unconfirmed.discard(name)
        if (mark := self.marks.get(name)) and mark.unconfirmed:
            self._put(replace(mark, state="settled", unconfirmed=False, reason=""))

    def forget(self, name: str) -> None:
        self.marks.pop(name, None)
        self.floors.pop(name, None)
        self.unconfirmed.discard(name)

    def discard(self) -> None:
        """A self-made map, and with it the frame."""
        self.marks.clear()
        self.origin, self._slack = None, np.zeros((0, 4))

    def chart(self) -> Chart:
        """The settled anchors, for a filter or a surveyor that starts again."""
        chart = chart_of(list(self.marks.values()), self._model, self.centre)
        return chart._replace(surveyed=self.loaded.surveyed and bool(self.unconfirmed))


def belief_in(model: Model, chart: Chart, pose: Array, sigmas: Array) -> Belief:
    """A pose with these standard deviations, beside a map."""
    layout, count = model.layout, len(chart.names)
    modes = chart.joint[..., ANCHOR:].reshape(ANCHOR * count, chart.joint.shape[2] - ANCHOR)
    covariance = np.diag(np.r_[sigmas**2, layout.variance, np.zeros(ANCHOR * count)])
    covariance[layout.core :, layout.core :] = modes @ modes.T
    rows = layout.anchors(range(count))
    covariance[rows[:, :, None], rows[:, None]] += own_covariance(chart.joint)
    assert len(sigmas) == POSE
    return Belief(pose, np.zeros(layout.size), chart.means, covariance)
