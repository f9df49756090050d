"""`roslam-eqf run`: a recording in, a result folder out."""

import argparse
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from ..estimator import Estimator, FaultLog
from ..io.files import InputError
from ..io.maps import read_map, save_map
from ..io.recording import open_recording
from ..io.replay import replay
from ..io.results import ResultWriter
from ..types import Landmark, Odometry, Status
from . import options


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
    if args.bag and args.recording.resolve().is_relative_to((args.out / "bag").resolve()):
        raise InputError("--bag would replace the recording; choose another --out")
    given, faults = options.config_from(args), FaultLog(options.say)
    known_map = read_map(given["map.load_from"]) if given["map.load_from"] else []
    recording = open_recording(args.recording, given, faults)
    config = recording.config
    if picked := [f"{name}:={list(value) if isinstance(value, tuple) else value}"
                  for name, value in config.items() if value != given[name]]:
        options.say("picked " + " ".join(picked))
    listeners: list[Callable[[Odometry, Estimator], None]] = []

    def on_odometry(odometry: Odometry) -> None:
        results.add(odometry, estimator.resets)
        for listener in listeners:
            listener(odometry, estimator)

    with ExitStack() as stack:
        # Unwind on SIGTERM as on Ctrl-C, so that no temporary file is left.
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, previous)
        results = stack.enter_context(ResultWriter(args.out, config))
        history = None
        if not args.no_report:
            from ..analysis.report.history import History

            history = History()
            listeners.append(history.add_odometry)
        if args.bag:
            from ..io.bags.output import OutputBag

            listeners.append(stack.enter_context(OutputBag(args.out / "bag", config)).add)
        estimator = Estimator(
            config, known_map, on_odometry=on_odometry, faults=faults, keep_history=args.smooth,
            on_residuals=None if history is None else history.add_residuals)
        replay(options.with_progress(recording), estimator)
        status, landmarks = estimator.status(), estimator.landmarks()
        if status.state == "waiting":
            raise InputError("; ".join([f"{args.recording} holds too few usable IMU samples",
                                        *status.notices.values()]))
        results.finish(status, landmarks, estimator.smooth() if args.smooth else None)
    if history is not None:
        from ..analysis.report.page import write_report

        history.save(args.out)
        write_report(args.out)
    print(_verdict(status, landmarks))
    print(f"Results are in {args.out}")
    target = config["map.save_to"]
    if target and landmarks and (refusal := save_map(target, landmarks, status.converged)):
        options.say(refusal)
    return 0


def _verdict(status: Status, landmarks: Sequence[Landmark]) -> str:
    settled = sum(landmark.state == "settled" for landmark in landmarks)
    lines = [
        f"Converged after {status.converged_at:.1f} s." if status.converged
        else f"Not converged ({status.state}): {status.reason}",
        f"{settled} of {len(landmarks)} anchors settled, from {status.used.get('imu', 0)} IMU "
        f"samples and {status.used.get('range', 0)} ranges.",
    ]
    if status.dropped:
        lines.append("Dropped: " + ", ".join(f"{n} {why}" for why, n in status.dropped.items()))
    if status.resets:
        lines.append(f"The clock stepped back {status.resets} time(s). The results are those of "
                     "the last part; earlier paths are in trajectory_before_reset_*.tum.")
    return "\n".join(lines)
