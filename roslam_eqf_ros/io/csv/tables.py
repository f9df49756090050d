"""One reader for every CSV file: recordings, truth and maps, however they were saved."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

from ..files import UNDECODABLE, InputError, open_text
from .echo import echoed_message
from .headings import LENGTH, UNITS, Heading, Hints, find_column, parse_heading, spell_unit
from .numbers import Notation
from .times import format_stamp, parse_stamp

__all__ = ["BadHeader", "MissingColumns", "Table", "format_stamp", "format_text", "parse_stamp",
           "parse_text"]

Row = TypeVar("Row")

_HEAD_LINES = 200  # in which the header and the decimal mark are looked for
_DELIMITERS = ",;\t| "
_TEXT_COLUMNS = ("anchor", "other", "tag", "state", "joint", "saved_sigmas")
_NO_HINTS = Hints()
_FORMULA_START = ("=", "+", "-", "@", "'", "#")
_SPREADSHEET_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d+")
_LIST = re.compile(r"(?:array\('\w', )?[(\[](.*?)[)\]]+")  # as Python prints one
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|([^,;\s]+)""")


class BadHeader(InputError):
    """A header that does not name each column once. Its `headings` may suit another layout."""

    def __init__(self, message: str, headings: Sequence[Heading] = ()) -> None:
        super().__init__(message)
        self.headings = headings


class MissingColumns(BadHeader):
    """No line names all the columns. `headings` are those of the line that comes nearest."""


