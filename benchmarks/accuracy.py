"""Accuracy on the simulator's scenarios: cold, without odometry, in a saved map, and by filter."""

import argparse
import tempfile
from dataclasses import replace

import numpy as np

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.audit import Outcome, trial
from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.analysis.simulation.catalogue import SCENARIOS, named
from roslam_eqf_ros.analysis.simulation.faults import KINDS
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.io.replay import replay

from . import common

PARTS = ("cold", "no_odometry", "saved_map", "filters", "earth", "smooth")
LONG, LONG_SEEDS = 1000, 3  # s, and the most seeds of a scenario that is longer
RETURN_SECONDS = 60
SUITED = {  # the scenarios of each part that is not for all
    "no_odometry": [name for name, one in SCENARIOS.items()
                    if one.imu and "odometry" in one.streams],
    "filters": ["aerial", "ground", "dwm1001", "harsh", "room", "homemade"],
    "earth": [name for name, one in SCENARIOS.items() if "gnss" in one.streams],
    "smooth": ["aerial", "room", "warehouse"],
}


def cold(name: str, seed: int, parameters: dict, changes: dict) -> Outcome:
    return trial(named(name, seed, **changes), parameters)


def without_odometry(name: str, seed: int, parameters: dict, changes: dict) -> Outcome:
    scenario = named(name, seed, **changes)
    faults = tuple(one for one in scenario.faults if KINDS[one.kind].stream != "odometry")
    return trial(replace(scenario, streams=(), faults=faults), parameters)


def smoothed(name: str, seed: int, parameters: dict, changes: dict) -> tuple[float, float]:
    data = simulate(named(name, seed, **changes))
    estimator = Estimator(data.scenario.config().replace(parameters), keep_history=True)
    replay(data.samples(), estimator)
    stamps, positions, _, landmarks = estimator.smooth()
    result = score(np.column_stack([np.divide(stamps, 1e9), positions]), data.true_path,
                   {mark.anchor: mark.position for mark in landmarks}, data.anchors)
    return result.whole, result.map


def unaligned(name: str, seed: int, outcome: Outcome) -> float:
    anchors = simulate(named(name, seed, seconds=1)).anchors
    return float(np.mean([np.linalg.norm(mark.position - anchors[mark.anchor])
                          for mark in outcome.landmarks]))


def come_back(name: str, seed: int, first: Outcome, parameters: dict) -> tuple[Outcome, float]:
    """Another visit that starts in motion, and its RMSE from 10 to 15 s in the first's frame."""
    scenario = named(name, seed, visit=1, rest=0, seconds=RETURN_SECONDS)
    with tempfile.TemporaryDirectory() as scratch:
        outcome = trial(scenario, parameters, common.through_file(first.landmarks, scratch))
    truth, path = simulate(scenario).true_path, outcome.path
    path = path[(path[:, 0] >= 10) & (path[:, 0] < 15)]
    if first.alignment is None or not len(path):
        return outcome, np.inf
    true = np.column_stack([np.interp(path[:, 0], truth[:, 0], axis) for axis in truth[:, 1:].T])
    return outcome, float(np.sqrt(((first.alignment.apply(path[:, 1:]) - true) ** 2).sum(1).mean()))


def saved_map_row(name: str, firsts: dict[int, Outcome], parameters: dict) -> list[str]:
    jobs = [(name, seed, first, parameters) for seed, first in firsts.items()
            if any(mark.state == "settled" for mark in first.landmarks)]
    if not jobs:
        return ["no map", *[""] * (len(common.AUDIT) + 1)]
    outcomes, errors = zip(*common.in_parallel(come_back, jobs), strict=True)
    return [*common.audit_cells(*outcomes), common.median(errors), f"{max(errors):.2f}"]


def filter_row(eqf: list[Outcome], ekf: list[Outcome]) -> list[str]:
    """Before convergence means until the earlier of the two is trusted."""
    early = np.array([[outcome.rmse(0, min(one.first, other.first)) for outcome in (one, other)]
                      for one, other in zip(eqf, ekf, strict=True)])
    return [*map(common.median, early.T), common.count(early[:, 0] < early[:, 1]),
            *(common.median((o.first for o in runs), 0) for runs in (eqf, ekf)),
            common.pair(*eqf), common.pair(*ekf),
            common.median((abs(a.last40 - b.last40) for a, b in zip(eqf, ekf, strict=True)), 3)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--names", SCENARIOS)
    common.add_choice(parser, "--parts", PARTS)
    common.add_seeds(parser, 10)
    common.add_overrides(parser)
    parser.add_argument("--seconds", type=float, help="cut each scenario to this length")
    args = parser.parse_args()
    parameters, changes = dict(args.param), {"seconds": args.seconds} if args.seconds else {}

    rows: dict[str, list[list[str]]] = {part: [] for part in PARTS}
    for name in args.names:
        scenario = SCENARIOS[name]
        seeds = common.seeds(args)[:LONG_SEEDS if scenario.seconds > LONG else None]
        parts = [part for part in args.parts if name in SUITED.get(part, SCENARIOS)]

        def over_seeds(work, more: dict, name=name, seeds=seeds) -> list:
            return common.by_name(work, [name], seeds, parameters | more, changes)[name]

        firsts = over_seeds(cold, {}) if set(parts) - {"no_odometry", "smooth"} else []
        for part in parts:
            if part == "saved_map":
                cells = saved_map_row(name, dict(zip(seeds, firsts, strict=True)), parameters)
            elif part == "filters":
                cells = filter_row(firsts, over_seeds(cold, {"filter": "ekf"}))
            elif part == "earth":
                errors = [unaligned(name, *run) for run in zip(seeds, firsts, strict=True)]
                cells = [common.median(errors), f"{max(errors):.2f}"]
            elif part == "smooth":
                cells = [*map(common.median, zip(*over_seeds(smoothed, {}), strict=True))]
            else:
                cells = common.audit_cells(*(firsts if part == "cold"
                                             else over_seeds(without_odometry, {})))
            rows[part].append([f"`{name}`", *cells])

    tables = {
        "cold": ("From a cold start", common.AUDIT),
        "no_odometry": ("The same without odometry", common.AUDIT),
        "saved_map": (f"Another visit of {RETURN_SECONDS} s, started in motion in the saved map",
                      [*common.AUDIT, "RMSE at 10-15 s (m)", "Its worst"]),
        "filters": ("`filter: eqf` against `filter: ekf`, both with the search",
                    ["RMSE before trust, EqF (m)", "EKF", "EqF is better", "First trusted, EqF (s)",
                     "EKF", "Path / map, EqF (m)", "EKF", "Paths differ by (m)"]),
        "earth": ("With GNSS, and no alignment", ["Map (m)", "Its worst"]),
        "smooth": ("In hindsight, as `--smooth` gives it", ["Whole path (m)", "Map (m)"]),
    }
    for part, (title, headings) in tables.items():
        if rows[part]:
            common.print_table(title, ["Scenario", *headings], rows[part])
    print(f"Medians of {args.seeds} seeds from {args.first_seed}, or at most {LONG_SEEDS} where a "
          f"run is over {LONG} s. {common.LEGEND}")


if __name__ == "__main__":
    main()
