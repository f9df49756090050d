"""`roslam-eqf play`: a recording onto live topics."""

import argparse

from ..estimator import FaultLog
from ..io.config import format_parameters
from ..io.playback import played_inputs, with_recorded_streams
from ..io.recording import open_recording
from ..ros.process import catch_signals, require_ros
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording_argument(parser)
    options.add_config_options(parser)
    add_rate_option(parser, 1.0)
    parser.add_argument("--ros-args", nargs=argparse.REMAINDER, default=[],
                        help="everything after this goes to ROS, as in -r __ns:=/uav1")


def add_rate_option(parser: argparse.ArgumentParser, default: float) -> None:
    def rate(text: str) -> float:
        if not 0 < float(text) <= 1000:
            raise argparse.ArgumentTypeError(f"must be above 0 and at most 1000, not {text}")
        return float(text)

    parser.add_argument("--rate", type=rate, default=default,
                        help="speed as a multiple of real time (default: %(default)g)")


def run(args: argparse.Namespace) -> int:
    is_stopped = catch_signals()
    require_ros()
    from ..ros.play import play

    config, faults = options.config_from(args), FaultLog(options.say)
    recording = open_recording(args.recording, config, faults)
    played = with_recorded_streams(args.recording, config)
    if needed := {name: value for name, value in played_inputs(played).items()
                  if value != config[name]}:
        print("Standard messages are played, so after this config the node needs:\n"
              + format_parameters(needed), flush=True)
    count = play(options.with_progress(recording), played, args.rate, faults, is_stopped,
                 ["--ros-args", *args.ros_args])
    print(f"Played {count} samples.")
    return 0
