"""Where the back end runs: at once, or in a child process that never holds up the caller."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

import numpy as np

from ..factors.model import Model
from ..mapping.anchor_map import AnchorMap
from ..mapping.back_end import BackEnd
from ..mapping.jobs import Job, Outcome

# Offline, a result takes effect when an onboard computer could have had it.
BASE_DELAY = 0.5  # s
DELAY_PER_BIN = 0.001  # s for each anchor that is heard in each keyframe

Origins = tuple[AnchorMap, bool]  # the map to start from, and whether it is in east, north, up


class InlineRunner:
    """Deterministic: searches at once, and withholds the result for a realistic time."""

    def submit(self, job: Job, start: Origins | None) -> None:
        """With `start`, for a new back end."""
        if start:
            self._back_end = BackEnd(Model(job.config), *start)
        try:
            with np.errstate(all="ignore"):
                self._outcome: Outcome | None = self._back_end.handle(job)
        except np.linalg.LinAlgError:
            self._outcome = None

    def ready(self, waited: float) -> bool:
        return not self._outcome or waited >= BASE_DELAY + DELAY_PER_BIN * self._outcome.bins

    def result(self) -> Outcome | None:
        """None if the global map has broken down."""
        return self._outcome

    def close(self) -> None:
        pass


class ProcessRunner:
    """`result` raises OSError or EOFError if the child has died; the next job starts another.

    Unlike a process pool's worker, the child can be stopped in mid-search, and ends by itself
    when its parent is killed.
    """

    def __init__(self) -> None:
        self._courier = ThreadPoolExecutor(1)  # a full pipe blocks this thread, not the caller
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy middleware threads
        self._pipe, theirs = context.Pipe()
        self._child = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._child.start()
        theirs.close()

    def submit(self, job: Job, start: Origins | None) -> None:
        if start and not self._child.is_alive():
            self._start()
        self._answer = self._courier.submit(_exchange, self._pipe, job, start)

    def ready(self, waited: float) -> bool:
        return self._answer.done()

    def result(self) -> Outcome | None:
        return self._answer.result()

    def close(self) -> None:
        self._child.kill()
        self._child.join()


Runner = InlineRunner | ProcessRunner
PARCEL = 50  # steps; pickling holds the interpreter's lock, so it is done a little at a time


def _exchange(pipe: Connection, job: Job, start: Origins | None) -> Outcome | None:
    for first in range(0, len(job.entries), PARCEL):
        pipe.send(job.entries[first : first + PARCEL])
    pipe.send((job._replace(entries=[]), start))
    return pipe.recv()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.nice(5)
    runner, entries = InlineRunner(), []
    try:
        while True:
            if isinstance(parcel := pipe.recv(), list):
                entries += parcel
                continue
            job, start = parcel
            runner.submit(job._replace(entries=entries), start)
            pipe.send(runner.result())
            entries = []
    except (EOFError, OSError):
        return  # the parent is gone
