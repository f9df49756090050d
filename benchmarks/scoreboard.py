"""One figure sheet for the whole estimator, to be compared run by run with an earlier one.

It runs fixed seeds of every scenario and every kind of fault, some drawn faults and, if a folder is
given, the real recordings. Save a sheet with --out before a change, and give it to --against after.
"""

import argparse
import json
import math
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from roslam_eqf_ros.analysis.audit import TRUSTED, Outcome, trial
from roslam_eqf_ros.analysis.simulation.catalogue import CASES, SCENARIOS, drawn, named
from roslam_eqf_ros.io.files import write_atomically

from . import common, recordings
from .comparison import Sheet, print_comparison, print_sheet

SMALL_SEEDS, SITE_SEEDS, CASE_SEEDS, DRAWN_SEEDS = 3, 2, 1, 40
# Seconds of each site. These cuts keep the whole sheet under 20 minutes on two cores.
SITES = {"offices": 300, "tunnel": 360, "warehouse": 360, "long_flight": 300, "campus": 360,
         "patrol": 360}

Run = Callable[[dict], list[Outcome]]  # from parameter changes to the outcome of each visit


def simulated(name: str, seed: int, parameters: dict) -> list[Outcome]:
    if name == "drawn":
        return [trial(drawn(seed), parameters)]
    cut = {"seconds": SITES[name]} if name in SITES else {}
    return [trial(named(name, seed, **cut), parameters)]


def runs(first_seed: int, folders: list[Path]) -> dict[str, Run]:
    """By `group/name/seed`. The longest come first, so that both cores finish together."""
    groups = {
        "site": (SITES, SITE_SEEDS),
        "small": ([name for name in SCENARIOS if name not in SITES], SMALL_SEEDS),
        "fault": (CASES, CASE_SEEDS),
        "campaign": (["drawn"], DRAWN_SEEDS),
    }
    found: dict[str, Run] = {
        f"real/{folder.name}/cold": partial(recordings.measure, folder, "") for folder in folders}
    for group, (names, count) in groups.items():
        for name in names:
            for seed in range(first_seed, first_seed + count):
                found[f"{group}/{name}/{seed}"] = partial(simulated, name, seed)
    return found


def figures(outcome: Outcome) -> dict[str, float | None]:
    """None stands for a figure that the run cannot give."""
    values = {
        "path": outcome.last40,
        "map": outcome.map,
        "pose": outcome.pose,
        "sigma": outcome.sigma,
        "first": outcome.first,
        "seconds": len(outcome.seconds),
        "trusted": sum(second.state in TRUSTED for second in outcome.seconds),
        "lies": outcome.lies,
        "cpu": outcome.cpu,
    }
    return {name: round(float(value), 4) if math.isfinite(value) else None
            for name, value in values.items()}


def measure(label: str, run: Run, parameters: dict) -> Sheet:
    labels = label, label.replace("/cold", "/saved_map")
    return dict(zip(labels, map(figures, run(parameters)), strict=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recordings", type=Path, metavar="FOLDER", help="of real recordings")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save the sheet, as JSON")
    parser.add_argument("--against", type=Path, metavar="FILE", help="an earlier sheet")
    parser.add_argument("--only", type=re.compile, default="", metavar="REGEX",
                        help="only the runs whose label, such as small/aerial/1000, matches")
    parser.add_argument("--first-seed", type=int, default=common.FIRST_SEED)
    common.add_overrides(parser)
    args = parser.parse_args()
    earlier = json.loads(args.against.read_text("utf-8")) if args.against else None
    folders = recordings.chosen(parser, args.recordings, None) if args.recordings else []
    chosen = {label: run for label, run in runs(args.first_seed, folders).items()
              if args.only.search(label)}
    if not chosen:
        parser.error("--only matches no run")

    sheet: Sheet = {}
    with ProcessPoolExecutor(common.WORKERS) as pool:
        work = partial(measure, parameters=dict(args.param))
        for rows in pool.map(work, chosen, chosen.values()):
            sheet |= rows
            print(json.dumps(rows), file=sys.stderr, flush=True)
    if args.out:
        with write_atomically(args.out) as file:
            json.dump(sheet, file, indent=1)
    print_sheet(sheet)
    if earlier:
        print_comparison(earlier, sheet)


if __name__ == "__main__":
    main()
