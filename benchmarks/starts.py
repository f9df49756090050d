"""Switched on at rest at a known site: how soon there is a position and a heading, and how good."""

import argparse

from roslam_eqf_ros.analysis.audit import Outcome
from roslam_eqf_ros.analysis.simulation.catalogue import STARTS

from . import common
from .faults import case, noticed


def cells(runs: list[Outcome]) -> list[str]:
    times = [run.steering.first for run in runs], [run.first for run in runs]
    return [*(f"{common.median(values, 1)} ({common.worst(values, 1)})" for values in times),
            common.median(run.steering.flat for run in runs),
            common.worst([run.steering.covered for run in runs], 3, min),
            str(max(run.lies for run in runs)), noticed(runs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--names", STARTS)
    common.add_seeds(parser, 10)
    common.add_overrides(parser)
    args = parser.parse_args()
    results = common.by_name(case, args.names, common.seeds(args), dict(args.param))
    common.print_table(
        f"Starts from rest: medians (and the worst) of {args.seeds} seeds from {args.first_seed}",
        ["Start", "First usable (s)", "First trusted (s)", "Flat (m)", "Least covered", "Most lies",
         "What it names (runs)"], [[f"`{name}`", *cells(runs)] for name, runs in results.items()])
    print(f"The vehicle moves off at {STARTS['start_hall'].rest:g} s.", common.STEERING_LEGEND,
          "Trusted is `tracking` or `converged`.", common.LIE)


if __name__ == "__main__":
    main()
