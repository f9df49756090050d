"""Fuses the ledger's shares now and then, and says which vehicles are left out."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from ..faults import FaultLog
from ..ids import list_ids
from .groups import Group, groups_of, objection
from .ledger import Ledger
from .share import Share

# The pause after a fusion grows as its cost does, so a large fleet takes no larger part of a core.
TICKS_PER_SHARE, TICKS_PER_ANCHOR = 2, 0.05

_Disputes = dict[tuple[str, str], str]  # notices, by their kind and the other side
_Result = tuple[list[Group], _Disputes]


class Fuser:
    """`key` is that of the vehicle's own share. In the `background` it uses a thread."""

    def __init__(self, ledger: Ledger, key: int, faults: FaultLog, background: bool) -> None:
        self.groups: list[Group] = []
        self.disputes: _Disputes = {}
        self._ledger, self._key, self._faults = ledger, key, faults
        self._thread = ThreadPoolExecutor(1) if background else None
        self._running: Future[_Result] | None = None
        self._fused, self._wait = 0, 0.0  # the ledger's changes at the last fusion, and ticks

    def update(self) -> bool:
        """At each tick. Says whether `groups` is new."""
        self._wait -= 1
        if not self._running and self._wait <= 0 and self._fused != self._ledger.changes:
            shares = list(self._ledger.shares.values())
            self._fused = self._ledger.changes
            self._wait = sum(TICKS_PER_SHARE + TICKS_PER_ANCHOR * len(one.claims) for one in shares)
            if not self._thread:
                self._take(*_fuse(shares, self._key))
                return True
            self._running = self._thread.submit(_fuse, shares, self._key)
        if not (self._running and self._running.done()):
            return False
        running, self._running = self._running, None
        self._take(*running.result())
        return True

    def _take(self, groups: list[Group], disputes: _Disputes) -> None:
        for (kind, names), notice in disputes.items():
            if (kind, names) not in self.disputes:
                self._faults.note(kind, notice)
        self.groups, self.disputes = groups, disputes

    def close(self) -> None:
        if self._thread:
            self._thread.shutdown()


def _fuse(shares: Sequence[Share], key: int) -> _Result:
    groups = groups_of(shares)
    home = next((group for group in groups if key in group.shares), None)
    return groups, _disputes(home, groups) if home else {}


def _disputes(home: Group, groups: Sequence[Group]) -> _Disputes:
    disputes = {}
    for other in groups:
        names = list_ids(other.vehicles)
        if len(other.vehicles) > len(home.vehicles):
            if cause := objection(other, home):
                disputes["fleet_disagrees", names] = (
                    f"this vehicle's map disagrees with that of {names}, so it is left out of "
                    f"theirs ({cause}): check its tag and its odometry, or give another site "
                    "another fleet.topic")
        elif other is not home and (cause := objection(home, other)):
            disputes["fleet_peer_left_out", names] = (
                f"the map of {names} disagrees with ours, and is left out ({cause})")
    return disputes
