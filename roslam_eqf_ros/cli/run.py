"""`roslam-eqf run`: a recording in, a result folder out."""

import argparse
from pathlib import Path

from ..io.replay import replay
from . import options
from .processing import Processing, add_result_options, unwinding_on_sigterm


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording_argument(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the result folder")
    options.add_config_options(parser)
    parser.add_argument("--smooth", action="store_true",
                        help="also write the best path and map in hindsight, to DIR/smoothed")
    add_result_options(parser, "DIR/bag")


def run(args: argparse.Namespace) -> int:
    with (unwinding_on_sigterm(),
          Processing(args.recording, args.out, options.config_from(args),
                     report=not args.no_report, bag=args.bag, smooth=args.smooth) as processing):
        replay(options.with_progress(processing.recording), processing.estimator)
        lines = processing.finish()
    print(*lines, f"Results are in {args.out}", sep="\n")
    processing.save_map()
    return 0
