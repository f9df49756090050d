"""Where a search runs: at once, or in a child process that never holds up the caller."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection

from .run import Request, Seed, search

# Offline, a result takes effect when an onboard computer could have had it.
BASE_DELAY = 0.5  # s
DELAY_PER_CELL = 0.002  # s for each keyframe and anchor


class InlineRunner:
    """Deterministic: searches at once, and withholds the result for a realistic time."""

    def submit(self, request: Request) -> None:
        self._seed = search(request)
        self._delay = BASE_DELAY + DELAY_PER_CELL * len(request.batch.still) * len(request.anchors)

    def ready(self, waited: float) -> bool:
        return waited >= self._delay

    def result(self) -> Seed | None:
        return self._seed

    def close(self) -> None:
        pass


class ProcessRunner:
    """`result` raises OSError or EOFError if the child has died; the next search starts another.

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

    def submit(self, request: Request) -> None:
        if not self._child.is_alive():
            self._start()
        self._answer = self._courier.submit(_exchange, self._pipe, request)

    def ready(self, waited: float) -> bool:
        return self._answer.done()

    def result(self) -> Seed | None:
        return self._answer.result()

    def close(self) -> None:
        self._child.kill()
        self._child.join()


Runner = InlineRunner | ProcessRunner


def _exchange(pipe: Connection, request: Request) -> Seed | None:
    pipe.send(request)
    return pipe.recv()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.nice(5)
    try:
        while True:
            pipe.send(search(pipe.recv()))
    except (EOFError, OSError):
        return  # the parent is gone
