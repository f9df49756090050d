"""The layouts in which a file may hold one stream's samples."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, islice, pairwise
from pathlib import Path
from typing import Protocol, TypeVar

from ...types import ImuSample, RangeSample, Sample
from ..drivers.dwm1001_lines import parse_line
from ..files import InputError, open_text
from ..messages.decode import MAX_ID_LENGTH
from .headings import Hints, anchor_columns, paired_columns, spell_unit
from .tables import BadHeader, MissingColumns, Table, parse_text
from .times import ISO_8601, parse_stamp, parse_time

Time = TypeVar("Time")
OnBadRow = Callable[[str], None]
Key = tuple[float, tuple[str, ...]]  # the time in the file's own unit, and the ids
_STAMPED_LINE = re.compile(rf"\[?(?P<t>{ISO_8601.pattern}|\d+(\.\d+)?)[],;:\s]+(?P<rest>.*)")


class Source(Protocol):
    path: Path
    unit: str | None  # of the times, if the file or the user states it
    assumed: list[str]

    def keys(self) -> Iterator[Key]:
        """Those of each good row. Quicker than `samples`."""

    def samples(self, digits: int, on_bad_row: OnBadRow) -> Iterator[Sample]:
        """In the order of the file, whose unit of time has so many digits of nanoseconds."""


class Rows:
    """A table with a row for each sample: its time, its ids, then its values."""

    def __init__(self, table: Table, parse: Callable[[int, Sequence[str]], Sample]) -> None:
        self.table, self._parse = table, parse
        self.path, self.unit, self.assumed = table.path, table.units.get("t"), table.assumed

    def keys(self) -> Iterator[Key]:
        is_id = [name in ("anchor", "other", "tag") for name in self.table.columns]
        first_value, has_ids = is_id.index(False, 1), any(is_id)

        def key(cells: Sequence[str]) -> Key:
            float(cells[first_value])  # fails on a row of another sensor
            return parse_time(cells[0]), tuple(compress(cells, is_id)) if has_ids else ()

        return self.table.rows(key, _ignore)

    def samples(self, digits: int, on_bad_row: OnBadRow) -> Iterator[Sample]:
        parse = self._parse
        return self.table.rows(lambda cells: parse(parse_stamp(cells[0], digits), cells),
                               on_bad_row)


class RangesInColumns:
    """A table of ranges with a row for each time. An empty cell is an anchor that was not heard.

    Each column of ranges belongs to one of `anchors`. With none, each follows a column of ids.
    """

    def __init__(self, table: Table, anchors: Sequence[str] = ()) -> None:
        self.table, self._anchors = table, anchors
        self.path, self.unit = table.path, table.units.get("t")
        self.assumed = [*table.assumed, f"the anchors {', '.join(anchors)} have a column each"
                        if anchors else "the numbered columns are pairs of id and range"]

    def keys(self) -> Iterator[Key]:
        rows = self.table.rows(lambda cells: (parse_time(cells[0]), self._heard(cells)), _ignore)
        return ((time, (anchor, tag)) for time, heard in rows for anchor, _, tag in heard)

    def samples(self, digits: int, on_bad_row: OnBadRow) -> Iterator[Sample]:
        rows = self.table.rows(lambda cells: (parse_stamp(cells[0], digits), self._heard(cells)),
                               on_bad_row)
        return (RangeSample(stamp, *one) for stamp, heard in rows for one in heard)

    def _heard(self, cells: Sequence[str]) -> list[tuple[str, float, str]]:
        tag = parse_text(cells[-1]) if self.table.columns[-1] == "tag" else ""
        if self._anchors:
            pairs = zip(self._anchors, cells[1:], strict=False)
            return [(anchor, float(cell), tag) for anchor, cell in pairs if cell.strip()]
        # PlotJuggler writes every number with decimals, and so a numeric id too.
        return [(parse_id(re.sub(r"^(\d+)[.,]0+$", r"\1", anchor.strip())), float(cell), tag)
                for anchor, cell in zip(cells[1::2], cells[2::2], strict=False) if cell.strip()]


class SerialLog:
    """What a DWM1001 tag printed after `les` or `lec`, with a time before each line."""

    def __init__(self, path: Path, hints: Hints) -> None:
        self.path, self.unit = path, spell_unit(hints.units.get("t", "")) or None
        self.assumed = ["it is the serial log of a DWM1001"]

    def keys(self) -> Iterator[Key]:
        return ((time, ()) for time, _ in self._epochs(parse_time, _ignore))

    def samples(self, digits: int, on_bad_row: OnBadRow) -> Iterator[Sample]:
        epochs = self._epochs(lambda text: parse_stamp(text, digits), on_bad_row)
        return (RangeSample(stamp, *pair) for stamp, ranges in epochs for pair in ranges)

    def _epochs(
        self, parse: Callable[[str], Time], on_bad_row: OnBadRow
    ) -> Iterator[tuple[Time, Sequence[tuple[str, float]]]]:
        kind = None  # with both formats on, each range is printed twice
        with open_text(self.path) as file:
            for number, text in enumerate(file, 1):
                match = _STAMPED_LINE.match(text)
                line = parse_line((match["rest"] if match else text).encode())
                try:
                    if match and line.ranges and line.kind == (kind := kind or line.kind):
                        yield parse(match["t"]), line.ranges
                    elif kind and (line.kind == "garbled" or (line.ranges and not match)):
                        raise ValueError("it is garbled, or has no time")
                except ValueError as error:
                    on_bad_row(f"{self.path}, line {number}: {error}")


def is_serial_log(path: Path) -> bool:
    """Whether the file holds a DWM1001's ranges. Without times they are refused."""
    with open_text(path) as file:
        head = list(islice(iter(lambda: file.readline(4096), ""), 500))
    stamped = (match["rest"] for match in map(_STAMPED_LINE.match, head) if match)
    if any(parse_line(text.encode()).ranges for text in stamped):
        return True
    if any(parse_line(text.encode()).ranges for text in head):
        raise InputError(f"{path} is the serial log of a DWM1001, but its lines have no times")
    return False