class Table:
    """A file with named columns, in any order, case, unit, Unicode encoding and delimiter.

    A column named like `range:A` is one of several of its kind, whose heading `hints` gives.
    """

    def __init__(self, path: Path, required: Sequence[str], optional: Sequence[str] = (),
                 hints: Hints = _NO_HINTS) -> None:
        self.path, self._hints = path, hints
        with open_text(path) as file:
            head = [file.readline(1 << 16) for _ in range(_HEAD_LINES)]
        self.assumed: list[str] = []  # in words, whatever is not read as it stands
        self._skip, self._delimiter, self._header = self._find_header(head, required)
        self.columns: list[str] = []
        self.labels: dict[str, str] = {}  # each column's name in the file
        self.units: dict[str, str] = {}  # those that a heading or a hint states
        self.divisors: dict[str, float] = {}  # to SI, of every column but `t` that needs one
        self._places: list[int] = []
        self._nanoseconds: int | None = None  # their place, if `t` holds only the whole seconds
        for name in (*required, *optional):
            self._add_column(name)
        self._notation = self._find_notation(head[self._skip:])
        self.assumed += self._notation.assumed
        self.may_be_short = True  # whether a row with too few cells lacks only its last ones

    def rows(
        self, parse: Callable[[Sequence[str]], Row], on_bad_row: Callable[[str], None] | None = None
    ) -> Iterator[Row]:
        """Yield `parse(cells of self.columns)`. A bad row raises unless `on_bad_row` takes it.

        `parse` uses `float`, `parse_stamp` and `parse_text`. It gets a second try with tidied
        cells if it raises ValueError, so that clean files pay nothing for untidy ones.
        """
        pick, width, delimiter = itemgetter(*self._places), len(self._header), self._delimiter
        parse = self._in_si_units(parse)
        plain = self._notation.decimal == "." and self._nanoseconds is None
        with open_text(self.path) as file:
            for number, line in enumerate(islice(file, self._skip, None), self._skip + 1):
                if plain and "#" not in line:
                    try:
                        cells = _split(line, delimiter) if '"' in line else line.split(delimiter)
                        if len(cells) == width:
                            yield parse(pick(cells))
                            continue
                    except (ValueError, csv.Error):
                        pass
                cells = []
                try:
                    for cells in self._tidy(line):
                        yield parse(cells)
                except (ValueError, csv.Error) as error:
                    cause = str(error)
                    if cause.endswith("float: ''"):
                        cause = f"{self.columns[cells.index('')]} is missing"
                    message = f"{self.path}, line {number}: {cause}"
                    if on_bad_row is None:
                        raise InputError(message) from None
                    on_bad_row(message)

    def _find_header(
        self, head: list[str], required: Sequence[str]
    ) -> tuple[int, str, list[Heading]]:
        if not any(line.strip() for line in head):
            raise InputError(f"{self.path} is empty; it needs the columns {','.join(required)}")
        nearest: tuple[int, list[str], list[Heading]] = (1, list(required), [])
        for number, line in enumerate(head, 1):
            for delimiter in filter(line.__contains__, _DELIMITERS):
                headings = _headings(line, delimiter)
                missing = [name for name in required
                           if not find_column(name, headings, self._hints)]
                if not missing:
                    return number, delimiter, headings
                if (len(missing), -len(headings)) < (len(nearest[1]), -len(nearest[2])) and (
                        len(missing) < len(required)):
                    nearest = number, missing, headings
        for skipped, line in enumerate(head):  # warnings may come before the first message
            if echoed := echoed_message(line.split(",")):
                headings = list(map(parse_heading, echoed[1]))
                if all(find_column(name, headings, self._hints) for name in required):
                    self.assumed.append(f"the rows are {echoed[0]} messages from ros2 topic echo")
                    return skipped, ",", headings
                break
        raise MissingColumns(f"{self.path}, line {nearest[0]}: no column {', '.join(nearest[1])}; "
                             f"the header must name {','.join(required)}", nearest[2])

    def _add_column(self, name: str) -> None:
        places = find_column(name, self._header, self._hints)
        where = f"{self.path}, line {self._skip}"
        if name == "t" and [self._header[place].unit for place in places] == ["s", "ns"]:
            self._nanoseconds = places.pop()
        if len(places) > 1:
            both = " and ".join(self._header[place].text for place in places[:2])
            raise BadHeader(f"{where}: there are two columns {name} ({both})", self._header)
        if not places:
            return
        heading, kind = self._header[places[0]], name.partition(":")[0]
        self.columns.append(name)
        self.labels[name] = heading.label
        self._places.append(places[0])
        is_field = "_" in name  # of a message, which the heading names in full
        if heading.label.casefold() != name and name not in self._hints.columns and not is_field:
            self.assumed.append(f"{name} is {heading.label}")
        unit = spell_unit(self._hints.units.get(kind, heading.unit))
        if not unit or kind not in UNITS:
            return
        if unit not in UNITS[kind]:
            raise InputError(f"{where}: the unit of {kind} is {unit!r}, not one of "
                             + ", ".join(UNITS[kind]))
        self.units[name] = unit
        if UNITS[kind][unit] != 1:
            self.assumed.append(f"{kind} is in {unit}")
            if name != "t":
                self.divisors[name] = UNITS[kind][unit]

    def _in_si_units(self, parse: Callable[[Sequence[str]], Row]) -> Callable[[Sequence[str]], Row]:
        divisors = [self.divisors.get(name) for name in self.columns]

        def converted(cells: Sequence[str]) -> Row:
            return parse([repr(float(cell) / divisor) if divisor and cell.strip() else cell
                          for cell, divisor in zip(cells, divisors, strict=True)])

        return converted if self.divisors else parse

    def _find_notation(self, lines: list[str]) -> Notation:
        rows = [_split(line.replace("\0", ""), self._delimiter) for line in lines]
        cells = {name: [row[place] for row in rows if place < len(row)]
                 for name, place in zip(self.columns, self._places, strict=True)
                 if not _is_text(name)}
        metres = {}
        for name in cells:
            if UNITS.get(kind := name.partition(":")[0]) is LENGTH:
                unstated = self._hints.range_scale if kind == "range" else 1.0
                metres[name] = 1 / self.divisors[name] if name in self.divisors else unstated
        try:
            return Notation(cells, metres, fine_time=self.units.get("t", "s") != "s")
        except ValueError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _tidy(self, line: str) -> list[list[str]]:
        """The wanted cells with plain numbers, for each sample that the line holds."""
        line = line.strip("\0\x1a\ufeff\n")
        cells = _split(line, self._delimiter)
        comment = re.match(r"\s*#(\s|#|$)", line) or (line[:1] == "#" and len(cells) == 1)
        if not any(cells) or comment or _is_header(cells, self._header):
            return []
        if any(cells[len(self._header):]) or (
                len(cells) < len(self._header) and not self.may_be_short):
            commas = self._delimiter == "," and self.may_be_short
            hint = "; decimal commas need ; between cells" * commas
            raise ValueError(f"{len(cells)} cells under {len(self._header)} headings{hint}")
        cells += [""] * (len(self._header) - len(cells))
        filled = {place for place, cell in enumerate(cells) if cell}
        if self.columns[0] == "t" and len(filled) > 1 and filled.isdisjoint(self._places[1:]):
            return []  # a row of another sensor, in a file that holds several
        row = {name: cells[place] for name, place in zip(self.columns, self._places, strict=True)}
        if self._nanoseconds is not None:
            row["t"] = self._joined_time(row["t"], cells[self._nanoseconds])
        return [[cell if _is_text(name) or (name == "t" and ":" in cell)
                 else self._notation.plain(name, cell) for name, cell in one.items()]
                for one in _unpacked(row)]

    def _joined_time(self, seconds: str, nanoseconds: str) -> str:
        whole, part = (float(self._notation.plain("t", cell) or "nan")
                       for cell in (seconds, nanoseconds))
        if not (whole.is_integer() and 0 <= part < 1e9):
            raise ValueError(f"{seconds!r} and {nanoseconds!r} are not the whole seconds and the "
                             "nanoseconds of one time")
        return f"{whole:.0f}{self._notation.decimal}{part:09.0f}"


