"""Options and console output that several subcommands share."""

import argparse
import sys
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from ..io.config import load_config
from ..parameters import Config

if TYPE_CHECKING:
    from ..io.recording import Recording
    from ..types import Sample


def add_recording_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", type=Path, metavar="RECORDING",
                        help="a folder with imu.csv and ranges.csv, one CSV file with both, or a "
                             "ROS 1 or ROS 2 bag")


def add_config_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", action="append", default=[], metavar="FILE",
                        help="parameter files or presets, separated by commas; may repeat, and "
                             "later ones win")
    parser.add_argument("-p", "--param", action="append", default=[], metavar="NAME:=VALUE",
                        help="one parameter, which wins over every file; may repeat")


def config_from(args: argparse.Namespace) -> Config:
    """The parameters that `add_config_options` collected."""
    files = [name.strip() for given in args.config
             for name in ([given] if Path(given).expanduser().is_file() else given.split(","))]
    return load_config(filter(None, files), args.param)


def printable(text: str) -> str:
    """Text in which input cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Print a notice without breaking a progress bar."""
    tqdm.write(printable(message), file=sys.stderr)


def with_progress(recording: "Recording") -> Iterator["Sample"]:
    """The recording's samples, with a progress bar if there is a terminal to show it on."""
    samples = recording.samples()
    with tqdm(total=1.0, disable=None, leave=False,
              bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        while batch := list(islice(samples, 1000)):
            yield from batch
            bar.update(min(recording.progress(), 1.0) - bar.n)
