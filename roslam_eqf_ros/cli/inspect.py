"""`roslam-eqf inspect`: findings as comments, so that the output is also a parameter file."""

import argparse

from ..analysis.inspection import inspect_recording
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording_argument(parser)
    options.add_config_options(parser)


def run(args: argparse.Namespace) -> int:
    config = options.config_from(args)
    print(inspect_recording(args.recording, config, options.with_progress), end="")
    return 0
