"""The `roslam-eqf` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import os
import re
import sys
from collections.abc import Sequence
from io import TextIOWrapper
from pathlib import Path

from .. import limit_blas_threads

COMMANDS = {
    "run": "Process a recording offline and write a result folder.",
    "fleet": "Process the recordings of several vehicles, which share one map.",
    "inspect": "Check a recording, and print a config to start from.",
    "evaluate": "Score result folders against ground truth.",
    "map": "Align, merge, compare and export maps.",
    "tune": "Fit the noise and the time offset to a recording, without truth.",
    "simulate": "Write a simulated recording with its truth.",
    "play": "Publish a recording in real time.",
    "demo": "Fly a simulated vehicle through the live node.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 for input that cannot be used, and 2 for a wrong command line."""
    try:
        return _main(sys.argv[1:] if argv is None else list(argv))
    except KeyboardInterrupt:  # also during the imports, which take a second
        print("roslam-eqf: interrupted", file=sys.stderr)
        return 130


def _main(argv: list[str]) -> int:
    limit_blas_threads()
    if isinstance(sys.stdout, TextIOWrapper):  # ids and units need not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        prog="roslam-eqf", description="Range-only SLAM from an IMU and a UWB tag.")
    parser.add_argument("--version", action="version",
                        version=f"roslam-eqf {_version()}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, description in COMMANDS.items():
        command = commands.add_parser(name, help=description, description=description)
        if name in argv[:1]:  # the others' imports would only slow the start
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(command=module.run)
    args = parser.parse_args(argv)

    from ..io.files import InputError
    from ..parameters import ConfigError

    try:
        return int(args.command(args))
    except BrokenPipeError:  # as after `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ConfigError, InputError, OSError) as error:
        cause = (f"{error.filename}: {error.strerror}"
                 if isinstance(error, OSError) and error.filename else error)
        print(f"roslam-eqf: error: {cause}", file=sys.stderr)
        return 1


def _version() -> str:
    manifest = Path(__file__).resolve().parents[2] / "package.xml"
    if manifest.exists() and (match := re.search("<version>(.*?)<", manifest.read_text("utf-8"))):
        return match[1]
    from importlib import metadata

    try:
        return metadata.version("roslam_eqf_ros")
    except metadata.PackageNotFoundError:
        return "(not installed)"
