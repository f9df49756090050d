"""When the surveyor works, and what it is given."""

import contextlib
from collections import deque
from enum import Enum, auto

from ..faults import FaultLog
from ..filters.step import Step
from ..mapping.jobs import Break, Job, Outcome
from ..mapping.surveyor import MIN_PAUSE
from ..mapping.window import Entry
from ..sensors.base import Settings
from .register import Register
from .runner import Runner

MEMORY = 120.0  # s of steps that are kept while no search is wanted
DEADLINE = 120.0  # s of data, after which a search is taken to hang
TAINTED = 6.0  # s before a fault shows, in which it may have begun


class Phase(Enum):
    GATHERING = auto()  # or idle, if no search is wanted
    SEARCHING = auto()
    REPLAYING = auto()  # a re-seeded filter catches up


class Schedule:
    def __init__(self, runner: Runner, register: Register, faults: FaultLog) -> None:
        self._runner, self._register, self._faults = runner, register, faults
        self.phase, self.began = Phase.GATHERING, 0.0
        self.backlog: deque[Step] = deque()  # since the search began
        self.stale = False  # the data has broken off since then
        self._unsent: deque[tuple[float, Entry | Break]] = deque()
        self._skipped: Break | None = None  # stands for all that has been dropped from there
        self._pause, self._fresh = MIN_PAUSE, True

    def add(self, time: float, entry: Entry, as_heard: Step) -> None:
        self._unsent.append((time, entry))
        if self.phase is not Phase.GATHERING:
            self.backlog.append(as_heard)
        while time - self._unsent[0][0] > MEMORY:
            gone, gap = self._unsent.popleft()[1], self._skipped or Break(skipped=True)
            self._skipped = Break(*map(max, gap, gone)) if isinstance(gone, Break) else gap

    def interrupt(self, time: float, gap: Break, tainted: bool = False) -> None:
        while tainted and self._unsent and isinstance(self._unsent[-1][1], Entry) and (
                time - self._unsent[-1][0] < TAINTED):
            self._unsent.pop()
        self._unsent.append((time, gap))
        if gap.lost:
            self.stale, self._pause = self.phase is not Phase.GATHERING, MIN_PAUSE
            self.began = time if self.phase is Phase.GATHERING else self.began

    def due(self, time: float, urgent: bool) -> bool:
        pause = min(self._pause, 2 * MIN_PAUSE) if urgent else self._pause
        return (self.phase is Phase.GATHERING and time - self.began >= pause
                and isinstance(self._unsent[-1][1], Entry))

    def submit(self, time: float, config: Settings, ghosts: set[str], suspects: set[str]) -> None:
        entries = [self._skipped] if self._skipped else []
        job = Job([*entries, *(entry for _, entry in self._unsent)], config, ghosts, suspects)
        register = self._register
        self._runner.submit(job, (register.chart(), bool(register.origin)) if self._fresh else None)
        self._unsent.clear()
        self.phase, self.began = Phase.SEARCHING, time
        self._skipped, self._fresh, self.stale = None, False, False

    def collect(self, time: float) -> Outcome | None:
        """The caller says when it is `done` with the backlog."""
        if self.phase is not Phase.SEARCHING:
            return None
        if self._runner.ready(time - self.began):
            with contextlib.suppress(EOFError, OSError):
                if outcome := self._runner.result():
                    self.phase, self._pause = Phase.REPLAYING, outcome.pause
                    return outcome
            self._faults.note("search_died", "the map search ended early, and starts again from "
                              "the settled anchors")
        elif time - self.began < DEADLINE:
            return None
        else:
            self._faults.note("search_hung", f"a map search took over {DEADLINE:.0f} s: it is "
                              "ended, and starts again from the settled anchors")
        self._runner.close()
        self._fresh = True
        self.done()
        return None

    def done(self) -> None:
        self.phase = Phase.GATHERING
        self.backlog.clear()
