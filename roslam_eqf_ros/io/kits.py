"""Anchor lists as UWB kits take them. They hold ids and positions, as a survey does."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import yaml

from ..ids import list_ids
from ..types import Landmark
from .csv.sources import parse_id
from .csv.tables import format_text
from .files import InputError, open_text

_LARGEST_FILE = 1 << 22  # characters; a longer file is no anchor list
_FARTHEST = (2**31 - 1) / 1000  # m; the kits hold millimetres in 32 bits
_WHOLE = r"([-+]?\d+)"
_APS = re.compile(rf"(.+?):?\s+aps\s+{_WHOLE}\s+{_WHOLE}\s+{_WHOLE}", re.IGNORECASE)
_DEVICE = re.compile(rf"DeviceCoordinates\((0[xX][0-9a-fA-F]+|\d+),\w+,"
                     rf"Coordinates\({_WHOLE},{_WHOLE},{_WHOLE}\)\)")
_YAML_FORM = "ID: {x: X, y: Y, z: Z}, in m and with decimal points"
_Entry = tuple[int, str, Sequence[str]]  # line, id, and x, y and z


def _dwm1001(marks: Sequence[Landmark]) -> list[str]:
    names = [mark.anchor if mark.anchor.isalnum() else format_text(mark.anchor) for mark in marks]
    return ["# Type each aps command into the shell of the anchor before it. In mm.",
            *(f"{name}: aps {' '.join(_millimetres(mark))}"
              for name, mark in zip(names, marks, strict=True))]


def _bitcraze(marks: Sequence[Landmark]) -> list[str]:
    _require(marks, lambda name: name in map(str, range(256)), "a number from 0 to 255")
    return ["{}: {{x: {}, y: {}, z: {}}}".format(mark.anchor, *_metres(mark)) for mark in marks]


def _pozyx(marks: Sequence[Landmark]) -> list[str]:
    # A driver that gives ids as integers leaves them decimal, so digits alone are taken as that.
    if all(re.fullmatch("0|[1-9][0-9]*", mark.anchor) for mark in marks):
        _require(marks, lambda name: int(name) < 2**16, "a number of 16 bits")
        note = ["# The ids are taken as decimal. If they are hexadecimal, put 0x before each."]
        ids = [mark.anchor for mark in marks]
    else:
        _require(marks, lambda name: re.fullmatch("(?i)(0x)?[0-9a-f]{1,4}", name),
                 "a hexadecimal number of 16 bits")
        note, ids = [], [re.sub("(?i)^(0x)?", "0x", mark.anchor) for mark in marks]
    devices = (f"    DeviceCoordinates({name}, 1, Coordinates({', '.join(_millimetres(mark))})),"
               for name, mark in zip(ids, marks, strict=True))
    return [*note, "anchors = [", *devices, "]"]


def _xyz(marks: Sequence[Landmark]) -> list[str]:
    return ["anchor,x,y,z", *(",".join([format_text(m.anchor), *_metres(m)]) for m in marks)]


FORMATS = {"dwm1001": _dwm1001, "bitcraze": _bitcraze, "pozyx": _pozyx, "xyz": _xyz}


def format_list(marks: Sequence[Landmark], kit: str) -> str:
    """Raises InputError if the kit cannot hold these ids or places."""
    if kit != "xyz" and any(np.abs(mark.position).max() > _FARTHEST for mark in marks):
        raise InputError("its coordinates are too large for a kit; bring the origin to the site "
                         "with roslam-eqf map align")
    return "".join(line + "\n" for line in FORMATS[kit](marks))


def _require(marks: Sequence[Landmark], is_valid: Callable[[str], object], what: str) -> None:
    if wrong := [mark.anchor for mark in marks if not is_valid(mark.anchor)]:
        raise InputError(f"this kit's ids are each {what}, and these are not: {list_ids(wrong)}")


def _millimetres(mark: Landmark) -> list[str]:
    return [str(round(1000 * value)) for value in mark.position.tolist()]


def _metres(mark: Landmark) -> list[str]:
    return [f"{round(value, 3) + 0.0:.3f}" for value in mark.position.tolist()]  # no "-0.000"


def read_list(path: Path) -> list[Landmark] | None:
    """The anchors of a kit's list, known by its content. None if the file is no such list."""
    with open_text(path) as file:
        text = file.read(_LARGEST_FILE).replace("\u00a0", " ")
        if file.read(1):
            return None
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)
             if line.strip() and not line.lstrip().startswith("#")]
    content = "\n".join(line for _, line in lines)
    if re.search(r"(?i)\baps\s+[-+]?\d", content):
        return _landmarks(path, _aps_entries(path, lines), 1000)
    if re.search(r"DeviceCoordinates\s*\(", content):
        return _landmarks(path, _device_entries(path, text), 1000)
    if all(re.search(rf"""(?i)\b{axis}["']?\s*:""", content) for axis in "xy"):
        return _landmarks(path, _yaml_entries(path, text), 1)
    return None


def _aps_entries(path: Path, lines: Sequence[tuple[int, str]]) -> Iterator[_Entry]:
    for number, line in lines:
        if not (match := _APS.fullmatch(re.sub(r'\s+#[^"]*$', "", line))):
            raise InputError(f"{path}, line {number}: this is not ID: aps X Y Z, in whole mm")
        yield number, next(csv.reader([match[1]], delimiter="\n"))[0], match.groups()[1:]


def _device_entries(path: Path, text: str) -> Iterator[_Entry]:
    """The file is Python, but it is only searched, never run."""
    code = re.sub("#.*", "", text)
    for call in re.finditer(r"DeviceCoordinates\s*\([^)]*\)?[\s,]*\)?", code):
        number = code.count("\n", 0, call.start()) + 1
        if not (match := _DEVICE.fullmatch(re.sub(r"\s|,\s*(?=\))", "", call[0]))):
            raise InputError(f"{path}, line {number}: this is not DeviceCoordinates(ID, 1, "
                             "Coordinates(X, Y, Z)), in whole mm")
        yield number, match[1], match.groups()[1:]


def _yaml_entries(path: Path, text: str) -> Iterator[_Entry]:
    try:
        root = yaml.compose(text, yaml.BaseLoader)  # unlike loading, it leaves ids as text
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: this is not a list of {_YAML_FORM}")
    for key, place in root.value:
        number, axes = key.start_mark.line + 1, []
        if isinstance(key, yaml.ScalarNode) and isinstance(place, yaml.MappingNode):
            axes = sorted((str(axis.value).lower(), to.value) for axis, to in place.value
                          if isinstance(to, yaml.ScalarNode))
        if [axis for axis, _ in axes] != ["x", "y", "z"]:
            raise InputError(f"{path}, line {number}: this is not {_YAML_FORM}")
        yield number, key.value, [value for _, value in axes]


def _landmarks(path: Path, entries: Iterator[_Entry], per_metre: int) -> list[Landmark]:
    marks: dict[str, Landmark] = {}
    for number, cell, values in entries:
        try:
            name, position = parse_id(cell), [float(value) / per_metre for value in values]
            if not all(map(math.isfinite, position)):
                raise ValueError("the position is not finite")
            if name in marks:
                raise ValueError(f"anchor {name!r} is listed twice")
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        marks[name] = Landmark(name, np.array(position))
    return list(marks.values())
