"""`roslam-eqf evaluate`: result folders against ground truth."""

import argparse
import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..analysis.report.history import HISTORY_FILE
from ..analysis.report.page import REPORT_FILE, write_report
from ..analysis.results import best_time_shift, compare, figures, shares_no_time
from ..analysis.tables import markdown_table
from ..ids import list_ids
from ..io.csv.truth import Truth, read_truth
from ..io.files import InputError, find_file
from ..io.maps import read_map
from ..io.replacement import recover
from . import options

COLUMNS = {"result": "Result", "whole": "Path RMSE (m)", "last40": "Last 40 % (m)",
           "map": "Map error (m)", "map_std": "Map SD (m)"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", type=Path, metavar="DIR",
                        help="a result folder; several give a comparison")
    parser.add_argument("--truth", type=Path, required=True, metavar="RECORDING",
                        help="a folder with truth.csv, such a file, a TUM file or a bag")
    parser.add_argument("--topic", help="the truth's topic, if the bag has several with poses")
    parser.add_argument("--anchors", type=Path, metavar="FILE",
                        help="the true map as anchor,x,y,z (default: anchors.csv in RECORDING)")
    parser.add_argument("--time-shift", type=_time_shift, metavar="SECONDS",
                        help="added to the truth's times, or `auto` to find it (default: 0, or "
                             "auto if the two share no time)")
    parser.add_argument("--json", action="store_true",
                        help="print a JSON object, or a list of them for several folders")


def run(args: argparse.Namespace) -> int:
    truth = read_truth(args.truth, args.topic)
    if survey := args.anchors or find_file(args.truth, "anchors.csv"):
        truth = truth._replace(anchors={mark.anchor: mark.position for mark in read_map(survey)})
    rows = []
    for folder in args.results:
        for note in recover(folder):
            options.say(note)
        shift = args.time_shift or 0.0
        if shift == "auto" or (args.time_shift is None and shares_no_time(folder, truth)):
            shift = best_time_shift(folder, truth)
            options.say(f"{folder}: found a time shift, and added {shift:.3f} s to the truth")
        comparison = compare(folder, truth, shift)
        rows.append(figures(folder, comparison) | {"time_shift": shift})
        if args.time_shift is None and not shift:
            _suggest_time_shift(folder, truth, comparison.score.last40)
        _warn_of_ids(folder, rows[-1])
        if (folder / REPORT_FILE).exists() and (folder / HISTORY_FILE).exists():
            try:
                options.say(f"added the truth to {write_report(folder, comparison)}")
            except (InputError, OSError) as error:  # a read-only result still has its figures
                options.say(f"the report is unchanged: {error}")
    if args.json:
        print(json.dumps(rows if len(rows) > 1 else rows[0]))
    else:
        print(markdown_table([*COLUMNS.values(), "Converged"],
                             [[*(row[key] for key in COLUMNS), _convergence(row)] for row in rows]))
    return 0


def _time_shift(text: str) -> float | str:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    if text != "auto":
        raise argparse.ArgumentTypeError(f"expected seconds or auto, not {text!r}")
    return text


def _suggest_time_shift(folder: Path, truth: Truth, error: float) -> None:
    with suppress(InputError):
        shift = best_time_shift(folder, truth)
        if (better := compare(folder, truth, shift).score.last40) < error / 2 - 0.01:
            options.say(f"{folder}: the clocks seem to differ; with --time-shift {shift:.3f} the "
                        f"last 40 % are {better:.2f} m off, not {error:.2f} m")


def _warn_of_ids(folder: Path, row: dict[str, Any]) -> None:
    unmapped, unsurveyed = list_ids(row["unmapped"]), list_ids(row["unsurveyed"])
    if unmapped and unsurveyed and row["map"] is None:
        options.say(f"no anchor ids match, so the map is not scored: {folder} has {unsurveyed}, "
                    f"and the truth has {unmapped}")
        return
    for owner, ids in ((folder, unmapped), ("the truth", unsurveyed)):
        if ids:
            options.say(f"{owner} has no anchor {ids}; the map error leaves them out")


def _convergence(row: dict[str, Any]) -> str | None:
    if row["converged_at"] is None:
        return None if row["converged"] is None else "no"
    return f"at {row['converged_at']:.1f} s" + ("" if row["converged"] else ", but not at the end")
