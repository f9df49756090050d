"""One reader for every CSV file: recordings, truth and maps, however they were saved."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

from ..files import UNDECODABLE, InputError, open_text
from .headings import UNITS, Heading, Hints, find_column, parse_heading, spell_unit
from .times import format_stamp, parse_stamp

__all__ = ["MissingColumns", "Table", "format_stamp", "format_text", "parse_stamp", "parse_text"]

Row = TypeVar("Row")

_HEAD_LINES = 200  # in which the header and the decimal mark are looked for
_DELIMITERS = ",;\t| "
_TEXT_COLUMNS = ("anchor", "other", "tag", "state", "joint", "saved_sigmas")
_NO_HINTS = Hints()
_FORMULA_START = ("=", "+", "-", "@", "'", "#")
_SPREADSHEET_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d+")


class MissingColumns(InputError):
    """No line names all the columns. `headings` are those of the line that comes nearest."""

    def __init__(self, message: str, headings: Sequence[Heading] = ()) -> None:
        super().__init__(message)
        self.headings = headings


class Table:
    """A file with named columns, in any order, case, unit, Unicode encoding and delimiter.

    A column named like `range:A` is one of several of its kind, whose heading `hints` gives.
    """

    def __init__(self, path: Path, required: Sequence[str], optional: Sequence[str] = (),
                 hints: Hints = _NO_HINTS) -> None:
        self.path, self._hints = path, hints
        with open_text(path) as file:
            head = [file.readline(1 << 16) for _ in range(_HEAD_LINES)]
        self._skip, self._delimiter, self._header = self._find_header(head, required)
        self.columns: list[str] = []
        self.units: dict[str, str] = {}  # those that a heading or a hint states
        self.divisors: dict[str, float] = {}  # to SI, of every column but `t` that needs one
        self.assumed: list[str] = []  # in words, whatever is not read as it stands
        self._places: list[int] = []
        for name in (*required, *optional):
            self._add_column(name)
        self._decimal = self._find_decimal_mark(head[self._skip:])

    def rows(
        self, parse: Callable[[Sequence[str]], Row], on_bad_row: Callable[[str], None] | None = None
    ) -> Iterator[Row]:
        """Yield `parse(cells of self.columns)`. A bad row raises unless `on_bad_row` takes it.

        `parse` uses `float`, `parse_stamp` and `parse_text`. It gets a second try with tidied
        cells if it raises ValueError, so that clean files pay nothing for untidy ones.
        """
        pick, width, delimiter = itemgetter(*self._places), len(self._header), self._delimiter
        parse, plain = self._in_si_units(parse), self._decimal == "."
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
                tidied = []
                try:
                    if tidied := self._tidy(line):
                        yield parse(tidied)
                except (ValueError, csv.Error) as error:
                    cause = str(error)
                    if cause.endswith("float: ''"):
                        cause = f"{self.columns[tidied.index('')]} is missing"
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
        raise MissingColumns(f"{self.path}, line {nearest[0]}: no column {', '.join(nearest[1])}; "
                             f"the header must name {','.join(required)}", nearest[2])

    def _add_column(self, name: str) -> None:
        places = find_column(name, self._header, self._hints)
        where = f"{self.path}, line {self._skip}"
        if len(places) > 1:
            raise InputError(f"{where}: there are two columns {name} "
                             f"({' and '.join(self._header[place].text for place in places[:2])})")
        if not places:
            return
        heading, kind = self._header[places[0]], name.partition(":")[0]
        self.columns.append(name)
        self._places.append(places[0])
        if heading.label.casefold() != name and name not in self._hints.columns:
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

    def _find_decimal_mark(self, lines: list[str]) -> str:
        numeric = [place for name, place in zip(self.columns, self._places, strict=True)
                   if name not in _TEXT_COLUMNS]
        votes = {".": 0, ",": 0}
        for line in lines:
            cells = _split(line.replace("\0", ""), self._delimiter)
            for place in numeric:
                if place < len(cells) and (mark := re.search(r"([.,])\d[^.,]*$", cells[place])):
                    votes[mark[1]] += 1
        return max(votes, key=votes.__getitem__)

    def _tidy(self, line: str) -> list[str]:
        """The wanted cells with plain numbers; none for a row that holds no data."""
        line = line.strip("\0\x1a\ufeff\n")
        cells = _split(line, self._delimiter)
        comment = re.match(r"\s*#(\s|#|$)", line) or (line[:1] == "#" and len(cells) == 1)
        if not any(cells) or comment or _is_header(cells, self._header):
            return []
        if any(cells[len(self._header):]):
            hint = "; decimal commas need ; between cells" if self._delimiter == "," else ""
            raise ValueError(f"{len(cells)} cells under {len(self._header)} headings{hint}")
        cells += [""] * (len(self._header) - len(cells))
        filled = {place for place, cell in enumerate(cells) if cell}
        if self.columns[0] == "t" and len(filled) > 1 and filled.isdisjoint(self._places[1:]):
            return []  # a row of another sensor, in a file that holds several
        return [cells[place] if name in _TEXT_COLUMNS else self._number(name, cells[place])
                for name, place in zip(self.columns, self._places, strict=True)]

    def _number(self, name: str, cell: str) -> str:
        if name == "t" and ":" in cell:
            return cell
        text = cell.replace("\u2212", "-")
        group = "," if self._decimal == "." else "."
        if re.fullmatch(rf"[-+]?\d{{1,3}}([{group}'’\s]\d{{3}})+[{self._decimal}]\d+", text):
            text = re.sub(rf"[{group}'’\s]", "", text)
        if group in text:
            raise ValueError(f"{name} is {cell!r}, but the file's decimal mark is "
                             f"{self._decimal!r}; use one mark, and no thousands separator")
        text = text.replace(",", ".")
        try:
            float(text or 0)  # whether it may be empty is for the caller to say
        except ValueError:
            raise ValueError(f"{name} is {cell!r}, which is not a number") from None
        return text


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
