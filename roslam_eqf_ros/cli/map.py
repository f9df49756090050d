"""`roslam-eqf map`: align, merge, compare and export maps."""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .. import merging
from ..analysis.tables import markdown_table
from ..geometry import earth
from ..ids import in_order, list_ids, match_ids
from ..io import kits
from ..io.files import InputError, follow_links, keep_old, write_atomically
from ..io.map_saving import save_map
from ..io.maps import map_file, origin_of, read_map
from ..merging import frames
from ..merging.gaussian_map import SURVEY_SIGMA
from ..types import MAX_ANCHORS, Landmark
from .options import printable, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(metavar="VERB", required=True)

    def verb(name: str, action: Callable[[argparse.Namespace], None],
             description: str) -> argparse.ArgumentParser:
        command = verbs.add_parser(name, help=description, description=description)
        command.add_argument("map", metavar="MAP",
                             help="a map, a result folder, a survey or a kit's list")
        command.set_defaults(action=action, refuse=command.error)
        return command

    align = verb("align", _align, "Turn and shift a map into a frame of your choice; z stays up.")
    frame = align.add_mutually_exclusive_group(required=True)
    frame.add_argument("--origin", metavar="ID", help="the anchor to put at x = y = 0")
    frame.add_argument("--to", metavar="OTHER", help="a map, or two or more known anchors")
    align.add_argument("--x-axis", metavar="ID", help="with --origin: the anchor to put at y = 0")
    align.add_argument("--height", type=_finite, metavar="M", help="with --origin: its z")
    merge = verb("merge", _merge, "Make one map of several, in the frame of the first.")
    merge.add_argument("others", nargs="+", metavar="MAP", help="later maps, the oldest first")
    diff = verb("diff", _diff, "Say which anchors have moved by more than their uncertainty.")
    diff.add_argument("other", metavar="MAP", help="the later map")
    export = verb("export", _export, "List the settled anchors as a UWB kit takes them.")
    export.add_argument("--format", required=True, choices=kits.FORMATS)
    export.add_argument("--out", type=Path, metavar="FILE", help="in place of printing the list")
    for command in (align, merge):
        command.add_argument("--out", required=True, metavar="FILE",
                             help="the new map: a .csv file, or a folder for landmarks.csv")
    for command in (align, merge, diff):
        command.add_argument("--survey-sigma", type=_finite, default=SURVEY_SIGMA, metavar="M",
                             help="the accuracy of rows that state none (default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0


def _align(args: argparse.Namespace) -> None:
    if args.to is not None and (args.x_axis is not None or args.height is not None):
        args.refuse("--x-axis and --height go with --origin, not with --to")
    marks = _read(args.map)
    if args.to is None:
        with _naming(f"cannot align {args.map}"):
            transform = frames.by_anchors(marks, args.origin, args.x_axis, args.height,
                                          args.survey_sigma)
        aligned = transform.landmarks(marks)
    else:
        reference = _read(args.to)
        with _naming(f"cannot align {args.map} to {args.to}"):
            alignment = merging.align(marks, reference, 2, args.survey_sigma)
        transform = alignment.transform.rigid()
        aligned = frames.into_frame_of(marks, reference, alignment)
        gaps = np.linalg.norm(alignment.differences[alignment.agree], axis=1)
        _print(f"Fitted to {len(gaps)} anchors, which agree to {gaps.max():.2f} m.")
        if alignment.moved:
            _print(f"Left out of the fit, as they do not agree: {list_ids(alignment.moved)}")
        if alignment.transform.scale != 1:
            _print(f"{args.map} is {_size(alignment.transform)} than {args.to}. The fit allows "
                   "for that, and the map keeps its size.")
    _print(f"The map is {_movement(transform)}.")
    if (origin := origin_of(marks)) and not origin_of(aligned):
        place = earth.to_geodetic(origin, transform.inverse().points(np.zeros(3)))
        bearing = (90 + math.degrees(transform.yaw)) % 360
        say("The axes are no longer east, north, up, so the new map cannot be used with GNSS. Its "
            f"origin is at {place[0]:.8f}, {place[1]:.8f}, {place[2]:.3f} m, and its x axis points "
            f"{bearing:.2f}° clockwise from true north.")
    _save(args.out, aligned)


def _merge(args: argparse.Namespace) -> None:
    maps = {path: _read(path) for path in (args.map, *args.others)}
    merged = merging.merge(maps, args.survey_sigma)
    if merged.refused:
        raise InputError(printable("; ".join(
            f"cannot merge {path} with {', '.join(merged.transforms)}: {cause}"
            for path, cause in merged.refused.items())))
    if len(merged.landmarks) > MAX_ANCHORS:
        raise InputError(f"the merged map would have {len(merged.landmarks)} anchors; the limit "
                         f"is {MAX_ANCHORS}")
    for path, transform in merged.transforms.items():
        if path != args.map:
            _print(f"{path} is {_movement(transform)}.")
        if transform.scale != 1:
            others = [other for other, one in merged.transforms.items() if one.scale == 1]
            _print(f"{path} is off in scale: it is {_size(transform)} than {', '.join(others)}, "
                   "and is rescaled. Check a long distance with a tape.")
        if origin_of(maps[path]) and not origin_of(merged.landmarks):
            say(f"{path} is tied to the earth, and the merged map is not. To keep that, align "
                f"{args.map} to it first.")
    for anchor, move in merged.moved.items():
        _print(f"Anchor {anchor} has moved by {move.distance:.2f} m, and is put where "
               f"{move.believed} has it.")
    _save(args.out, merged.landmarks)


def _diff(args: argparse.Namespace) -> None:
    before, after = _read(args.map), _read(args.other)
    with _naming(f"cannot compare {args.other} with {args.map}"):
        alignment = merging.align(after, before, survey_sigma=args.survey_sigma)
    moved, rows = alignment.moved, {}
    _print(f"To lie on {args.map}, {args.other} is {_movement(alignment.transform)}.")
    if alignment.transform.scale != 1:
        _print(f"It is also {_size(alignment.transform)}, which is taken out below.")
    for name, way, deviations in zip(alignment.common, alignment.differences, alignment.deviations,
                                     strict=True):
        rows[name] = [printable(name), *map(_metres, (*way, math.hypot(*way))),
                      f"{deviations:.1f}", "moved" * (name in moved)]
    print(markdown_table(["Anchor", "dx (m)", "dy (m)", "dz (m)", "Distance (m)", "Deviations", ""],
                         map(rows.__getitem__, in_order(rows))))
    for path, marks in ((args.map, before), (args.other, after)):
        names = [mark.anchor for mark in marks if mark.mapped]
        if alone := set(names) - match_ids(rows, names).keys():
            _print(f"Settled only in {path}: {', '.join(in_order(alone))}")
    _print(f"Moved by more than their uncertainty: {', '.join(in_order(moved))}" if moved
           else "No anchor has moved by more than its uncertainty.")


def _export(args: argparse.Namespace) -> None:
    marks = {mark.anchor: mark for mark in _read(args.map)}
    with _naming(f"cannot export {args.map} for {args.format}"):
        text = kits.format_list([marks[name] for name in in_order(marks) if marks[name].mapped],
                                args.format)
    if vague := [name for name, mark in marks.items() if not mark.mapped]:
        say(f"Left out, as they are not settled: {list_ids(in_order(vague))}")
    if args.out is None:
        print(text, end="")
        return
    out = follow_links(args.out.expanduser())
    if out.exists() and out.read_bytes() != text.encode():
        say(f"the old file is kept as {keep_old(out)}")
    with write_atomically(out) as file:
        file.write(text)


def _read(path: str) -> list[Landmark]:
    marks = read_map(path, MAX_ANCHORS)
    if not any(mark.mapped for mark in marks):
        raise InputError(f"the map {path} holds no settled anchor")
    return marks


def _save(path: str, marks: Sequence[Landmark]) -> None:
    if note := save_map(path, marks, converged=True, ours=False):
        say(note)
    settled = sum(mark.mapped for mark in marks)
    _print(f"Wrote {map_file(path)}, with {settled} of {len(marks)} anchors settled.")


@contextmanager
def _naming(what: str) -> Iterator[None]:
    try:
        yield
    except (merging.Mismatch, InputError) as error:
        raise InputError(printable(f"{what}: {error}")) from None


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of metres, such as 2.5")


def _movement(transform: merging.Transform) -> str:
    shift = ", ".join(map(_metres, transform.rigid().points(np.zeros(3))))
    turn = round(math.remainder(math.degrees(transform.yaw), 360), 1) + 0.0
    return f"turned by {turn:.1f}° and shifted by ({shift}) m"


def _size(transform: merging.Transform) -> str:
    excess = 100 * (1 / transform.scale - 1)
    return f"{abs(excess):.1f} % {'larger' if excess > 0 else 'smaller'}"


def _metres(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"  # no "-0.00"


def _print(line: str) -> None:
    print(printable(line))
