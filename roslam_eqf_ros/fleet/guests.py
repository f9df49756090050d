"""Estimators that localise in the fleet's map, for as long as the vehicle's own cannot.

They are kept apart from it so that nothing of the fleet's map gets back into its share.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress

from ..estimator import Estimator
from ..ids import match_ids
from ..parameters import PARAMETERS, Config, ConfigError
from ..types import Landmark
from .groups import Group
from .share import is_news
from .view import View

LEAST_HEARD = 3  # anchors of a map
FIRST_WAIT, LONGEST_WAIT = 10, 120  # ticks between two guests; it doubles, as each has a cost
NEWS = 0.5  # of a deviation; a smaller change of the map is not worth a new start
_OF_OWN_FRAME = ("start.pose", "map.origin", "map.north")


class Guests:
    def __init__(self, config: Config, background: bool) -> None:
        self.views: list[View] = []  # one that may be leading, and one in a later map
        self._background = background
        self._map: dict[str, Landmark] = {}  # as the latest was given it
        self._wait, self._next_wait, self._failures = 0, FIRST_WAIT, 0
        self.retune(config)

    def retune(self, config: Config) -> None:
        self._config = config.replace({name: PARAMETERS[name].default for name in _OF_OWN_FRAME})
        for view in self.views:
            view.estimator.retune(self._config)

    def follow(self, groups: Sequence[Group]) -> None:
        """Keep each on the latest map of its group, which may have joined another."""
        for view in self.views:
            keys = view.group.shares.keys() if view.group else set()
            group = max(groups, key=lambda group: len(keys & group.shares.keys()), default=None)
            if group and group is not view.group:
                view.lay_on(group, view.estimator.landmarks())

    def invite(self, groups: Sequence[Group], heard: Collection[str], lead: View) -> None:
        """At each tick: start one if a map holds the anchors that are heard, and is news."""
        self._wait -= 1
        if self._wait > 0:
            return
        known = [(group, ids) for group in groups
                 if len(ids := match_ids(group.marks, heard)) >= LEAST_HEARD]
        if lead.rank:
            known = [(group, ids) for group, ids in known if group.frame == lead.frame]
        if not known:
            return
        # Two sites may use the same ids, so each gets its turn until one gives a position.
        self._failures = 0 if lead.rank else self._failures + bool(self.views)
        known.sort(key=lambda pair: -len(pair[1]))
        group, ids = known[self._failures % len(known)]
        if is_news(self._map, {name: group.marks[name] for name in ids.values()}, NEWS):
            self._start(group, lead)

    def _start(self, group: Group, lead: View) -> None:
        self.keep_only(lead)
        self._map, self._wait = group.marks, self._next_wait
        self._next_wait = min(2 * self._next_wait, LONGEST_WAIT)
        with suppress(ConfigError):  # the map is too large for an estimator
            self.views.append(View(Estimator(self._config, list(group.marks.values()),
                                             background=self._background), group))

    def keep_only(self, lead: View | None) -> None:
        for view in self.views:
            if view is not lead:
                view.estimator.close()
        self.views = [view for view in self.views if view is lead]
        if not self.views:
            self._map = {}

    def dismiss(self) -> None:
        self.keep_only(None)
        self._wait, self._next_wait, self._failures = 0, FIRST_WAIT, 0
