"""One reader for every CSV file: recordings, truth and maps, however they were saved."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TextIO, TypeVar

from ..files import UNDECODABLE, InputError, open_text

Row = TypeVar("Row")

MAX_STAMP = 9 * 10**18  # ns; about what 64 bits hold
_HEAD_LINES = 200  # in which the header and the decimal mark are looked for
_DELIMITERS = ",;\t| "
_TEXT_COLUMNS = ("anchor", "other", "tag", "state")
_SI_UNIT = re.compile(r"\s*[(\[](s|m|rad/s|m/s(²|\^?2))[)\]]$")
_FORMULA_START = ("=", "+", "-", "@", "'", "#")
_SPREADSHEET_NUMBER = re.compile(r"\d[.,]\d+E\+\d\d+")


class Table:
    """A file with named columns, in any order, case, Unicode encoding and delimiter."""

    def __init__(self, path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        self.path = path
        self._file: TextIO | None = None
        with open_text(path) as file:
            head = [file.readline(1 << 16) for _ in range(_HEAD_LINES)]
        self._skip, self._delimiter, self._header = self._find_header(head, required)
        self.columns = [name for name in (*required, *optional) if name in self._header]
        if twice := [name for name in self.columns if self._header.count(name) > 1]:
            raise InputError(f"{path}, line {self._skip}: there are two columns {twice[0]}")
        self._places = [self._header.index(name) for name in self.columns]
        self._decimal = self._find_decimal_mark(head[self._skip:])

    def rows(
        self, parse: Callable[[Sequence[str]], Row], on_bad_row: Callable[[str], None] | None = None
    ) -> Iterator[Row]:
        """Yield `parse(cells of self.columns)`. A bad row raises unless `on_bad_row` takes it.

        `parse` uses `float`, `parse_stamp` and `parse_text`. It gets a second try with tidied
        cells if it raises ValueError, so that clean files pay nothing for untidy ones.
        """
        pick, width = itemgetter(*self._places), len(self._header)
        plain = self._decimal == "."
        with open_text(self.path) as self._file:
            for number, line in enumerate(islice(self._file, self._skip, None), self._skip + 1):
                if plain and '"' not in line and "#" not in line:
                    cells = line.split(self._delimiter)
                    if len(cells) == width:
                        try:
                            yield parse(pick(cells))
                            continue
                        except ValueError:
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

    def progress(self) -> float:
        """The share of the file that `rows` has read."""
        if self._file is None or self._file.closed:
            return float(self._file is not None)
        return self._file.buffer.tell() / self.path.stat().st_size

    def _find_header(self, head: list[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
        nearest: tuple[int, list[str]] = (1, [])
        for number, line in enumerate(head, 1):
            for delimiter in _DELIMITERS:
                names = _names(line, delimiter)
                found = [name for name in required if name in names]
                if len(found) == len(required):
                    return number, delimiter, names
                if len(found) > len(nearest[1]):
                    nearest = number, found
        if not any(line.strip() for line in head):
            raise InputError(f"{self.path} is empty; it needs the columns {','.join(required)}")
        missing = ", ".join(name for name in required if name not in nearest[1])
        raise InputError(f"{self.path}, line {nearest[0]}: no column {missing}; "
                         f"the header must name {','.join(required)}, in SI units")

    def _find_decimal_mark(self, lines: list[str]) -> str:
        numeric = [self._header.index(name) for name in self.columns if name not in _TEXT_COLUMNS]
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
        if not any(cells) or comment or _names(line, self._delimiter) == self._header:
            return []
        if any(cells[len(self._header):]):
            hint = "; decimal commas need ; between cells" if self._delimiter == "," else ""
            raise ValueError(f"{len(cells)} cells under {len(self._header)} headings{hint}")
        cells += [""] * (len(self._header) - len(cells))
        return [cells[place] if name in _TEXT_COLUMNS else self._number(name, cells[place])
                for name, place in zip(self.columns, self._places, strict=True)]

    def _number(self, name: str, cell: str) -> str:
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


def _names(line: str, delimiter: str) -> list[str]:
    cells = _split(line.replace("\0", "").lstrip("#\ufeff"), delimiter)
    return [_SI_UNIT.sub("", cell.casefold()) for cell in cells]


def parse_stamp(text: str) -> int:
    """Seconds as text to exact nanoseconds: a float near 1.7e9 s resolves only 240 ns."""
    whole, _, fraction = text.partition(".")
    if 0 < len(fraction) <= 9 and fraction.isdigit():
        stamp = int(whole + fraction.ljust(9, "0"))
    elif abs(float(text)) < MAX_STAMP:
        stamp = round(Decimal(text.strip()).scaleb(9))
    else:
        stamp = MAX_STAMP
    if abs(stamp) >= MAX_STAMP:
        raise ValueError(f"t is {text.strip()!r}, which is not a time in seconds")
    return stamp


def format_stamp(stamp: int) -> str:
    """Nanoseconds as exact seconds."""
    whole, fraction = divmod(abs(stamp), 1_000_000_000)
    return f"{'-' if stamp < 0 else ''}{whole}.{fraction:09d}"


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
