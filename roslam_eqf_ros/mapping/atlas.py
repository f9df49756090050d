"""The whole site: a loaded map, and the pieces of the past that have left the search's window.

Each measurement is in the window or in one piece, never in both. So what the atlas knows can be
the window's prior, and a loop closes when the window hears an anchor that the atlas already has.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from ..filters.layout import ANCHOR, POSE, Belief
from ..geometry import Array, se23, so3, sot3
from ..sensors.model import Model
from . import placing
from .chart import Chart, centred, joint_of
from .fit import Prior
from .gaussian import root, widest
from .piece import Piece
from .problem import FAR
from .refiner import SAMPLES, Refinement, calibration_change
from .spread import USABLE_SPREAD
from .verdict import Grade

MAX_STRAIN = 0.4  # m, beyond which a piece is fitted again
REFITS, PASSES = 8, 2  # pieces in one pass, and passes for each new piece
PLACE, VISITS = 3.0, 2  # m; more visits to a place than this add nothing, as its errors repeat
NEIGHBOURS = 7  # anchors that make up the frame in which one of them is judged


class Atlas:
    def __init__(self, model: Model, loaded: Chart) -> None:
        self.model, self.loaded = model, loaded
        self.pieces: list[Piece] = []
        # Anchors that lie in one basin, so that a Gaussian can stand for them.
        self.places = dict(zip(loaded.names, loaded.means, strict=True))
        self.settled = set(loaded.names)
        self.on_earth = False
        self.frame: dict[str, Array] = {}  # as in `Prior`
        self._vague: dict[str, tuple[Piece, Array, float]] = {}  # from that piece's start; spread
        self.doubts: dict[str, Array] = {}  # as in `Grade`
        self._visits: Counter[tuple[int, ...]] = Counter()
        self._wide: frozenset[str] = frozenset()
        self.paired: frozenset[frozenset[str]] = frozenset()  # as in `Prior`
        self._solved: Refinement | None = None

    def __getstate__(self) -> dict:
        return {**vars(self), "_solved": None}  # a factor cannot be copied, but can be made again

    def _refinement(self) -> Refinement:
        if self._solved is None:
            self._solved = Refinement(self.model, self.loaded, self.pieces, self.places, self._wide,
                                      self.frame)
        return self._solved

    @property
    def wide_site(self) -> bool:
        """The last piece heard well under all of the anchors."""
        total = len({*self.places, *self._vague})
        return bool(self.pieces) and (total > 12 or len(self.pieces[-1].anchors) < 0.8 * total)

    @property
    def adrift(self) -> bool:
        """Nothing holds the frame but the start."""
        return not (self.frame or self.loaded.names or self.on_earth)

    def nearest(self, point: Array, count: int) -> list[str]:
        names, places = list(self.places), np.reshape(list(self.places.values()), (-1, ANCHOR))
        order = np.linalg.norm(places[:, :3] - point, axis=1).argsort(kind="stable")
        return [names[index] for index in order[:count]]

    def prior(self, anchors: list[str], pose: Array, stamp: int, joined: bool,
              stepped: bool) -> Prior:
        """For a window that starts at `stamp`: where the last piece ends if it is `joined` to
        that, and otherwise perhaps at `pose`."""
        layout = self.model.layout
        anchors = [name for name in anchors if name in self.places]
        # By the pieces alone, or the window's own data would come back to it.
        places, changes = self._refinement().solution() if self.pieces else (self.places, [])
        landmarks = np.reshape([places[name] for name in anchors], (-1, ANCHOR))
        rows = np.array([self._refinement().anchors[name] for name in anchors], int).ravel()
        if not self.pieces:
            own = self._refinement().covariance(rows) if anchors else np.zeros((0, 0))
            covariance = block_diag(np.eye(POSE), np.diag(layout.variance), own)
            return Prior(anchors, Belief(pose, np.zeros(layout.size), landmarks, covariance),
                         frame=self.frame)
        last, solved = self.pieces[-1], self._refinement()
        end, calibration = last.state(True, changes[-1])
        covariance = solved.covariance(
            np.r_[solved.pieces[-1][last.problem.end[: layout.core]], rows]
        )
        index = np.arange(POSE, layout.core)
        covariance[index, index] += calibration_change(self.model, last, stamp, stepped)
        belief = Belief(end if joined else pose, calibration, landmarks, covariance)
        return Prior(anchors, belief, located=joined, fresh=False, paired=self.paired)

    def wants(self, positions: Array, anchors: list[str], grades: dict[str, Grade]) -> bool:
        """Whether a stretch of path would add anything. This bounds memory by the site's size."""
        cells = _cells(positions)
        # A stretch that few known anchors hold is kept more often, as it ties the next one on.
        most = VISITS if sum(name in self.places for name in anchors) >= 3 else 5 * VISITS
        novel = sum(self._visits[cell] < most for cell in cells) > len(cells) / 5
        return novel or any(name not in self._vague or grades[name].usable and grades[name].rigid
                            for name in anchors if name not in self.places)

    def add(self, piece: Piece, grades: dict[str, Grade], refine: bool = True) -> None:
        """`grades` are the window's, which has seen more than this piece."""
        if not self.pieces:
            self._wide = piece.problem.noise.wide
        self.pieces.append(piece)
        self._visits.update(_cells(piece.fit.positions))
        for slot, name in enumerate(piece.anchors):
            grade = grades[name]
            if grade.usable:
                self.doubts[name] = grade.doubt
            if grade.usable and grade.rigid:
                self.places.setdefault(name, piece.fit.landmarks[slot])
                self.settled |= {name} if grade.settled else set()
            elif name not in self.places:
                self._place(name, piece, slot)
        pairs = (frozenset(piece.anchors[slot] for slot in slots)
                 for term in piece.problem.terms if term.slots.size for slots in term.slots)
        self.paired |= {pair for pair in pairs if pair <= self.places.keys()}
        if refine:
            self._hold_frame()
            latest = zip(piece.anchors, piece.fit.landmarks, strict=True)
            self.refine(PASSES, REFITS, {name: place for name, place in latest
                                         if grades[name].usable and grades[name].rigid})

    def _hold_frame(self) -> None:
        """If trust came only after a long way, the start is a poor pin: each revision of that way
        would swing the whole map about it."""
        first = self.pieces[0]
        if len(self.pieces) == 1 and self.frame and len(self.frame.keys() & self.places) < 2:
            # The anchors that hold the window's frame were heard only after this piece.
            self.frame, first.start_sigma = {}, first.problem.without_ties().start_sigma()
        if not self.adrift or len(self.settled) < 3:
            return
        self.frame = {name: self.places[name][:3] for name in self.places if name in self.settled}
        first.start_sigma = np.maximum(first.start_sigma, [0, 0, 1, 0, 0, 0, FAR, FAR, 0])

    def _place(self, name: str, latest: Piece, slot: int) -> None:
        """Look at all the passes by an anchor that no single one could place."""
        passes = [piece for piece in self.pieces if name in piece.anchors]
        seen = [piece.sightings(piece.anchors.index(name)) for piece in passes]
        position, spread = latest.fit.landmarks[slot, :3], FAR
        if sum(map(len, seen)):
            height = self.model.likely_height(latest.fit.calibration[0])
            drift = USABLE_SPREAD + 3 * max(piece.height_sigma for piece in passes)
            position, spread, misfit = placing.place(self.model, np.vstack(seen), len(seen), height,
                                                     drift)
            if latest.joined and len(passes) > 1 and passes == self.pieces[-len(passes) :]:
                # This may be one lane, whose last seam is still open and would pass for a second.
                step = latest.state(end=False)[0] - passes[-2].state(end=True)[0]
                spread += 2 * float(np.linalg.norm(step[:3, 4]))
            if len(seen) > 1 and spread < USABLE_SPREAD and misfit < 3 * placing.BLUR:
                self.places[name] = np.append(position, 0.0)
        self._vague[name] = latest, position - latest.state(end=False)[0][:3, 4], spread

    def refine(self, passes: int, refits: int, latest: Mapping[str, Array] = {}) -> None:
        """`latest` is where the window has some anchors. The pieces may lack the data that placed
        those, and one that is fitted again about a worse place would bias them for good."""
        for attempt in range(passes):
            strains = np.array([piece.strain(self.places) for piece in self.pieces])
            worst = [index for index in np.argsort(-strains) if strains[index] > MAX_STRAIN]
            if attempt and not (worst and strains.max() > 2 * MAX_STRAIN):
                return
            # An anchor that has just found its basin may be far from where a piece has it.
            for index in worst[: max(refits, int((strains > 3 * MAX_STRAIN).sum()))]:
                self.pieces[index].refit(self.places)
            self._solved = None  # first, so that two factors are never held at once
            self.places, changes = self._refinement().solution(latest)
            for piece, change in zip(self.pieces, changes, strict=True):
                piece.change = change
            self._keep_to_side()

    def _keep_to_side(self) -> None:
        """A step can carry a vague height through the floor, where its mirror image fits too."""
        if side := self.model.side:
            floor = self.pieces[-1].state(end=True)[1][self.model.layout["floor"]][0]
            for name in self.places.keys() - self.loaded.names:
                self.places[name][2] = floor + side * abs(self.places[name][2] - floor)

    def retire(self, name: str) -> None:
        """The anchor has moved. What was heard of it still holds the old paths together."""
        old = f"{name}\n{len(self.pieces)}"  # no id has a line break
        for piece in self.pieces:
            piece.anchors = [old if own == name else own for own in piece.anchors]
        self.places.pop(name, None)
        self._vague.pop(name, None)
        self.settled.discard(name)
        self.frame.pop(name, None)
        self.paired = frozenset(pair for pair in self.paired if name not in pair)
        names = [old if own == name else own for own in self.loaded.names]
        self.loaded, self._solved = self.loaded._replace(names=names), None

    def move(self, yaw: float, source: Array, target: Array) -> None:
        """Into another frame, which the first piece no longer pins."""
        turn = so3.exp(yaw * sot3.E3)
        self.places = {name: np.append(turn @ (place[:3] - source) + target, place[3])
                       for name, place in self.places.items()}
        self._vague = {name: (piece, turn @ way, spread)
                       for name, (piece, way, spread) in self._vague.items()}
        self._visits.clear()
        self.frame = {}
        for piece in self.pieces:
            piece.fit = piece.carried().moved(self.model.layout, yaw, source, target)
            piece.change[:] = 0
            piece.start_sigma = np.maximum(piece.start_sigma, [0, 0, 0.3, 0, 0, 0, 30, 30, 30])
            piece.refit(self.places)
        self.refine(1, 0)

    def chart(self) -> tuple[Chart, Array]:
        """Every anchor; and for each, the variance by which an error of the frame itself could
        exceed its covariance, which is small near a pinned start however the map bends."""
        solved, layout, names = self._refinement(), self.model.layout, list(self.places)
        offset = layout.rows("range_offset")
        common = self.pieces[-1].state(end=True)[1][offset[0] - POSE]
        rows = np.r_[np.array([solved.anchors[name] for name in names], int).ravel(),
                     solved.pieces[-1][offset]]
        errors = solved.samples(rows) if len(rows) > 2 * SAMPLES else root(solved.covariance(rows))
        errors, shared = errors[:-1].reshape(len(names), ANCHOR, errors.shape[1]), errors[-1]
        errors[:, 3] += shared
        means = np.reshape(list(self.places.values()), (-1, ANCHOR)) + [0, 0, 0, common]
        covariance = errors[:, :3] @ errors[:, :3].swapaxes(1, 2)
        slack, joint = np.zeros(len(names)), np.zeros((0, ANCHOR, ANCHOR))
        if names:
            free = centred(means[:, :3], errors)
            # Twice, since far from the centre one error, that of the scale, decides everything.
            bending = 2 * (free[:, :3] ** 2).sum((1, 2))
            slack = (bending - np.trace(covariance, 0, 1, 2)).clip(0) / 3
            doubts = np.array([self.doubts.get(name, np.zeros((3, 3))) for name in names])
            joint = joint_of(errors if self.on_earth or self.loaded.names else free, doubts)
            covariance += doubts
            self._settle(names, means[:, :3], errors)

        vague = {name: entry for name, entry in self._vague.items() if name not in self.places}
        places = [np.append(se23.parts(piece.state(end=False)[0])[2] + way, common)
                  for piece, way, _ in vague.values()]
        frame = np.median(np.trace(covariance, 0, 1, 2)) if names else 0.0
        variances = np.r_[slack, [spread**2 + frame for *_, spread in vague.values()]]
        pad = (0, len(vague)), (0, 0), (0, 0)
        names += vague
        return Chart(
            names, np.vstack([means, *places]),
            np.pad(covariance, pad) + variances[:, None, None] * so3.IDENTITY, np.pad(joint, pad),
            np.array([name in self.settled for name in names], bool),
        ), np.pad(slack, pad[0])

    def _settle(self, names: list[str], points: Array, errors: Array) -> None:
        if len(names) < 4:
            return
        limit = self.model.config["map.settled_sigma"]
        for slot in (slot for slot, name in enumerate(names) if name not in self.settled):
            near = ((points - points[slot]) ** 2).sum(1).argsort()[:NEIGHBOURS]
            own = centred(points[near], errors[near])[0, :3]
            if widest(own @ own.T, self.model.level) < limit:
                self.settled.add(names[slot])


def _cells(positions: Array) -> set[tuple[int, ...]]:
    return set(map(tuple, np.round(positions / PLACE).astype(int).tolist()))
