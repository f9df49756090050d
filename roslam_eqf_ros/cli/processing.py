"""One recording on its way to a result folder, for `run` and `fleet`."""

import argparse
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..estimator import Estimator
from ..io.files import InputError
from ..io.map_saving import MapRefused, save_map
from ..io.maps import read_known_map
from ..io.recording import open_recording
from ..io.results import BAG_FOLDER, REPORT_FILES, SMOOTHED_FILES, ResultWriter
from ..parameters import Config
from ..types import Odometry
from . import options, outcome


def add_result_options(parser: argparse.ArgumentParser, bag: str) -> None:
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    parser.add_argument("--bag", action="store_true",
                        help=f"also write the node's outputs as an MCAP bag, to {bag}")


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """As on Ctrl-C, so that no temporary file is left."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class Processing(ExitStack):
    """Give `estimator` the samples of `recording`, and `finish`. `make` is as `Estimator`."""

    def __init__(self, source: Path, out: Path, given: Config, *, report: bool, bag: bool,
                 smooth: bool = False, say: Callable[[str], None] = options.say,
                 make: Callable[..., Estimator] = Estimator) -> None:
        super().__init__()
        if bag and source.resolve().is_relative_to((out / BAG_FOLDER).resolve()):
            raise InputError("--bag would replace the recording; choose another --out")
        self._source, self._smooth, self._say = source, smooth, say
        faults, known_map = outcome.QuietFaultLog(say), read_known_map(given)
        self.recording = open_recording(source, given, faults)
        config = self._config = self.recording.config
        if picked := {name: value for name, value in config.items() if value != given[name]}:
            say("picked " + " ".join(outcome.overrides(picked)))
        self._listeners: list[Callable[[Odometry, Estimator], None]] = []
        with ExitStack() as stack:
            extras = REPORT_FILES * report + SMOOTHED_FILES * smooth + (BAG_FOLDER,) * bag
            self._results = stack.enter_context(
                ResultWriter(out, config, extras, source.resolve().name))
            self._history = None
            if report:
                from ..analysis.report.history import History

                self._history = History()
                self._listeners.append(self._history.add_odometry)
            self.estimator = make(
                config, known_map, on_odometry=self._on_odometry, faults=faults,
                keep_history=smooth,
                on_residuals=None if self._history is None else self._history.add_residuals)
            self._writing = stack.enter_context(ExitStack())
            if bag:
                from ..io.bags.output import OutputBag

                output = OutputBag(self._results.draft / BAG_FOLDER, config)
                self._listeners.append(self._writing.enter_context(output).add)
            self.push(stack.pop_all())

    def _on_odometry(self, odometry: Odometry) -> None:
        self._results.add(odometry, self.estimator.resets)
        for listener in self._listeners:
            listener(odometry, self.estimator)

    def check(self) -> None:
        if problem := outcome.too_little_data(self.estimator.status(), self._config):
            raise InputError(f"{self._source} holds {problem}")

    def finish(self) -> list[str]:
        """Put the result in place, and give the lines that describe it."""
        self._writing.close()
        self.check()
        status, landmarks = self.estimator.status(), self.estimator.landmarks()
        smoothed = self.estimator.smooth() if self._smooth else None
        self._results.finish(status, landmarks, smoothed, self._draw)
        return [options.printable(line) for line in outcome.describe(status, landmarks)]

    def _draw(self, folder: Path) -> None:
        if self._history is not None:
            self._history.save(folder)
            from ..analysis.report.page import write_report  # plotly is slow to load

            write_report(folder)

    def save_map(self) -> None:
        """To `map.save_to`, if that is set. Also says which files were kept."""
        notes, target = self._results.notes, self._config["map.save_to"]
        try:
            if target and (landmarks := self.estimator.landmarks()):
                notes.append(save_map(target, landmarks, self.estimator.status().converged))
        except MapRefused as refusal:
            notes.append(str(refusal))
        finally:
            for note in filter(None, notes):
                self._say(note)
