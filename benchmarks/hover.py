"""A multirotor holds its position on the estimator's own output, so that every error feeds back."""

import argparse
import math

from roslam_eqf_ros.analysis.hover import CASES, FLOWN_AWAY, Hover, hover
from roslam_eqf_ros.io.config import load_config

from . import common


def fly(name: str, seed: int, seconds: float, parameters: dict) -> Hover:
    return hover(load_config(["aerial"]).replace(parameters), seed, seconds, CASES[name])


def cells(flights: list[Hover]) -> list[str]:
    stray, trusted, error, attitude, lies = zip(*flights, strict=True)
    return [f"{common.median(stray)} ({common.worst(stray)})", common.median(error),
            common.median(map(math.degrees, attitude), 1), common.median(trusted), str(max(lies))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--names", CASES)
    common.add_seeds(parser, 5)
    common.add_overrides(parser)
    parser.add_argument("--seconds", type=float, default=120, help="of hover (default: 120)")
    args = parser.parse_args()
    results = common.by_name(fly, args.names, common.seeds(args), args.seconds, dict(args.param))
    common.print_table(
        f"{args.seconds:g} s of hover in a survey: medians (and the worst) of {args.seeds} seeds "
        f"from {args.first_seed}",
        ["Case", "Stray (m)", "Error (m)", "Attitude (°)", "Trusted", "Most lies"],
        [[f"`{name}`", *cells(flights)] for name, flights in results.items()])
    print(f"Stray is the largest true distance from the spot; a flight ends at {FLOWN_AWAY:g} m. "
          "Error is the RMSE of the estimated position, and attitude the largest error of that. "
          "Nothing is aligned.")


if __name__ == "__main__":
    main()
