"""`roslam-eqf run`: a recording in, a result folder out."""

import argparse
import signal
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ..estimator import Estimator
from ..io.files import InputError
from ..io.map_saving import MapRefused, save_map
from ..io.maps import read_known_map
from ..io.recording import open_recording
from ..io.replay import replay
from ..io.results import BAG_FOLDER, REPORT_FILES, SMOOTHED_FILES, ResultWriter
from ..types import Odometry
from . import options, outcome


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording_argument(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    options.add_config_options(parser)
    parser.add_argument("--smooth", action="store_true",
                        help="also write the best path and map in hindsight, to DIR/smoothed")
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")
    parser.add_argument("--bag", action="store_true",
                        help="also write the node's outputs as an MCAP bag, to DIR/bag")


def run(args: argparse.Namespace) -> int:
    if args.bag and args.recording.resolve().is_relative_to((args.out / BAG_FOLDER).resolve()):
        raise InputError("--bag would replace the recording; choose another --out")
    given, faults = options.config_from(args), outcome.QuietFaultLog(options.say)
    known_map = read_known_map(given)
    recording = open_recording(args.recording, given, faults)
    config = recording.config
    if picked := {name: value for name, value in config.items() if value != given[name]}:
        options.say("picked " + " ".join(outcome.overrides(picked)))
    listeners: list[Callable[[Odometry, Estimator], None]] = []

    def on_odometry(odometry: Odometry) -> None:
        results.add(odometry, estimator.resets)
        for listener in listeners:
            listener(odometry, estimator)

    def draw(folder: Path) -> None:
        if history is not None:
            history.save(folder)
            from ..analysis.report.page import write_report  # plotly is slow to load

            write_report(folder)

    with ExitStack() as stack:
        # Unwind on SIGTERM as on Ctrl-C, so that no temporary file is left.
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, previous)
        extras = (REPORT_FILES * (not args.no_report) + SMOOTHED_FILES * args.smooth
                  + (BAG_FOLDER,) * args.bag)
        results = stack.enter_context(
            ResultWriter(args.out, config, extras, args.recording.resolve().name))
        history = None
        if not args.no_report:
            from ..analysis.report.history import History

            history = History()
            listeners.append(history.add_odometry)
        estimator = Estimator(
            config, known_map, on_odometry=on_odometry, faults=faults, keep_history=args.smooth,
            on_residuals=None if history is None else history.add_residuals)
        with ExitStack() as writing:
            if args.bag:
                from ..io.bags.output import OutputBag

                bag = OutputBag(results.draft / BAG_FOLDER, config)
                listeners.append(writing.enter_context(bag).add)
            replay(options.with_progress(recording), estimator)
        status, landmarks = estimator.status(), estimator.landmarks()
        if problem := outcome.too_little_data(status, config):
            raise InputError(f"{args.recording} holds {problem}")
        results.finish(status, landmarks, estimator.smooth() if args.smooth else None, draw)
    for line in outcome.describe(status, landmarks):
        print(options.printable(line))
    print(f"Results are in {args.out}")
    notes = results.notes
    try:
        if config["map.save_to"] and landmarks:
            notes.append(save_map(config["map.save_to"], landmarks, status.converged))
    except MapRefused as refusal:
        notes.append(str(refusal))
    finally:
        for note in filter(None, notes):
            options.say(note)
    return 0
