"""`roslam-eqf evaluate`: result folders against ground truth."""

import argparse
import json
from pathlib import Path
from typing import Any

from ..analysis.report.history import HISTORY_FILE
from ..analysis.report.page import REPORT_FILE, write_report
from ..analysis.results import compare, figures
from ..analysis.tables import markdown_table
from ..io.csv.truth import read_truth
from ..io.files import InputError
from ..io.maps import read_map
from ..io.recording import find_file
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
    parser.add_argument("--json", action="store_true",
                        help="print a JSON object, or a list of them for several folders")


def run(args: argparse.Namespace) -> int:
    truth = read_truth(args.truth, args.topic)
    if survey := args.anchors or find_file(args.truth, "anchors.csv"):
        truth = truth._replace(anchors={mark.anchor: mark.position for mark in read_map(survey)})
    rows = []
    for folder in args.results:
        comparison = compare(folder, truth)
        rows.append(figures(folder, comparison))
        if unmapped := rows[-1]["unmapped"]:
            options.say(f"{folder} has no anchor {', '.join(unmapped)}; the map error leaves "
                        "them out")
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


def _convergence(row: dict[str, Any]) -> str | None:
    if row["converged_at"] is None:
        return None if row["converged"] is None else "no"
    return f"at {row['converged_at']:.1f} s" + ("" if row["converged"] else ", but not at the end")
