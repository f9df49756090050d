"""Where a search runs: at once, or in a child process that never holds up the caller."""

import multiprocessing
import os
import signal
from multiprocessing.connection import Connection
from threading import Thread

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
    """`result` raises OSError or EOFError if the child has died; the next search starts another."""

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        # Not a fork: the parent has middleware threads.
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._child = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._child.start()
        theirs.close()

    def submit(self, request: Request) -> None:
        if not self._child.is_alive():
            self._start()
        Thread(target=_send, args=(self._pipe, request), daemon=True).start()

    def ready(self, waited: float) -> bool:
        return self._pipe.poll()

    def result(self) -> Seed | None:
        return self._pipe.recv()

    def close(self) -> None:
        self._child.kill()
        self._child.join()


def _send(pipe: Connection, message: object) -> None:
    try:
        pipe.send(message)
    except OSError:
        return  # the other side is gone, which its reader finds out


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.nice(10)
    while True:
        try:
            request = pipe.recv()
        except (EOFError, OSError):
            return
        _send(pipe, search(request))
