"""One Gauss-Newton step of the whole site, on sparse linear algebra."""

from collections.abc import Mapping

import numpy as np

from ..factors.base import State
from ..factors.model import Model
from ..filters.layout import ANCHOR, POSE
from ..geometry import Array, so3
from ..graph.gauge import Gauge
from ..graph.sparse_system import SparseSystem
from .anchor_map import AnchorMap, own_covariance
from .submap import Submap

JOIN_SIGMA = np.repeat([1e-4, 1e-3, 1e-3], 3)  # rad, m/s and m; as good as exact
GIVEN_SIGMA = 0.05  # m by which an anchor that the window has placed may still yield
IDLE_SIGMA = 1e-3  # by which a scale that nothing measures may still change


def calibration_change(model: Model, submap: Submap, stamp: int, stepped: frozenset[str]) -> Array:
    """Its variance, from the end of a submap to a later time."""
    layout, stamps = model.layout, submap.problem.batch.stamps
    elapsed = np.full(layout.size, abs(stamp - stamps[0]) / 1e9)  # it was held constant in there
    elapsed[submap.problem.structure.wandering] = abs(stamp - stamps[-1]) / 1e9
    drift = np.minimum(layout.drift * elapsed, 2 * layout.variance)  # as between any two devices
    return drift + layout.jump(stepped) + 1e-6 * layout.variance.clip(max=0.01)


