"""`roslam-eqf demo`: a simulated flight or drive through the live node, over DDS."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from ..analysis.report.page import write_report
from ..analysis.results import compare, figures
from ..analysis.simulation.catalogue import named
from ..analysis.simulation.simulate import simulate
from ..io.csv.truth import read_truth
from ..io.files import InputError
from ..ros.process import catch_signals, isolate, require_ros
from .play import add_rate_option
from .simulate import overrides

VEHICLES = {"drone": named("aerial"), "rover": named("room", speed=0.5)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("vehicle", nargs="?", choices=[*VEHICLES, "fleet"], default="drone",
                        help="default: %(default)s")
    parser.add_argument("--out", type=Path, default=Path("results/demo"), metavar="DIR",
                        help="the result folder (default: %(default)s)")
    parser.add_argument("--seconds", type=float, default=120,
                        help="length of the run (default: %(default)g)")
    add_rate_option(parser, 3.0)


def run(args: argparse.Namespace) -> int:
    is_stopped = catch_signals(has_children=True)
    require_ros()
    from ..ros.demo import fly

    if not 5 <= args.seconds <= 3600:
        raise InputError(f"--seconds must be between 5 and 3600, not {args.seconds:g}")
    if args.vehicle == "fleet":
        from .demo_fleet import show_fleet

        return show_fleet(args.out, args.seconds, args.rate, is_stopped)
    scenario = replace(VEHICLES[args.vehicle], seconds=args.seconds)
    simulation = simulate(scenario)
    print(f"A {args.vehicle} spends {args.seconds:g} s among {len(simulation.anchors)} unknown "
          "anchors, at "
          f"{args.rate:g} times real time, in DDS domain {isolate()} of this machine.", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        recording = Path(folder, f"simulated {args.vehicle}")
        simulation.write(recording)
        if not fly(recording, len(simulation.imu_stamps), args.out, scenario.presets,
                   overrides(scenario, on_topics=True), args.rate, is_stopped):
            raise KeyboardInterrupt
        comparison = compare(args.out, read_truth(recording))
    result, score = figures(args.out, comparison), comparison.score
    print(f"Converged after {result['converged_at']:.1f} s." if result["converged"]
          else "Not converged; the report says why.",
          f"Path error (RMSE): {score.last40:.2f} m in the last 40 %, {score.whole:.2f} m overall",
          f"Map error (mean):  {score.map:.2f} m",
          f"Results are in {args.out}. Open {write_report(args.out, comparison)}", sep="\n")
    return 0
