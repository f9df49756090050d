"""Where each unknown and each residual lies in the Jacobian of a window.

Each node has a pose, and the calibration blocks that wander. The nodes form a chain. The first
node, the other blocks and the anchors make up the border, which is ordered as a `Belief`.

The Jacobian is held as one dense block for each interval. Its columns are the interval's two
nodes, the constant blocks and the residual. Derivatives by the anchors are sparse, and held apart.
"""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csc_matrix

from ..filters.layout import ANCHOR, POSE, Layout
from ..geometry import Array
from .terms import Term


class Structure:
    def __init__(self, layout: Layout, terms: Mapping[str, Term], anchors: int,
                 intervals: int) -> None:
        self.anchors, self.intervals = anchors, intervals
        self._lay_out_unknowns(layout, terms)
        on_path = {name: term for name, term in terms.items() if term.factor.on_path}
        self._lay_out_rows(on_path)
        self._lay_out_anchors(on_path)

    def _lay_out_unknowns(self, layout: Layout, terms: Mapping[str, Term]) -> None:
        """Calibration that nothing here measures is left out."""
        active, wanders = np.zeros((2, layout.size), bool)
        active[: layout["range_delay"].stop] = True  # that of the motion source, and the radio
        for block in (block for term in terms.values() for block in term.factor.blocks):
            active[layout[block.name]], wanders[layout[block.name]] = True, block.wanders
        self.wandering, self.constants = np.flatnonzero(wanders), np.flatnonzero(active & ~wanders)
        self.width = POSE + len(self.wandering)  # of a node
        self.size = layout.core + ANCHOR * self.anchors  # of the border
        # The entries of the border that are solved for: first node, constants, anchors.
        self.border = np.r_[:POSE, POSE + self.wandering, POSE + self.constants,
                            layout.core : self.size]
        # Within the border and then the last node: the state at the end, ordered as a `Belief`.
        self.end = np.arange(self.size)
        self.end[self.border[: self.width]] = self.size + np.arange(self.width)
        # Within an interval's block, by the names that `Jacobians` use.
        places = {entry: self.width + place for place, entry in enumerate(self.border.tolist())}
        self.columns = {name: slice(places[part.start], places[part.stop - 1] + 1)
                        for name, part in layout.columns.items() if part.start in places}
        self.column_count = 2 * self.width + len(self.constants) + 1

    def _lay_out_rows(self, terms: Mapping[str, Term]) -> None:
        self.motion_rows = self.width + 3  # as `Motion.matrix` has them
        self.height = self.motion_rows  # of an interval's block
        firsts = {}
        for name, term in terms.items():
            order = np.argsort(term.interval, kind="stable")
            ordered, rank = term.interval[order], np.empty(len(order), int)
            rank[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
            firsts[name] = self.height + term.factor.dimension * rank
            self.height += term.factor.dimension * (int(rank.max(initial=-1)) + 1)
        # By factor, (n, dimension): its rows among those of all the blocks.
        self.rows = {
            name: (term.interval * self.height + firsts[name])[:, None]
            + np.arange(term.factor.dimension)
            for name, term in terms.items()}

    def _lay_out_anchors(self, terms: Mapping[str, Term]) -> None:
        """For the derivatives by anchors of all rows on the path, laid end to end."""
        rows, entries, pairs = ([np.zeros(0, int)] for _ in range(3))
        count = ANCHOR * self.anchors
        for name, term in terms.items():
            if not term.slots.shape[1]:
                continue
            named = (ANCHOR * term.slots[..., None] + np.arange(ANCHOR)).reshape(
                len(term.slots), 1, ANCHOR * term.slots.shape[1])
            row, entry = np.broadcast_arrays(self.rows[name][..., None], named)
            rows.append(row.ravel())
            entries.append(entry.ravel())
            pairs.append((count * named.swapaxes(1, 2) + named).ravel())
        row, entry, self.anchor_pairs = map(np.concatenate, (rows, entries, pairs))
        self.anchor_places = row // self.height * count + entry
        self._order = np.argsort(row, kind="stable")
        starts = np.searchsorted(row[self._order], np.arange(self.intervals * self.height + 1))
        self._products = [
            csc_matrix((np.zeros(len(row)), index[self._order], starts), (size, len(starts) - 1))
            for index, size in ((self.anchor_places, count * self.intervals), (entry, count))]

    def anchor_products(self, derivatives: Array) -> list[csc_matrix]:
        """Jᵀ of the anchors: first with a line for each interval and entry, then for each entry."""
        for matrix in self._products:
            matrix.data = derivatives[self._order]  # much quicker than making the matrix again
        return self._products