class SubmapGraph:
    """Solves for the change of every submap's unknowns and of every anchor in `places`.

    Any other anchor is a separate unknown in each submap that hears it, since those may have it in
    different basins.
    """

    def __init__(self, model: Model, prior_map: AnchorMap, submaps: list[Submap],
                 places: Mapping[str, Array], gauge: Gauge) -> None:
        self._model, self._places, self.gauge = model, dict(places), gauge
        self._widened = submaps[0].problem.noise.widened if submaps else frozenset()
        self.system = system = SparseSystem()
        self.anchors = dict(zip(places, system.new(ANCHOR * len(places)).reshape(-1, ANCHOR),
                                strict=True))
        self.submaps: list[Array] = []  # the indices of each one's unknowns
        self._departures: list[Array] = []  # of its anchors from where it was linearised
        self._without_prior = set(places) - set(prior_map.names)

        self._add_prior_map(prior_map)
        if gauge.datum:
            points, information = gauge.datum_prior()
            errors = np.array([places[name][:3] for name in gauge.datum]) - points
            rows = np.concatenate([self.anchors[name][:3] for name in gauge.datum])
            system.add_quadratic(rows, information, information @ errors.ravel())
        for index, submap in enumerate(submaps):
            self._add_submap(submap)
            if index:
                self._add_between(submaps[index - 1], submap)
            else:
                self._add_start(submap, gauge)

        self._step = system.minimise()
        # A smaller map would also shrink what the submaps disagree by, which only their linear
        # models take for a gain. Over a whole site that would outweigh the scale's prior.
        pull, scale = np.zeros(len(self._step)), model.layout.rows("range_scale")[0]
        for submap, rows, change in zip(submaps, self.submaps, self.solution()[1], strict=True):
            pull[rows[scale]] = submap.tension(change)
        self._step -= system.solve(pull)

    def solution(self, given: Mapping[str, Array] = {}) -> tuple[dict[str, Array], list[Array]]:
        """Every shared anchor, and each submap's change; conditioned on any `given` anchors."""
        step = self._step
        if given:
            rows = np.concatenate([self.anchors[name] for name in given])
            gaps = np.concatenate([given[name] - self._places[name] for name in given]) - step[rows]
            expected = self.system.covariance(rows) + GIVEN_SIGMA**2 * np.eye(len(rows))
            pull = np.zeros(len(step))
            pull[rows] = np.linalg.solve(expected, gaps)
            step = step + self.system.solve(pull)
        return ({name: place + step[self.anchors[name]] for name, place in self._places.items()},
                [step[rows] + departure
                 for rows, departure in zip(self.submaps, self._departures, strict=True)])

    def _add_prior_map(self, prior_map: AnchorMap) -> None:
        slots = [slot for slot, name in enumerate(prior_map.names) if name in self._places]
        if not slots:
            return
        joint, names = prior_map.joint[slots], [prior_map.names[slot] for slot in slots]
        modes = self.system.new(joint.shape[2] - ANCHOR)
        self.system.add_quadratic(modes, np.eye(len(modes)), np.zeros(len(modes)))
        own, offset_variance = own_covariance(joint), self._model.own_offset_variance
        own[:, 3, 3] += offset_variance(self._widened) - offset_variance()
        jacobian = np.concatenate([np.tile(np.eye(ANCHOR), (len(slots), 1, 1)),
                                   -joint[..., ANCHOR:]], 2)
        weighted = jacobian.swapaxes(1, 2) @ np.linalg.inv(own)
        errors = np.array([self._places[name] for name in names]) - prior_map.means[slots]
        rows = np.array([np.append(self.anchors[name], modes) for name in names])
        self.system.add_quadratic(rows, weighted @ jacobian, so3.rotate(weighted, errors))

    def _add_submap(self, submap: Submap) -> None:
        layout, structure = self._model.layout, submap.problem.structure
        rows, departure = np.zeros(len(submap.gradient), int), np.zeros(len(submap.gradient))
        rows[: layout.core] = self.system.new(layout.core)
        rows[structure.size :] = self.system.new(structure.width)
        landmarks = submap.fit.landmarks.copy()
        own_rows = layout.anchors(range(len(landmarks)))
        needs_prior = np.array([name not in self._places or name in self._without_prior
                                for name in submap.anchors])
        for slot, name in enumerate(submap.anchors):
            if name in self._places:
                rows[own_rows[slot]], landmarks[slot] = self.anchors[name], self._places[name]
            else:
                rows[own_rows[slot]] = self.system.new(ANCHOR)
        departure[own_rows] = landmarks - submap.fit.landmarks
        self.system.add_quadratic(rows, submap.information,
                                  submap.gradient + submap.information @ departure)
        self._add_anchor_priors(submap, rows, rows[own_rows[needs_prior]], landmarks[needs_prior])
        self._without_prior -= set(submap.anchors)
        self.submaps.append(rows)
        self._departures.append(departure)

    def _add_anchor_priors(self, submap: Submap, rows: Array, anchor_rows: Array,
                           landmarks: Array) -> None:
        """Submaps leave these out, so that each counts once for each anchor."""
        model, layout = self._model, self._model.layout
        self.system.add(anchor_rows[:, 3:], np.ones((1, 1)), landmarks[:, 3:],
                        model.own_offset_variance(self._widened))
        if prior := model.factors.get("anchor_height"):
            at = State.of_anchors(layout, submap.fit.calibration[:1], landmarks[:, None])
            error, sigma, jacobians, _ = prior.residual(at, np.zeros((len(landmarks), 0)))
            columns = [anchor_rows if name == "anchors"
                       else np.tile(rows[layout.columns[name]], (len(landmarks), 1))
                       for name in jacobians]
            self.system.add(np.hstack(columns), np.concatenate(list(jacobians.values()), 2), error,
                            sigma**2)

    def _add_start(self, submap: Submap, gauge: Gauge) -> None:
        model, layout, fit = self._model, self._model.layout, submap.fit
        start, identity = self.submaps[0][: layout.core], np.eye(layout.core)
        variance = layout.variance + layout.jump(submap.stepped)
        for name in self._widened & set(layout.blocks):
            variance[layout[name]] += layout.blocks[name].faulty ** 2
        self.system.add(start, identity, np.r_[np.zeros(POSE), fit.calibration[0]],
                        np.r_[gauge.start_sigma(model) ** 2, variance])
        # Each submap pulls on these by its noise alone, and over a whole site that adds up.
        idle = model.idle_scales(fit.rotations[0, 2])
        self.system.add(start, identity[idle], fit.calibration[0, idle - POSE], IDLE_SIGMA**2)

    def _add_between(self, before: Submap, submap: Submap) -> None:
        """The calibration always carries on. The pose does only where the two are joined."""
        model, core, fit, last = self._model, self._model.layout.core, submap.fit, before.fit
        error = np.r_[
            so3.log(fit.rotations[0] @ last.rotations[-1].T),
            fit.velocities[0] - last.velocities[-1],
            fit.positions[0] - last.positions[-1],
            fit.calibration[0] - last.calibration[-1],
        ]
        stamp = submap.problem.batch.stamps[0]
        variance = np.r_[JOIN_SIGMA**2, calibration_change(model, before, stamp, submap.stepped)]
        start, end = self.submaps[-1][:core], self.submaps[-2][before.problem.structure.end[:core]]
        kept = slice(0 if submap.joined else POSE, None)
        self.system.add(np.r_[start, end], np.hstack([np.eye(core), -np.eye(core)])[kept],
                        error[kept], variance[kept])
        if not submap.joined:
            self.system.add(start[:POSE], np.eye(POSE), np.zeros(POSE),
                            submap.gauge.start_sigma(model) ** 2)
