"""`roslam-eqf fleet`: the recordings of several vehicles, which share their maps as if live."""

import argparse
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import cast

from ..fleet import Group, Member, objection
from ..ids import list_ids
from ..io.fleet import FLEET_FILE, read_fleet, replay_together
from ..io.map_saving import save_map
from ..io.maps import MAP_FILE
from . import options
from .processing import Processing, add_result_options, unwinding_on_sigterm


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER",
                        help=f"holds {FLEET_FILE}, and a recording for each vehicle that it names")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR",
                        help=f"gets a result folder for each vehicle, and the common {MAP_FILE}")
    add_result_options(parser, "DIR/NAME/bag")


def run(args: argparse.Namespace) -> int:
    configs = read_fleet(args.folder)
    with unwinding_on_sigterm(), ExitStack() as stack:
        vehicles = {
            name: stack.enter_context(Processing(
                args.folder / name, args.out / name, config, report=not args.no_report,
                bag=args.bag, say=partial(_say, name), make=partial(Member, vehicle=name)))
            for name, config in configs.items()}
        groups = replay_together({cast(Member, one.estimator): options.with_progress(one.recording)
                                  for one in vehicles.values()})
        for one in vehicles.values():  # before any earlier result is replaced
            one.check()
        lines = [f"{name}: {line}" for name, one in vehicles.items() for line in one.finish()]
    print(*lines, sep="\n")
    _write_common_map(groups, args.out / MAP_FILE)
    print(f"Results are in {args.out}")
    for one in vehicles.values():
        one.save_map()
    return 0


def _say(name: str, message: str) -> None:
    options.say(f"{name}: {message}")


def _write_common_map(groups: list[Group], path: Path) -> None:
    if not groups:
        print(f"No vehicle has settled an anchor, so {path} is not written.")
        return
    common, *others = groups
    if note := save_map(path, list(common.marks.values()), converged=True):
        options.say(note)
    print(f"The common map has {len(common.marks)} anchors, from {list_ids(common.vehicles)}.")
    for group in others:
        cause = objection(common, group) or "it has too few anchors in common with that"
        print(options.printable(f"The map of {list_ids(group.vehicles)} is not in it: {cause}."))