def _is_text(name: str) -> bool:
    return name.partition(":")[0] in _TEXT_COLUMNS


def _unpacked(row: dict[str, str]) -> list[dict[str, str]]:
    """A row for each item, if it holds a list of ids beside a list of ranges."""
    lists = [_LIST.fullmatch(row.get(name, "")) for name in ("anchor", "range")]
    if not all(lists):
        return [row]
    anchors, ranges = (["".join(item) for item in _ITEM.findall(one[1])] for one in lists if one)
    if len(anchors) != len(ranges):
        raise ValueError(f"a list of {len(anchors)} ids is beside a list of {len(ranges)} ranges")
    return [row | {"anchor": anchor, "range": distance}
            for anchor, distance in zip(anchors, ranges, strict=True)]


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _headings(line: str, delimiter: str) -> list[Heading]:
    cells = _split(line.replace("\0", "").lstrip("#\ufeff"), delimiter)
    return list(map(parse_heading, cells))


def _is_header(cells: Sequence[str], header: Sequence[Heading]) -> bool:
    return len(cells) == len(header) and all(
        cell.lstrip("#\ufeff ").casefold() == heading.text.casefold()
        for cell, heading in zip(cells, header, strict=True))


def parse_text(cell: str) -> str:
    """An id, less the marks that keep it text in a spreadsheet."""
    text = cell.strip()
    if text.isalnum():
        return text
    if UNDECODABLE in text:
        raise ValueError(f"{text!r} is not in UTF-8; save the file as UTF-8")
    if _SPREADSHEET_NUMBER.fullmatch(text):
        raise ValueError(f"a spreadsheet has turned an id into the number {text}; "
                         "import that column as text")
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    if text.startswith("'"):
        return re.sub(r"\\u([0-9a-f]{4})", lambda m: chr(int(m[1], 16)), text[1:])
    return text.replace("\u00a0", " ")


def format_text(text: str) -> str:
    """A quoted cell that no spreadsheet runs as a formula, and that `parse_text` restores."""
    escaped = re.sub(r"[\\\x00-\x1f\x7f-\xa0\ud800-\udfff\ufffd]|\s\Z",
                     lambda m: f"\\u{ord(m[0]):04x}", text)
    if (escaped != text or text.startswith(_FORMULA_START) or text[:1].isspace()
            or _SPREADSHEET_NUMBER.fullmatch(text)):
        text = "'" + escaped
    return '"' + text.replace('"', '""') + '"'
