"""Keeps out the differences of distance that the map has no use for, or rules out."""

import math

from ..factors.base import Settings
from ..faults import FaultLog
from ..filters.step import TDOA
from ..search.snapshot import FAULT_SIGMA
from ..types import Reading
from .anchor_table import AnchorTable

NEEDS_MAP = ("differences of distance (TDoA) need a known map, as they cannot make one: set "
             "map.load_from to a survey, or to a map that was made with ranges")
MAX_PAIRS = 10_000  # whose last value is kept


class DifferenceIntake:
    def __init__(self, table: AnchorTable, faults: FaultLog) -> None:
        self._table, self._faults = table, faults
        self._latest: dict[tuple[str, ...], float] = {}

    def check(self, reading: Reading, config: Settings) -> Reading | None:
        """Gives it with its ids in order, so that a pair is one series from either end."""
        ids, (difference,), drop = reading.ids, reading.values, self._faults.drop
        if ids[0] > ids[1]:
            ids, difference = ids[::-1], -difference
        if unmapped := set(ids) - self._table.mapped(ids):
            if self._table.has_map():
                drop(f"{TDOA}_unmapped", f"anchor {min(unmapped)!r} is not in the map, and "
                     "differences of distance cannot place it: they are left out")
            else:
                drop(f"{TDOA}_without_map", NEEDS_MAP)
            return None
        apart = math.dist(*(self._table.marks[name].position for name in ids))
        if (size := abs(difference * config["range.scale"])) > apart + FAULT_SIGMA:
            drop(f"{TDOA}_outlier", f"a difference of {size:.3g} m is between anchors that are "
                 f"{apart:.3g} m apart; if many are, check the map and range.scale")
            return None
        if config["range.screen"] and self._latest.get(ids) == difference:
            drop(f"{TDOA}_repeated", "a difference equals the one before and is not counted twice")
            return None
        if len(self._latest) > MAX_PAIRS:
            self._latest.clear()
        self._latest[ids] = difference
        return reading._replace(values=(difference,), ids=ids)
