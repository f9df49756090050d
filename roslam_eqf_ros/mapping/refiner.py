"""One Gauss-Newton step of the whole site, on sparse linear algebra."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..filters.layout import ANCHOR, POSE
from ..geometry import Array, so3
from ..sensors.model import Model
from .chart import Chart, own_covariance
from .gaussian import frame_hold
from .piece import Piece

SEAM = np.repeat([1e-4, 1e-3, 1e-3], 3)  # rad, m/s and m between two pieces that join
GIVEN = 0.05  # m by which a given anchor may still yield
IDLE = 1e-3  # by which a scale that nothing measures may still change
SAMPLES = 96  # stand in for the covariance of a map with more entries than twice that


def calibration_change(model: Model, piece: Piece, stamp: int, stepped: bool) -> Array:
    """Its variance, from the end of a piece to a later time."""
    layout, stamps = model.layout, piece.problem.batch.stamps
    elapsed = np.full(layout.size, abs(stamp - stamps[0]) / 1e9)  # it was held constant in there
    elapsed[piece.problem.wandering] = abs(stamp - stamps[-1]) / 1e9
    drift = np.minimum(layout.drift * elapsed, 2 * layout.variance)  # as between any two devices
    return drift + layout.step * stepped + 1e-6 * layout.variance.clip(max=0.01)


class Refinement:
    """Solves for the change of every piece's unknowns and of every shared anchor.

    An anchor that is not in `places` is a separate unknown in each piece that hears it, since
    those may have it in different basins.
    """

    def __init__(self, model: Model, loaded: Chart, pieces: list[Piece], places: dict[str, Array],
                 wide: frozenset[str], frame: dict[str, Array]) -> None:
        self._model, self._wide, self._size = model, wide, 0
        self._parts: list[tuple[Array, Array, Array]] = []  # indices, information, gradient
        self.anchors = dict(zip(places, self._new(ANCHOR * len(places)).reshape(-1, ANCHOR),
                                strict=True))
        self._unheld = set(places) - set(loaded.names)  # by any prior so far
        self._add_loaded(loaded, places)
        if len(holders := [name for name in frame if name in places]) > 1:
            points = np.array([frame[name] for name in holders])
            hold, now = frame_hold(points), np.array([places[name][:3] for name in holders])
            held = np.concatenate([self.anchors[name][:3] for name in holders])
            self._parts.append((held, hold, hold @ (now - points).ravel()))
        self.pieces: list[Array] = []
        self._departures = []
        for index, piece in enumerate(pieces):
            self._departures.append(self._add_piece(piece, places))
            self._add_seam(pieces[index - 1] if index else None, piece)

        matrix, gradient = self._assemble()
        self._scale = 1 / np.sqrt(matrix.diagonal())
        matrix.data *= self._scale[matrix.indices]  # in place, as this is the peak of memory
        matrix.data *= np.repeat(self._scale, np.diff(matrix.indptr))
        try:
            self._factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None
        self._columns: dict[int, Array] = {}
        self._places, self._step = dict(places), -self._solve(gradient[:, None])[:, 0]
        # A smaller map would also shrink what the pieces disagree by, which only their linear
        # models take for a gain. Over a whole site that would outweigh the scale's prior.
        pull, scale = np.zeros((self._size, 1)), model.layout.rows("range_scale")[0]
        for piece, indices, change in zip(pieces, self.pieces, self.solution()[1], strict=True):
            pull[indices[scale]] = piece.tension(change)
        self._step -= self._solve(pull)[:, 0]

    def solution(self, given: Mapping[str, Array] = {}) -> tuple[dict[str, Array], list[Array]]:
        """Every shared anchor, and each piece's change; if some anchors are `given`, with those."""
        step = self._step
        if given:
            rows = np.concatenate([self.anchors[name] for name in given])
            gaps = np.concatenate([given[name] - self._places[name] for name in given]) - step[rows]
            pull = np.zeros((self._size, 1))
            expected = self.covariance(rows) + GIVEN**2 * np.eye(len(rows))
            pull[rows, 0] = np.linalg.solve(expected, gaps)
            step = step + self._solve(pull)[:, 0]
        return ({name: place + step[self.anchors[name]] for name, place in self._places.items()},
                [step[indices] + departure
                 for indices, departure in zip(self.pieces, self._departures, strict=True)])

    def _assemble(self) -> tuple[sparse.csc_matrix, Array]:
        count = sum(np.count_nonzero(information) for _, information, _ in self._parts)
        (rows, columns), values = np.empty((2, count), np.int32), np.empty(count)
        gradient, end = np.zeros(self._size), 0
        while self._parts:
            indices, information, own = self._parts.pop()
            np.add.at(gradient, indices, own)
            *batch, row, column = entries = information.nonzero()
            part = slice(end, end := end + len(row))
            rows[part], columns[part] = indices[(*batch, row)], indices[(*batch, column)]
            values[part] = information[entries]
        return sparse.csc_matrix((values, (rows, columns)), (self._size,) * 2), gradient

    def _new(self, count: int) -> Array:
        self._size += count
        return np.arange(self._size - count, self._size)

    def _add(self, indices: Array, jacobian: Array, error: Array, variance: Array) -> None:
        weighted = jacobian.T / variance
        self._parts.append((indices, weighted @ jacobian, weighted @ error))

    def _add_loaded(self, loaded: Chart, places: dict[str, Array]) -> None:
        slots = [slot for slot, name in enumerate(loaded.names) if name in places]
        if not slots:
            return
        joint, names = loaded.joint[slots], [loaded.names[slot] for slot in slots]
        modes = self._new(joint.shape[2] - ANCHOR)
        self._parts.append((modes, np.eye(len(modes)), 0.0 * modes))
        own = own_covariance(joint)
        own[:, 3, 3] += (
            self._model.own_offset_variance(self._wide) - self._model.own_offset_variance()
        )
        weight, shared = np.linalg.inv(own), -joint[..., ANCHOR:]
        pull = so3.rotate(weight, np.array([places[name] for name in names]) - loaded.means[slots])
        jacobian = np.concatenate([np.tile(np.eye(ANCHOR), (len(slots), 1, 1)), shared], 2)
        indices = np.array([np.append(self.anchors[name], modes) for name in names])
        back = jacobian.swapaxes(1, 2)
        self._parts.append((indices, back @ weight @ jacobian, so3.rotate(back, pull)))

    def _add_piece(self, piece: Piece, places: dict[str, Array]) -> Array:
        model, layout, problem = self._model, self._model.layout, piece.problem
        indices, departure = np.zeros(len(piece.gradient), int), np.zeros(len(piece.gradient))
        indices[: layout.core] = self._new(layout.core)
        indices[problem.size :] = self._new(problem.width)
        sigma = model.config["map.anchor_height_sigma"]
        for slot, name in enumerate(piece.anchors):
            rows, landmark = layout.anchors([slot])[0], piece.fit.landmarks[slot]
            if name in places:
                indices[rows], departure[rows] = self.anchors[name], places[name] - landmark
                if name not in self._unheld:
                    continue
                self._unheld.remove(name)
                landmark = places[name]
            else:
                indices[rows] = self._new(ANCHOR)
            self._add(indices[rows[3:]], np.ones((1, 1)), landmark[3:],
                      np.array([model.own_offset_variance(self._wide)]))
            if sigma:
                base = np.r_[layout.rows("floor"), layout.rows("anchor_height")]
                above = landmark[2:3] - piece.fit.calibration[0, base - POSE].sum()
                self._add(indices[np.append(rows[2], base)], np.array([[1.0, -1, -1]]),
                          above - model.config["map.anchor_height"], np.array([sigma**2 / 4]))
        self._parts.append((indices, piece.information,
                            piece.gradient + piece.information @ departure))
        self.pieces.append(indices)
        return departure

    def _add_seam(self, before: Piece | None, piece: Piece) -> None:
        layout, fit = self._model.layout, piece.fit
        start, one = self.pieces[-1][: layout.core], np.eye(layout.core)
        if not (before and piece.joined):
            self._add(start[:POSE], np.eye(POSE), np.zeros(POSE), piece.start_sigma**2)
        if before is None:
            faulty = np.zeros(layout.size)
            for name in self._wide & set(layout.blocks):
                faulty[layout[name]] = layout.blocks[name].faulty ** 2
            self._add(start, one[POSE:], fit.calibration[0], layout.variance + faulty)
            # Each piece pulls on these by its noise alone, and over a whole site that adds up.
            idle = self._model.idle_scales(fit.rotations[0, 2])
            self._add(start, one[idle], fit.calibration[0, idle - POSE], IDLE**2 + 0.0 * idle)
            return
        last = before.fit
        error = np.r_[
            so3.log(fit.rotations[0] @ last.rotations[-1].T),
            fit.velocities[0] - last.velocities[-1],
            fit.positions[0] - last.positions[-1],
            fit.calibration[0] - last.calibration[-1],
        ]
        stamp = piece.problem.batch.stamps[0]
        variance = np.r_[SEAM**2, calibration_change(self._model, before, stamp, piece.stepped)]
        rows = slice(0 if piece.joined else POSE, None)
        end = self.pieces[-2][before.problem.end[: layout.core]]
        self._add(np.r_[start, end], np.hstack([one, -one])[rows], error[rows], variance[rows])

    def _solve(self, right: Array) -> Array:
        return self._scale[:, None] * self._factor.solve(self._scale[:, None] * right)

    def covariance(self, indices: Array) -> Array:
        """Each search asks for much the same entries, so their columns are kept."""
        if missing := [index for index in indices.tolist() if index not in self._columns]:
            units = np.zeros((self._size, len(missing)))
            units[missing, range(len(missing))] = 1
            self._columns.update(zip(missing, self._solve(units).T, strict=True))
        self._columns = {index: self._columns[index] for index in indices.tolist()}
        block = np.array([column[indices] for column in self._columns.values()])
        return (block + block.T).reshape(len(indices), len(indices)) / 2

    def samples(self, indices: Array) -> Array:
        """Columns whose outer products sum to the covariance, at a cost that is linear."""
        factor = self._factor  # of a symmetric matrix, so U is D Lᵀ
        draws = np.random.default_rng(0).normal(size=(self._size, SAMPLES)) / np.sqrt(SAMPLES)
        draws *= np.sqrt(np.abs(factor.U.diagonal()))[:, None]
        return (self._scale[:, None] * factor.solve((factor.L @ draws)[factor.perm_r]))[indices]
