"""Honesty under faults: a named case for each kind, and a campaign of drawn ones."""

import argparse
from collections import Counter
from collections.abc import Sequence

from roslam_eqf_ros.analysis.audit import TRUSTED, Outcome, trial
from roslam_eqf_ros.analysis.simulation.catalogue import (
    CAMPAIGNS,
    CASES,
    FURTHER_CASES,
    drawn,
    named,
)
from roslam_eqf_ros.analysis.simulation.faults import KINDS
from roslam_eqf_ros.analysis.simulation.scenario import Fault

from . import common

WORST = 10  # runs that are listed
Tally = tuple[int, int, int]  # seconds: all, trusted, lying


def case(name: str, seed: int, parameters: dict) -> Outcome:
    return trial(named(name, seed), parameters)


def tally(seed: int, among: str, parameters: dict) -> Tally:
    outcome = trial(drawn(seed, among), parameters)
    return len(outcome.seconds), sum(s.state in TRUSTED for s in outcome.seconds), outcome.lies


def noticed(outcomes: Sequence[Outcome]) -> str:
    """The kinds of event, and the cures, that at least half of the runs name."""
    kinds = Counter(kind for o in outcomes for kind in {*o.status.events, *o.status.cures})
    return ", ".join(f"`{kind}` ({times})" for kind, times in sorted(kinds.items())
                     if 2 * times >= len(outcomes))


def describe(one: Fault) -> str:
    sized = "SIZE" in (KINDS[one.kind].apply.__doc__ or "")
    return (f"`{one.kind}`" + f" {one.size:.2g}" * sized
            + f" at {one.onset:.0f} s" * bool(one.onset))


def campaign(seeds: range, among: str, parameters: dict) -> None:
    jobs = [(seed, among, parameters) for seed in seeds]
    tallies = dict(zip(seeds, common.in_parallel(tally, jobs), strict=True))
    runs = {seed: drawn(seed, among) for seed in seeds}
    kinds = {seed: [one.kind for one in runs[seed].faults] for seed in seeds}
    groups = {"All": list(seeds)}
    groups |= {f"With {number} faults" if number != 1 else "With 1 fault":
               [seed for seed in seeds if len(kinds[seed]) == number] for number in range(4)}
    groups |= {f"`{kind}`": [seed for seed in seeds if kind in kinds[seed]] for kind in KINDS}
    rows = []
    for name, members in groups.items():
        if members:
            seconds, trusted, lies = zip(*(tallies[seed] for seed in members), strict=True)
            rows.append([name, len(members), f"{100 * sum(trusted) / sum(seconds):.1f}",
                         f"{100 * sum(lies) / sum(seconds):.2f}", sum(n > 2 for n in lies)])
    common.print_table(f"Drawn faults of {among} kinds: seeds {seeds[0]} to {seeds[-1]}",
                       ["Runs", "Count", "Trusted (% of all seconds)", "Lying (% of all seconds)",
                        "Runs with over 2 lies"], rows)
    worst = sorted(seeds, key=lambda seed: -tallies[seed][2])[:WORST]
    common.print_table("The runs with most lies", ["Seed", "Preset", "Faults", "Lies"], [
        [seed, *runs[seed].presets, ", ".join(map(describe, runs[seed].faults)), tallies[seed][2]]
        for seed in worst if tallies[seed][2]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--parts", ("cases", "campaign"))
    parser.add_argument("--kinds", choices=CAMPAIGNS, default="basic",
                        help="`all` adds the further kinds to the cases and the campaign")
    parser.add_argument("--names", nargs="+", choices=CASES | FURTHER_CASES, metavar="NAME",
                        help=f"only these cases, of {', '.join(CASES | FURTHER_CASES)}")
    common.add_seeds(parser, 10)
    common.add_overrides(parser)
    parser.add_argument("--runs", type=int, default=300, help="of the campaign (default: 300)")
    args = parser.parse_args()
    if "cases" in args.parts:
        names = args.names or list(CASES | FURTHER_CASES if args.kinds == "all" else CASES)
        results = common.by_name(case, names, common.seeds(args), dict(args.param))
        common.print_table(
            f"One fault each: medians of {args.seeds} seeds from {args.first_seed}",
            ["Case", *common.AUDIT, "What it names (runs)"],
            [[f"`{name}`", *common.audit_cells(*runs), noticed(runs)]
             for name, runs in results.items()])
    if "campaign" in args.parts:
        campaign(range(args.first_seed, args.first_seed + args.runs), args.kinds, dict(args.param))
    print(common.LEGEND)


if __name__ == "__main__":
    main()
