"""`roslam-eqf simulate`: a simulated recording with its truth."""

import argparse
import json
import shlex
from dataclasses import replace
from pathlib import Path

from ..analysis.simulation.catalogue import SCENARIOS, STARTS, named
from ..analysis.simulation.faults import KINDS, fault
from ..analysis.simulation.motion import PATTERNS
from ..analysis.simulation.radio import MOST_HEARD
from ..analysis.simulation.scenario import Fault
from ..analysis.simulation.simulate import Scenario, Simulation, simulate
from ..io.files import InputError
from ..io.recording_writer import SURVEY_FILE, stream_parameters
from ..parameters import Config

BAG_START = 1_700_000_000 * 10**9  # bags carry Unix time
MAX_ROWS = 2e7  # a simulation is held in memory
_OPTIONS = ("pattern", "seconds", "anchors", "seed", "fault")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "faults:\n" + "\n".join(
        f"  {name:17}{(kind.apply.__doc__ or '').replace('SIZE', f'SIZE={kind.size:g}')}"
        for name, kind in KINDS.items())
    parser.add_argument("scenario", nargs="?", default="aerial",
                        help=f"{', '.join(SCENARIOS)}; a start from rest at a known site: "
                             f"{', '.join(STARTS)}; or the name of a fault, for a short run that "
                             "shows it (default: %(default)s)")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR",
                        help="the recording to create")
    parser.add_argument("--bag", action="store_true", help="write a ROS 2 bag, not CSV files")
    parser.add_argument("--pattern", choices=PATTERNS,
                        help="how the vehicle moves, if it has no route (default: wander)")
    parser.add_argument("--seconds", type=float, help="length (default: the scenario's)")
    parser.add_argument("--anchors", type=int, help="number of anchors (default: the scenario's)")
    parser.add_argument("--seed", type=int, default=0,
                        help="picks the field, the path and the noise (default: %(default)s)")
    parser.add_argument("--fault", action="append", default=[], metavar="NAME[,KEY=VALUE...]",
                        help="add a fault; the keys are size, anchor, and in seconds onset, "
                             "length, ramp and every. May be repeated")


def _parse_fault(text: str) -> Fault:
    name, *pairs = text.split(",")
    changes: dict[str, object] = {}
    for key, _, value in (pair.partition("=") for pair in pairs):
        if key not in Fault._fields[1:]:
            raise ValueError(f"fault takes {', '.join(Fault._fields[1:])}, not {key!r}")
        try:
            changes[key] = value if key == "anchor" else float(value)
        except ValueError:
            raise ValueError(f"fault needs a number for {key}, not {value!r}") from None
    return fault(name, **changes)


def _simulation(args: argparse.Namespace) -> Simulation:
    given = {name: value for name in ("pattern", "seconds", "anchors")
             if (value := getattr(args, name)) is not None}
    scenario = named(args.scenario, args.seed, start=BAG_START * args.bag, **given)
    scenario = replace(scenario, faults=(*scenario.faults, *map(_parse_fault, args.fault)))
    if args.pattern and scenario.has_route:
        raise ValueError(f"pattern does not apply to {args.scenario}, which has a route")
    polled = max(scenario.anchors, MOST_HEARD * bool(scenario.site))
    if scenario.seconds * (scenario.imu_rate + scenario.range_rate * polled) > MAX_ROWS:
        raise ValueError(f"that is over {MAX_ROWS:,.0f} samples; lower --seconds or --anchors")
    if args.anchors and scenario.has_anchors:
        raise ValueError(f"anchors does not apply to {args.scenario}, which has its own")
    return simulate(scenario)


def overrides(scenario: Scenario, on_topics: bool) -> list[str]:
    """The `name:=value` that go with the scenario's presets."""
    values = scenario.parameters() | (stream_parameters(scenario.streams) if on_topics else {})
    defaults = Config()
    return [f"{name}:={value if isinstance(value, str) else json.dumps(value)}"
            for name, value in values.items() if value != defaults.get(name)]


def run(args: argparse.Namespace) -> int:
    try:
        simulation = _simulation(args)
    except ValueError as error:  # whose first word is the field at fault
        raise InputError("--" * str(error).startswith(_OPTIONS) + str(error)) from None
    simulation.write(args.out, args.bag)
    changes = overrides(simulation.scenario, args.bag)
    changes += [f"map.load_from:={args.out / SURVEY_FILE}"] * bool(simulation.survey)
    print(f"Wrote {args.out}. Process it with --config", *simulation.scenario.presets,
          *(f"-p {shlex.quote(change)}" for change in changes))
    return 0
