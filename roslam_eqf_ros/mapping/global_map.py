"""The whole site: any prior map, and the submaps that have left the sliding window.

Each measurement is in the window or in one submap, never in both. So what this knows can be the
window's prior, and a loop closes when the window hears an anchor that is already here.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..factors.model import Model
from ..factors.range import OFFSET
from ..filters.layout import ANCHOR, POSE, Belief
from ..geometry import Array, so3, sot3
from ..graph.fit import Prior
from ..graph.gauge import FAR, Gauge
from ..graph.gaussian import root, widest
from ..graph.sparse_system import SAMPLES
from ..search.acceptance import SETTLED, Grade, Solution
from ..search.multilateration import PATH_SIGMA, place
from ..search.uncertainty import USABLE_SPREAD
from .anchor_map import AnchorMap, anchor_map_of, centred, joint_of
from .submap import Submap
from .submap_graph import SubmapGraph, calibration_change

MAX_STRAIN = 0.4  # m; beyond this a submap's quadratic no longer holds, and it is fitted again
REFITS, PASSES = 8, 2  # submaps in one pass, and passes for each new one; these bound the cost
CELL, VISITS = 3.0, 2  # m; more visits to a cell than this add nothing, as its errors repeat
NEIGHBOURS = 7  # anchors that make up the frame in which one of them is judged
UNSETTLED = Grade(False, 0.9 * USABLE_SPREAD, True, "it was heard from too few places")


class Unplaced(NamedTuple):
    """An anchor that may lie in any of several basins."""

    submap: Submap  # the last to hear it
    way: Array  # from that one's start to its likeliest place
    spread: float


class GlobalMap:
    def __init__(self, model: Model, prior_map: AnchorMap, referenced: bool = False) -> None:
        self.model, self.prior_map, self.referenced = model, prior_map, referenced
        self.submaps: list[Submap] = []
        # Anchors that lie in one basin, so that a Gaussian can stand for them.
        self.places = dict(zip(prior_map.names, prior_map.means, strict=True))
        self.grades = dict.fromkeys(prior_map.names, SETTLED)
        self.datum: dict[str, Array] = {}  # as in `Gauge`
        self._unplaced: dict[str, Unplaced] = {}
        self._visits: Counter[tuple[int, ...]] = Counter()
        self.counted_pairs: frozenset[frozenset[str]] = frozenset()  # as in `Prior`
        self._solved: SubmapGraph | None = None
        self._has_changed = False

    def __getstate__(self) -> dict:
        return {**vars(self), "_solved": None}  # a factorisation cannot be copied

    def emptied(self) -> "GlobalMap":
        if self.is_self_made:
            return GlobalMap(self.model, anchor_map_of([], self.model, np.zeros(3)))
        return GlobalMap(self.model, self.prior_map, self.referenced)

    @property
    def is_self_made(self) -> bool:
        return self.prior_map.self_made or not self.prior_map.names

    @property
    def is_wide(self) -> bool:
        """The site has more anchors than are in view."""
        total = len(self.places) + len(self._unplaced)
        return bool(self.submaps) and (total > 12 or len(self.submaps[-1].anchors) < 0.8 * total)

    def settled(self) -> set[str]:
        return {name for name, grade in self.grades.items() if grade.settled}

    def nearest(self, point: Array, count: int) -> list[str]:
        names, places = list(self.places), np.reshape(list(self.places.values()), (-1, ANCHOR))
        order = np.linalg.norm(places[:, :3] - point, axis=1).argsort(kind="stable")
        return [names[index] for index in order[:count]]

    def _gauge(self) -> Gauge:
        return Gauge.of(len(self.prior_map.names), self.referenced, self.datum, self.places)

    @property
    def lacks_datum(self) -> bool:
        """Only the start fixed its gauge when it was last solved. After a long way that is a poor
        reference, since each revision of the way would swing the whole map about it."""
        return bool(self.submaps) and self._graph().gauge == Gauge()

    def choose_datum(self, solution: Solution) -> bool:
        """The first anchors to settle, unless something else fixes the gauge."""
        if len(self.datum) > 1 or self._gauge().origin_observed:
            return False
        settled = solution.settled()
        places = zip(solution.problem.anchors, solution.fit.landmarks, strict=True)
        self.datum = {name: place[:3] for name, place in places if name in settled}
        return bool(self.datum)

    def _graph(self) -> SubmapGraph:
        if self._solved is None:
            self._solved = SubmapGraph(self.model, self.prior_map, self.submaps, self.places,
                                       self._gauge())
        return self._solved

    def prior(self, anchors: list[str], pose: Array, stamp: int, joined: bool,
              stepped: frozenset[str] = frozenset()) -> Prior:
        """For a window that starts at `stamp`: where the last submap ends if it is `joined` to
        that, and otherwise perhaps at `pose`."""
        layout = self.model.layout
        anchors = [name for name in anchors if name in self.places]
        # By the submaps alone, or the window's own data would come back to it.
        places, changes = self._graph().solution() if self.submaps else (self.places, [])
        landmarks = np.reshape([places[name] for name in anchors], (-1, ANCHOR))
        rows = np.array([self._graph().anchors[name] for name in anchors], int).ravel()
        if not self.submaps:
            own = self._graph().system.covariance(rows) if anchors else np.zeros((0, 0))
            variance = layout.variance + layout.jump(stepped)
            covariance = block_diag(np.eye(POSE), np.diag(variance), own)
            return Prior(anchors, Belief(pose, np.zeros(layout.size), landmarks, covariance),
                         datum=self.datum)
        last, graph = self.submaps[-1], self._graph()
        end, calibration = last.state(True, changes[-1])
        end_rows = graph.submaps[-1][last.problem.structure.end[: layout.core]]
        covariance = graph.system.covariance(np.r_[end_rows, rows])
        index = np.arange(POSE, layout.core)
        covariance[index, index] += calibration_change(self.model, last, stamp, stepped)
        return Prior(anchors, Belief(end if joined else pose, calibration, landmarks, covariance),
                     start_known=joined, uncalibrated=False, counted_pairs=self.counted_pairs)

    def wants(self, positions: Array, anchors: list[str], grades: Mapping[str, Grade]) -> bool:
        """Whether a stretch of path would add anything. This bounds memory by the site's size."""
        cells = _cells(positions)
        is_novel = sum(self._visits[cell] < VISITS for cell in cells) > len(cells) / 5
        return is_novel or any(name not in self._unplaced or _has_one_basin(grades[name])
                               for name in anchors if name not in self.places)

    def add(self, submap: Submap, grades: Mapping[str, Grade], refine: bool = True) -> None:
        """`grades` are the window's, which has seen more than this submap."""
        self.submaps.append(submap)
        self._visits.update(_cells(submap.fit.positions))
        placed = {name: place for name, place
                  in zip(submap.anchors, submap.fit.landmarks, strict=True)
                  if _has_one_basin(grades[name])}
        for name in submap.anchors:
            if name in placed:
                self.places.setdefault(name, placed[name])
                self._unplaced.pop(name, None)
                grade = SETTLED if grades[name].settled else self.grades.get(name, UNSETTLED)
                self.grades[name] = grade._replace(inflation=grades[name].inflation)
            elif name not in self.places:
                self._place(name)
        pairs = (frozenset(submap.anchors[slot] for slot in slots)
                 for term in submap.problem.terms.values() if term.factor.stream
                 and not term.factor.on_path for slots in term.slots)
        self.counted_pairs |= {pair for pair in pairs if pair <= self.places.keys()}
        if refine:
            self.refine(PASSES, REFITS, placed)

    def _place(self, name: str) -> None:
        """Look at all the passes by an anchor that no single one could place."""
        passes, latest = [one for one in self.submaps if name in one.anchors], self.submaps[-1]
        seen = np.vstack([submap.sightings(name) for submap in passes])
        position, spread, misfit = latest.fit.landmarks[latest.anchors.index(name), :3], FAR, 0.0
        if len(seen):
            height = self.model.likely_height(latest.fit.calibration[0])
            drift = USABLE_SPREAD + 3 * max(submap.height_sigma for submap in passes)
            position, spread, misfit = place(self.model, seen, len(passes), height, drift)
        if latest.joined and len(passes) > 1 and passes == self.submaps[-len(passes) :]:
            # This may be one lane, whose last join is still open and would pass for a second.
            spread += 2 * float(np.linalg.norm(latest.start - passes[-2].state(end=True)[0][:3, 4]))
        spread = max(spread, self._unusual_height(position))
        if len(passes) > 1 and spread < USABLE_SPREAD and misfit < 3 * PATH_SIGMA:
            self.places[name], self.grades[name] = np.append(position, 0.0), UNSETTLED
            self._unplaced.pop(name, None)
        else:
            self._unplaced[name] = Unplaced(latest, position - latest.start, spread)

    def _unusual_height(self, position: Array) -> float:
        """How far it is above or below the anchors around it, if that is far more than they
        differ. Passes that have drifted apart in height can agree on such a place."""
        around = self.nearest(position, 2 * NEIGHBOURS)
        heights = np.array([self.places[name][2] for name in around])
        if len(heights) < NEIGHBOURS:
            return 0.0
        gap = abs(position[2] - np.median(heights))
        return float(gap) if gap > 3 * heights.std() else 0.0

    def refine(self, passes: int, refits: int, latest: Mapping[str, Array] = {}) -> None:
        """`latest` is where the window has some anchors. Ranges from a straight path fix an anchor
        only to a circle, so submaps are linearised again at the window's estimate."""
        self._has_changed = True
        for attempt in range(passes):
            strains = np.array([submap.strain(self.places) for submap in self.submaps])
            if attempt and strains.max() <= 2 * MAX_STRAIN:
                return
            worst = [index for index in np.argsort(-strains) if strains[index] > MAX_STRAIN]
            # An anchor that has just found its basin may be far from where a submap has it.
            for index in worst[: max(refits, int((strains > 3 * MAX_STRAIN).sum()))]:
                self.submaps[index].refit(self.places)
            self._solved = None  # first, so that two factorisations are never held at once
            self.places, changes = self._graph().solution(latest)
            for submap, change in zip(self.submaps, changes, strict=True):
                submap.change = change

    def retire(self, name: str) -> None:
        """The anchor has moved. What was heard of it still holds the old paths together."""
        old = f"{name}\n{len(self.submaps)}"  # no id has a line break
        for submap in self.submaps:
            submap.anchors = [old if own == name else own for own in submap.anchors]
        for column in (self.places, self.grades, self.datum, self._unplaced):
            column.pop(name, None)
        self.counted_pairs = frozenset(pair for pair in self.counted_pairs if name not in pair)
        names = [old if own == name else own for own in self.prior_map.names]
        self.prior_map, self._solved = self.prior_map._replace(names=names), None

    def move_to_earth(self, yaw: float, source: Array, target: Array) -> None:
        """As `Fit.moved`. From then on the fixes give the gauge."""
        turn = so3.exp(yaw * sot3.E3)
        self.referenced, self.datum, self._solved = True, {}, None
        self.prior_map = self.prior_map.moved(yaw, source, target)
        self.places = {name: np.append(turn @ (place[:3] - source) + target, place[3])
                       for name, place in self.places.items()}
        self.grades = {name: grade._replace(inflation=turn @ grade.inflation @ turn.T)
                       for name, grade in self.grades.items()}
        self._unplaced = {name: anchor._replace(way=turn @ anchor.way)
                          for name, anchor in self._unplaced.items()}
        self._visits.clear()
        for submap in self.submaps:
            submap.fit = submap.carried().moved(self.model.layout, yaw, source, target)
            submap.change[:], submap.gauge = 0, self._gauge()
            submap.refit(self.places)
        if self.submaps:
            self.refine(1, 0)

    def export_changes(self) -> tuple[AnchorMap, Array] | None:
        has_changed, self._has_changed = self._has_changed, False
        return self.export() if has_changed else None

    def export(self) -> tuple[AnchorMap, Array]:
        """Every anchor; and for each, the variance by which an error of the frame itself could
        exceed its covariance, which is small near a pinned start however the map bends."""
        names, errors = list(self.places), self._anchor_errors()
        common = self.submaps[-1].state(end=True)[1][self.model.layout[OFFSET]].item()
        means = np.reshape(list(self.places.values()), (-1, ANCHOR)) + [0, 0, 0, common]
        covariance = errors[:, :3] @ errors[:, :3].swapaxes(1, 2)
        frame_variance, joint = np.zeros(len(names)), np.zeros((0, ANCHOR, ANCHOR))
        if names:
            shape_errors = centred(means[:, :3], errors)
            # Twice, since far from the centre one error, that of the scale, decides everything.
            bending = 2 * (shape_errors[:, :3] ** 2).sum((1, 2))
            frame_variance = (bending - np.trace(covariance, 0, 1, 2)).clip(0) / 3
            inflations = np.array([self.grades[name].inflation for name in names])
            joint = joint_of(errors if self._gauge().origin_observed else shape_errors, inflations)
            covariance += inflations
            self._settle(names, means[:, :3], errors)

        unplaced = self._unplaced.values()
        guesses = [np.append(anchor.submap.start + anchor.way, common) for anchor in unplaced]
        usual = np.median(np.trace(covariance, 0, 1, 2)) if names else 0.0
        variances = np.r_[frame_variance, [anchor.spread**2 + usual for anchor in unplaced]]
        pad = (0, len(unplaced)), (0, 0), (0, 0)
        settled = np.array([self.grades[name].settled for name in names], bool)
        everything = AnchorMap([*names, *self._unplaced], np.vstack([means, *guesses]),
                               np.pad(covariance, pad) + variances[:, None, None] * so3.IDENTITY,
                               np.pad(joint, pad), np.pad(settled, pad[0]))
        return everything, np.pad(frame_variance, pad[0])

    def _anchor_errors(self) -> Array:
        """(n, 4, k): columns whose outer products sum to the covariance, with whole offsets."""
        graph = self._graph()
        rows = np.r_[np.array([graph.anchors[name] for name in self.places], int).ravel(),
                     graph.submaps[-1][self.model.layout.rows(OFFSET)]]
        is_large = len(rows) > 2 * SAMPLES
        columns = graph.system.samples(rows) if is_large else root(graph.system.covariance(rows))
        errors = columns[:-1].reshape(len(self.places), ANCHOR, columns.shape[1])
        errors[:, 3] += columns[-1]
        return errors

    def _settle(self, names: list[str], points: Array, errors: Array) -> None:
        """Those that the submaps together have fixed among their neighbours."""
        for slot, name in enumerate(names if len(names) > 3 else ()):
            if not (grade := self.grades[name]).settled:
                near = ((points - points[slot]) ** 2).sum(1).argsort()[:NEIGHBOURS]
                own = centred(points[near], errors[near])[0, :3]
                if widest(own @ own.T, self.model.level) < self.model.config["map.settled_sigma"]:
                    self.grades[name] = SETTLED._replace(inflation=grade.inflation)


def _has_one_basin(grade: Grade) -> bool:
    return grade.usable and grade.rigid


def _cells(positions: Array) -> set[tuple[int, ...]]:
    return set(map(tuple, np.round(positions / CELL).astype(int).tolist()))
