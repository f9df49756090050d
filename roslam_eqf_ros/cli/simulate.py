"""`roslam-eqf simulate`: a simulated recording with its truth."""

import argparse
from pathlib import Path

from ..analysis.simulation.motion import PATTERNS, VEHICLES
from ..analysis.simulation.simulate import Scenario, simulate
from ..io.files import InputError

BAG_START = 1_700_000_000 * 10**9  # bags carry Unix time
MAX_ROWS = 2e7  # a simulation is held in memory


def add_arguments(parser: argparse.ArgumentParser) -> None:
    default = Scenario()
    parser.add_argument("vehicle", nargs="?", choices=VEHICLES, default=default.vehicle,
                        help="default: %(default)s")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR",
                        help="the recording to create")
    parser.add_argument("--bag", action="store_true", help="write a ROS 2 bag, not CSV files")
    parser.add_argument("--pattern", choices=PATTERNS, default=default.pattern,
                        help="how the vehicle moves (default: %(default)s)")
    parser.add_argument("--seconds", type=float, default=default.seconds,
                        help="length (default: %(default)g)")
    parser.add_argument("--anchors", type=int, default=default.anchors,
                        help="number of anchors (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=default.seed,
                        help="picks the field, the path and the noise (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    try:
        scenario = Scenario(vehicle=args.vehicle, pattern=args.pattern, seed=args.seed,
                            seconds=args.seconds, anchors=args.anchors, start=BAG_START * args.bag)
    except ValueError as error:
        raise InputError(f"--{error}") from None
    if scenario.seconds * (scenario.imu_rate + scenario.range_rate * scenario.anchors) > MAX_ROWS:
        raise InputError(f"that is over {MAX_ROWS:,.0f} samples; lower --seconds or --anchors")
    simulate(scenario).write(args.out, args.bag)
    print(f"Wrote {args.out}. Process it with --config {scenario.vehicle} "
          f"-p range.sigma:={scenario.range_sigma}")
    return 0