def open_imu(path: Path, hints: Hints) -> Rows:
    return Rows(Table(path, ("t", "wx", "wy", "wz", "ax", "ay", "az"), (), hints), _imu_sample)


def open_ranges(path: Path, hints: Hints, anchor_ids: Sequence[str]) -> Source:
    """`anchor_ids` names the anchors in order, if each has a column."""
    try:
        return Rows(Table(path, ("t", "anchor", "range"), ("tag",), hints), _range_sample)
    except BadHeader as error:
        if is_serial_log(path):
            return SerialLog(path, hints)
        if pairs := paired_columns(error.headings, hints):
            return _open_pairs(path, hints, pairs, [heading.text for heading in error.headings])
        columns = anchor_columns(error.headings)
        if not (columns and isinstance(error, MissingColumns)):
            raise
    if anchor_ids and len(anchor_ids) != len(columns):
        raise InputError(f"{path} has columns for {len(columns)} anchors, but range.anchor_ids "
                         f"names {len(anchor_ids)}")
    named = {f"range:{anchor}": heading for anchor, heading in columns.items()}
    return RangesInColumns(_table_of(path, hints, named), list(anchor_ids or columns))


def _open_pairs(path: Path, hints: Hints, pairs: Sequence[tuple[str, str]],
                headings: list[str]) -> RangesInColumns:
    table = _table_of(path, hints, {
        f"{kind}:{number}": heading for number, pair in enumerate(pairs)
        for kind, heading in zip(("anchor", "range"), pair, strict=True)})
    # Where all ids come before all ranges, a row with fewer of both has slid to the left.
    places = [sorted(map(headings.index, pair)) for pair in pairs]
    table.may_be_short = all(one[1] < other[0] for one, other in pairwise(places))
    return RangesInColumns(table)


def _table_of(path: Path, hints: Hints, named: dict[str, str]) -> Table:
    return Table(path, ("t", *named), ("tag",), hints._replace(columns={**hints.columns, **named}))


def parse_id(cell: str) -> str:
    anchor = parse_text(cell)
    if not 0 < len(anchor) <= MAX_ID_LENGTH:
        raise ValueError(f"the anchor id is empty, or longer than {MAX_ID_LENGTH} characters")
    return anchor


def _imu_sample(stamp: int, cells: Sequence[str]) -> ImuSample:
    _, wx, wy, wz, ax, ay, az = cells
    gyro, accel = (float(wx), float(wy), float(wz)), (float(ax), float(ay), float(az))
    return tuple.__new__(ImuSample, (stamp, gyro, accel))  # the constructor is twice as slow


def _range_sample(stamp: int, cells: Sequence[str]) -> RangeSample:
    tag = parse_text(cells[3]) if len(cells) > 3 else ""
    return RangeSample(stamp, parse_id(cells[1]), float(cells[2]), tag)


def _ignore(_: str) -> None:
    """Bad rows are reported when the samples are read."""
