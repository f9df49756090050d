"""Numbers as spreadsheets write them: with a decimal point or comma, and with grouped digits."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median

_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")  # 6,609 is 6.609 or 6609
_SMALLEST, _SURE = 0.1, 1.0  # m; a thousand times these is a large site, and too large a one


class Notation:
    """How one file writes its numbers, as far as the `cells` of each column's first rows show.

    `metres` gives the size of the unit of each column of lengths. `fine_time` says that `t` is in
    a unit below seconds. Raises ValueError if the cells can be read in two ways.
    """

    def __init__(self, cells: Mapping[str, Sequence[str]], metres: Mapping[str, float],
                 fine_time: bool) -> None:
        votes = Counter(mark for column in cells.values() for mark in map(_proven, column) if mark)
        votes = votes or _likely(cells, metres, fine_time)
        self.decimal = max(_OTHER, key=votes.__getitem__)
        # Elsewhere, 1,234 among decimal points is more likely a slip than a thousand metres.
        self._whole = {name for name, column in cells.items()
                       if (name == "t" or metres.get(name, 1) < 0.1)
                       and not any(self.decimal in cell or _proven(cell) == _OTHER[self.decimal]
                                   for cell in column)}
        self.assumed = [f"{cell} is {self.plain(name, cell)}" for name in sorted(self._whole)
                        for cell in filter(_EITHER.fullmatch, cells[name])][:1]

    def plain(self, name: str, cell: str) -> str:
        """The cell of that column as `float` takes it, or empty."""
        text, group = cell.replace("−", "-"), _OTHER[self.decimal]
        grouped = re.fullmatch(
            rf"[-+]?[1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+([{self.decimal}]\d+)?", text)
        if grouped and (name in self._whole or not _EITHER.fullmatch(text)):
            text = re.sub(rf"[{group}'’\s]", "", text)
        if text.startswith(("(", "[")) and "," in text:
            raise ValueError(f"{name} holds a list; only a list of ranges beside a list of ids is "
                             "read, and any other value needs a row of its own")
        if group in text:
            raise ValueError(f"{name} is {cell!r}, but the file's decimal mark is "
                             f"{self.decimal!r}; use one mark, and no thousands separator")
        text = text.replace(",", ".")
        try:
            float(text or 0)  # whether it may be empty is for the caller to say
        except ValueError:
            raise ValueError(f"{name} is {cell!r}, which is not a number") from None
        return text


def _proven(cell: str) -> str | None:
    """The decimal mark, if this cell alone shows it."""
    last = re.fullmatch(r"[^(\[]*([.,])\d[^.,]*", cell)
    if not last or _EITHER.fullmatch(cell):
        return None
    return last[1] if cell.count(last[1]) == 1 else _OTHER[last[1]]


def _likely(cells: Mapping[str, Sequence[str]], metres: Mapping[str, float],
            fine_time: bool) -> Counter[str]:
    """Votes for the decimal mark by what is plausible, where every mark has three digits after."""
    votes: Counter[str] = Counter()
    doubt = ""
    for name, column in cells.items():
        if not (marked := [match for match in map(_EITHER.fullmatch, column) if match]):
            continue
        mark = marked[0][1]
        if name in metres:
            size = metres[name] * median(float(match[0].lstrip("-+−").replace(",", "."))
                                         for match in marked)
            is_group, is_decimal = size < _SMALLEST, size >= _SURE
        else:  # times that pass from 900 to 1,000 are grouped
            is_group = name == "t" and any(re.fullmatch(r"\d{3}", cell) for cell in column)
            is_decimal = not (name == "t" and fine_time)
        if is_group or is_decimal:
            votes[_OTHER[mark] if is_group else mark] += len(marked)
        else:
            doubt = (f"{name} is {marked[0][0]!r}, where {mark!r} may be a decimal mark or a "
                     "thousands separator; save the file with no thousands separators, and with "
                     "more or fewer than three decimals")
    if doubt and not votes:
        raise ValueError(doubt)
    return votes
