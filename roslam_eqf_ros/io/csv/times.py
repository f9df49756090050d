"""Times as text, and what a file's times show of their own unit and order."""

import math
import re
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np

from ...types import Array
from .headings import TIME

MAX_STAMP = 9 * 10**18  # ns; about what 64 bits hold
ISO_8601 = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d)[T /](\d\d:\d\d:\d\d)(?:[.,](\d+))? ?"
                      r"(Z|UTC|([-+])(\d\d):?(\d\d)?)?")
DIGITS = {"s": 9, "ms": 6, "us": 3, "ns": 0}  # that each unit has down to the nanosecond
_UNIX_SECONDS = (9e8, 4e9)  # from 1998 to 2096
_FEW = 10  # rows, too few to show a rate
_FASTEST = 50.0  # m/s, of any vehicle that stays within reach of its anchors


def parse_stamp(text: str, digits: int = 9) -> int:
    """A time as text to exact nanoseconds: a float near 1.7e9 s resolves only 240 ns."""
    whole, _, fraction = text.partition(".")
    if ":" in whole:
        stamp = _parse_date(text.strip())
    elif 0 < len(fraction) <= digits and fraction.isdigit():
        stamp = int(whole + fraction.ljust(digits, "0"))
    elif abs(float(text)) < MAX_STAMP:
        stamp = round(Decimal(text.strip()).scaleb(digits))
    else:
        stamp = MAX_STAMP
    if abs(stamp) >= MAX_STAMP:
        raise ValueError(f"t is {text.strip()!r}, which is not a time in seconds"
                         if digits == 9 else f"t is {text.strip()!r}, which is not a time")
    return stamp


def _parse_date(text: str) -> int:
    if not (match := ISO_8601.fullmatch(text)):
        raise ValueError(f"t is {text!r}, which is neither a number nor an ISO 8601 date and time")
    day, time, fraction, _, sign, hours, minutes = match.groups("0")
    zone = timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if sign == "-" else 1)
    since = datetime.fromisoformat(f"{day.replace('/', '-')}T{time}") - datetime(1970, 1, 1) - zone
    return since // timedelta(seconds=1) * 10**9 + int(fraction[:9].ljust(9, "0"))


def parse_time(text: str) -> float:
    """The number that the text holds, in whatever unit; a date gives seconds."""
    return parse_stamp(text) / 1e9 if ":" in text else float(text)


def format_stamp(stamp: int) -> str:
    """Nanoseconds as exact seconds."""
    whole, fraction = divmod(abs(stamp), 1_000_000_000)
    return f"{'-' if stamp < 0 else ''}{whole}.{fraction:09d}"


def absurd_speed(seconds: Array, positions: Array) -> float | None:
    """The speed along much of a path, if no vehicle has it: the unit of its times is then wrong."""
    intervals, steps = np.abs(np.diff(seconds)), np.linalg.norm(np.diff(positions, axis=0), axis=1)
    usable = (intervals > 0) & np.isfinite(steps)
    speed = float(np.quantile(steps[usable] / intervals[usable], 0.9)) if usable.any() else 0.0
    return speed if speed > _FASTEST else None


class Times:
    """A summary of one file's times, in their own unit, that a few wild ones do not change."""

    def __init__(self, times: Array) -> None:
        times = times[np.isfinite(times)]
        distinct = np.unique(times)
        self.count, self.distinct = len(times), len(distinct)
        self.step = float(np.median(np.diff(distinct))) if self.distinct > 1 else 0.0
        wild = min(1 + self.count // 50, (self.count - 1) // 2)
        ends = np.sort(times)[[wild, -1 - wild]] if self.count else np.zeros(2)
        self.first, self.last = float(ends[0]), float(ends[1])
        self.steps_back = int((np.diff(times) < 0).sum())
        # Jitter and a clock step leave most of a thinned file in order. Sorting by hand does not.
        trend = np.diff(times[::max(self.count // 64, 1)])
        falling = (trend < 0).sum() / max(np.count_nonzero(trend), 1)
        self.disordered = falling > 0.35 and self.steps_back > max(self.count / 100, 2)
        self.reversed = self.disordered and falling > 0.9

    def unit_by_rate(self, longest_period: float) -> str:
        """The unit in which the rows come faster than that, but not a thousand times faster."""
        period = self.step * self.distinct / self.count if self.count >= _FEW else 0.0
        if _UNIX_SECONDS[0] < self.first < _UNIX_SECONDS[1] and period < 5:
            return "s"
        return next((unit for unit in self._possible() if period < longest_period * TIME[unit]),
                    "ns")

    def unit_beside(self, other: "Times", its_unit: str) -> str:
        """The unit in which these times best cover the others, or else last about as long."""
        start, end = other.first / TIME[its_unit], other.last / TIME[its_unit]
        length = other.step * other.distinct / TIME[its_unit]

        def fit(unit: str) -> tuple[bool, float, float, bool]:
            first, last = self.first / TIME[unit], self.last / TIME[unit]
            shared = min(last, end) - max(first, start)
            ratio = self.step * self.distinct / TIME[unit] / length if length else 0
            return (shared >= 0, max(shared, 0) / (max(last, end) - min(first, start) or 1),
                    -abs(math.log(ratio or 1)), unit == its_unit)

        units = self._possible()
        return units[0] if 0 < self.step < 1 or not self.count else max(units, key=fit)

    def _possible(self) -> list[str]:
        return [unit for unit, count in TIME.items()
                if abs(self.first) / count * 1e9 < MAX_STAMP] or ["ns"]
