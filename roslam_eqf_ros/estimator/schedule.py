"""When the back end works, and what it is given."""

import contextlib
from collections import deque
from collections.abc import Callable
from enum import Enum, auto

from ..factors.base import Settings
from ..faults import FaultLog
from ..filters.step import Step
from ..graph.keyframes import Entry
from ..mapping.back_end import MIN_PAUSE
from ..mapping.jobs import Interruption, Job, Outcome
from ..mapping.states import State
from .anchor_table import AnchorTable
from .runner import Runner

MEMORY = 120.0  # s of steps that are kept while no search is wanted
DEADLINE = 120.0  # s of data, after which a search is taken to hang
TAINTED = 6.0  # s before a fault shows, in which it may have begun


class Phase(Enum):
    GATHERING = auto()  # or idle, if no search is wanted
    SEARCHING = auto()
    REPLAYING = auto()  # a re-seeded filter catches up


class Schedule:
    def __init__(self, runner: Runner, table: AnchorTable, faults: FaultLog) -> None:
        self._runner, self._table, self._faults = runner, table, faults
        self.phase, self.began = Phase.GATHERING, 0.0
        self.backlog: deque[Step] = deque()  # since the search began
        self.stale = False  # the data has broken off since then
        self._unsent: deque[tuple[float, Entry | Interruption]] = deque()
        self._skipped: Interruption | None = None  # stands for all that has been dropped from there
        self._has_motion = True  # with ranges, among the unsent steps; rest alone is no news
        self._is_interrupted = False  # since the last search began
        self._disagreed = False  # until the back end has answered to that
        self._last: Outcome | None = None  # None until there is a back end
        self._pause = MIN_PAUSE

    @property
    def is_unconfirmed(self) -> bool:
        """The back end is not tracking, is still testing a loaded map, or has not yet heard of an
        interruption."""
        last = self._last
        return self._is_interrupted or not last or last.needs_motion or (
            last.state is not State.TRACKING)

    @property
    def doubts_map(self) -> bool:
        """The filter has kept disagreeing with it, and no search has cleared it since."""
        return self._disagreed or bool(self._last and self._last.state is State.VERIFYING)

    def add(self, time: float, entry: Entry, as_heard: Step) -> None:
        self._unsent.append((time, entry))
        self._has_motion |= not as_heard.rest and bool(as_heard.anchors or as_heard.differences())
        self._is_interrupted |= bool(entry.step.stepped)
        if self.phase is not Phase.GATHERING:
            self.backlog.append(as_heard)
        while time - self._unsent[0][0] > MEMORY:
            gone, gap = self._unsent.popleft()[1], self._skipped or Interruption(skipped=True)
            if isinstance(gone, Interruption):
                gap = Interruption(*map(max, gap, gone))
            self._skipped = gap

    def interrupt(self, time: float, interruption: Interruption, tainted: bool = False) -> None:
        while tainted and self._unsent and isinstance(self._unsent[-1][1], Entry) and (
                time - self._unsent[-1][0] < TAINTED):
            self._unsent.pop()
        self._unsent.append((time, interruption))
        self._is_interrupted = True
        self._disagreed |= interruption.disagreed
        if interruption.lost:
            self._pause, self._has_motion = MIN_PAUSE, True
            if self.phase is Phase.GATHERING:
                self.began = time

    def outdate_search(self) -> None:
        """The seed of a search that is under way must not be used."""
        self.stale = self.phase is Phase.SEARCHING

    def due(self, time: float, is_urgent: Callable[[], bool]) -> bool:
        if not (self.phase is Phase.GATHERING and self._has_motion
                and isinstance(self._unsent[-1][1], Entry)):
            return False
        waited = time - self.began
        return waited >= self._pause or (waited >= 2 * MIN_PAUSE and is_urgent())

    def submit(self, time: float, config: Settings, ignored: set[str], suspects: set[str]) -> None:
        entries = [self._skipped] if self._skipped else []
        job = Job([*entries, *(entry for _, entry in self._unsent)], config, ignored, suspects)
        table = self._table
        self._runner.submit(job, None if self._last else (table.settled_map(), table.referenced))
        self._unsent.clear()
        self.phase, self.began, self._skipped = Phase.SEARCHING, time, None
        self.stale = self._has_motion = self._is_interrupted = False

    def collect(self, time: float) -> Outcome | None:
        """The caller says when it is `done` with the backlog."""
        if self.phase is not Phase.SEARCHING:
            return None
        if self._runner.ready(time - self.began):
            with contextlib.suppress(EOFError, OSError):
                if outcome := self._runner.result():
                    self.phase, self._last, self._pause = Phase.REPLAYING, outcome, outcome.pause
                    self._disagreed &= self._is_interrupted
                    return outcome
            self._faults.note("search_died", "the map search ended early, and starts again from "
                              "the settled anchors")
        elif time - self.began < DEADLINE:
            return None
        else:
            self._faults.note("search_hung", f"a map search took over {DEADLINE:.0f} s: it is "
                              "ended, and starts again from the settled anchors")
        self._runner.close()
        self._last = None
        self.done()
        return None

    def done(self) -> None:
        self.phase = Phase.GATHERING
        self.backlog.clear()
