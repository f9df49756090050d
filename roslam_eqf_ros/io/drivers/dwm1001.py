"""Keeps a DWM1001 tag streaming ranges over its serial port.

`lec` and `les` are toggles, an empty line repeats the last command, and nothing reports whether
either is on. So a tag that is streaming is never written to, and a silent one is rebooted first,
which is the only way to know that the next `lec` turns the stream on.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import serial

from ...estimator import FaultLog
from .dwm1001_lines import MAX_LINE, PROMPT, parse_line

BAUD_RATE = 115200
READ_TIMEOUT = 0.05  # s


class Timing(NamedTuple):
    """Seconds."""

    pause: float = 0.2  # after each thing that is sent
    boot: float = 1.5  # for a reboot, a prompt or a first line; also between tries at the port
    silence: float = 5.0  # before a stream counts as stopped


class Tag:
    """Call `read` in a loop. `state` is `disconnected`, `starting` or `streaming`."""

    def __init__(self, port: str, faults: FaultLog, timing: Timing | None = None) -> None:
        self.state = "disconnected"
        self._path, self._faults, self._timing = port, faults, timing or Timing()
        self._port: serial.Serial | None = None
        self._steps: Iterator[float] = iter(())
        self._next_step = 0.0
        self._pending = b""
        self._saw_prompt = False
        self._format = ""

    def read(self) -> list[tuple[str, float]]:
        """Wait briefly for data, and return the anchor ids and ranges that it completed."""
        try:
            if time.monotonic() >= self._next_step:
                self._step()
            if self._port is None:
                time.sleep(READ_TIMEOUT)
                return []
            data = self._port.read(self._port.in_waiting or 1)
        except OSError as error:
            self.close()
            self._next_step = time.monotonic() + self._timing.boot
            self._faults.note("port_error", f"cannot use {self._path}: {error}. Check the cable, "
                              "the parameter port and membership of the group dialout")
            return []
        self._pending += data
        self._saw_prompt |= PROMPT.search(self._pending) is not None
        *lines, rest = self._pending.replace(b"\r", b"\n").split(b"\n")
        self._pending = rest[:MAX_LINE + 1]
        return [pair for line in lines for pair in self._ranges(line)]

    def close(self) -> None:
        if self._port is not None:
            self._port.close()
        self._port, self._pending, self.state = None, b"", "disconnected"

    def _step(self) -> None:
        if self._port is None:
            self._port = serial.Serial(self._path, BAUD_RATE, timeout=READ_TIMEOUT,
                                       write_timeout=1, exclusive=True)
            self.state, self._format = "starting", ""
            self._steps = self._start_stream(self._port)
            wait = self._timing.boot  # listen first
        else:
            if self.state == "streaming":
                self._faults.note("tag_silent", f"the tag on {self._path} stopped sending ranges; "
                                  "restarting it. Are the anchors powered and within reach?")
                self.state, self._format = "starting", ""
                self._steps = self._start_stream(self._port)
            wait = next(self._steps)
        self._next_step = time.monotonic() + wait

    def _start_stream(self, port: serial.Serial) -> Iterator[float]:
        """Yield the seconds to wait after each step. A line of ranges ends it at any point."""
        while True:
            yield from self._open_shell(port)
            port.write(b"reset\r")
            yield self._timing.boot
            yield from self._open_shell(port)
            port.write(b"lec\r")
            yield self._timing.silence
            self._faults.note("no_ranges", f"the module on {self._path} answers but gives no "
                              "ranges. Is it a tag, on the network of its anchors, at `aurs 1 1`?")

    def _open_shell(self, port: serial.Serial) -> Iterator[float]:
        self._saw_prompt, self._pending = False, b""
        while True:
            # A sleeping tag needs a byte to wake it. In an open shell, the space keeps the first
            # Enter from repeating the last command.
            for keys in (b" ", b"\r", b"\r"):
                port.write(keys)
                yield self._timing.pause
                if self._saw_prompt:
                    return
            yield self._timing.boot
            if self._saw_prompt:
                return
            self._faults.note("no_shell", f"nothing on {self._path} answers as a DWM1001 shell. "
                              "Check the parameter port and the tag's firmware")

    def _ranges(self, raw: bytes) -> list[tuple[str, float]]:
        line = parse_line(raw)
        if line.kind == "garbled":
            self._faults.drop("garbled_line", f"skipped a garbled line: {raw[:80]!r}")
        if line.kind not in ("lec", "les"):
            return []
        self._format = self._format or line.kind
        if line.kind != self._format:
            self._faults.drop("second_format", "lec and les are both on; using " + self._format,
                              len(line.ranges))
            return []
        self.state, self._next_step = "streaming", time.monotonic() + self._timing.silence
        valid = [(anchor, distance) for anchor, distance in line.ranges if distance > 0]
        if len(valid) < len(line.ranges):
            self._faults.drop("not_positive", "the tag gave a range of zero or less",
                              len(line.ranges) - len(valid))
        return valid
