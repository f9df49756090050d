"""`roslam-eqf tune`: noise parameters and the time offset from a recording, without truth."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from ..analysis.diagnosis import describe_calibration
from ..analysis.tables import markdown_table
from ..analysis.tune import MAX_TRIALS, OFFSET, Tuning, tune
from ..estimator import FaultLog
from ..io.config import format_value, write_parameters
from ..io.files import InputError, keep_old
from ..io.maps import read_known_map
from ..io.recording import open_recording
from ..parameters import PARAMETERS, Config
from ..types import Sample
from . import options

VAGUE_OFFSET = 0.01  # s of standard error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recording_argument(parser)
    parser.add_argument("--out", type=Path, default=Path("tuned.yaml"), metavar="FILE",
                        help="the parameter file to write (default: %(default)s)")
    options.add_config_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.out.is_dir():
        raise InputError(f"--out names a file, but {args.out} is a folder")
    if args.out.exists() and args.out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{args.out} is not a YAML file, so it is not replaced")
    faults = FaultLog(options.say)
    config = open_recording(args.recording, options.config_from(args), faults).config

    def read(config: Config) -> Iterator[Sample]:
        return options.with_progress(open_recording(args.recording, config, faults))

    with tqdm(total=MAX_TRIALS, desc="Fitting", unit="run", disable=None, leave=False) as bar:
        result = tune(read, config, read_known_map(config), bar.update)
    _print(result, config)
    given = {name: value for name, value in config.items() if value != PARAMETERS[name].default}
    if args.out.exists():
        options.say(f"the old {args.out} is kept as {keep_old(args.out)}")
    write_parameters(args.out, given | result.cures | result.values)
    print(f"Wrote {args.out}, for --config or the node's --params-file.")
    return 0


def _print(result: Tuning, config: Config) -> None:
    for name, value in result.cures.items():
        print(f"The set-up is wrong: {name} has to be {format_value(value)}, "
              f"and not {format_value(config[name])}.")
    if not result.values:
        print("The noise was not fitted: "
              f"{result.status.reason or 'too few ranges follow the settling of the map'}.")
        return
    print(markdown_table(["Parameter", "Given", "Fitted", "Standard error", "Unit"], [
        (name, f"{config[name]:.12g}", f"{value:.12g}", f"{result.errors[name]:.2g}",
         PARAMETERS[name].unit) for name, value in result.values.items()]))
    print(f"Fitted to {result.ranges} ranges.")
    if result.errors[OFFSET] > VAGUE_OFFSET:
        print("The time offset is vague: sharper changes of speed would fix it better.")
    for line in describe_calibration(result.status):
        print(f"When the map settled, {line}")
