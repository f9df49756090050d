"""The least-squares problem behind the search.

Each node has a pose, and the calibration blocks that wander. The first node, the other blocks
and the anchors make up the border, which is ordered as a `Belief` and carries the prior. The
nodes form a chain, which keeps it cheap.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_matrix

from ..filters.base import plain_errors
from ..filters.layout import ANCHOR, POSE, POSITION, VELOCITY, YAW
from ..filters.step import VALUES
from ..geometry import Array, se23, so3, sot3
from ..sensors.base import Links, Sensor
from ..sensors.model import Model
from ..sensors.ranges import OWN_OFFSETS
from .cells import Cells, average, means
from .fit import Fit, Noise, Prior
from .gaussian import frame_hold, inverse
from .window import Batch

FAR = 300.0  # m; as good as no prior on a position
PINNED = 1e-3  # m or rad
ANY_SPEED = 10.0  # m/s


class Term(NamedTuple):
    """One sensor's measurements."""

    sensor: Sensor
    link: Array  # of each
    links: Links
    rows: Array
    slots: Array  # (n, ids)


class Problem:
    """Everything that does not depend on the hypothesis. Known anchors come first."""

    def __init__(self, model: Model, batch: Batch, anchors: list[str], prior: Prior,
                 noise: Noise, on_earth: bool = False) -> None:
        self.model, self.batch, self.layout = model, batch, model.layout
        self.prior = prior.only(self.layout, [name for name in prior.anchors if name in anchors])
        known = self.prior.anchors
        self.anchors = known + [name for name in anchors if name not in known]
        self.unknown = np.arange(len(self.anchors)) >= len(known)
        self.raw_cells = average(batch, self.anchors, model.config["range.sigma"])
        self._take(self.raw_cells)
        self.durations = batch.links.duration
        self.terms = [term for sensor in model.sensors.values() if on_earth or not sensor.on_earth
                      for term in [self._term(sensor)] if len(term.link)]
        self.fixes = next((term for term in self.terms if term.sensor.on_earth), None)
        self.odometry = next((term for term in self.terms if term.sensor.name == "odometry"), None)
        ties = int((self.counts[: len(known)] > 0).sum())
        self.tied = bool(ties or self.fixes)  # to a frame that is not its own
        self._holders = [name for name in self.anchors if name in prior.frame]
        if self.tied or prior.located or len(self._holders) < 2:
            self._holders = []
        self.free_heading = not prior.located and bool(ties > 1 or self.fixes or self._holders)
        self._lay_out()
        self.usual_height = self._guess_height(prior)

        increments = batch.increments
        plain = plain_errors(increments.motion)
        self._jacobian = plain @ increments.jacobian
        floor = np.repeat([1e-12, 1e-12 if model.inertial else 1e-8, 1e-12], 3)
        covariance = plain @ increments.covariance @ plain.swapaxes(1, 2) + np.diag(floor)
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self._weigh(noise)

    def under(self, noise: Noise) -> "Problem":
        problem = copy.copy(self)
        problem._weigh(noise)
        return problem

    def given(self, prior: Prior) -> "Problem":
        """Under a prior on the same known anchors, or on all."""
        problem = copy.copy(self)
        problem._holders = []
        problem.prior, problem.unknown = prior, np.arange(len(self.anchors)) >= len(prior.anchors)
        problem._weigh(self.noise)
        return problem

    def with_cells(self, cells: Cells) -> "Problem":
        problem = copy.copy(self)
        problem._take(cells)
        return problem

    def without_ties(self) -> "Problem":
        """For dead reckoning, which starts where the prior's guess is and knows no anchors."""
        problem = copy.copy(self)
        problem.terms = [t for t in self.terms if not (t.sensor.on_earth or t.slots.size)]
        problem.tied = problem.free_heading = False
        problem._holders = []
        problem._weigh(self.noise)
        return problem

    def without_map(self) -> "Problem":
        """With every anchor unknown, in the same order."""
        return Problem(self.model, self.batch, self.anchors, self.prior.only(self.layout, []),
                       self.noise)

    def _take(self, cells: Cells) -> None:
        self.cells = cells
        self.heard = (cells.weight > 0) & ~cells.blocked
        self.counts = self.cells.by_anchor(self.heard, len(self.anchors)).sum(1)
        links, slots = len(self.heard), self.cells.slot
        # Sums the cells of each anchor and link.
        self.gather = csr_matrix(
            (np.ones(slots.size), ((slots * links + np.arange(links)[:, None]).ravel(),
                                   np.arange(slots.size))), (len(self.anchors) * links, slots.size))

    def _term(self, sensor: Sensor) -> Term:
        links = self.batch.links
        if not sensor.stream:
            index = np.flatnonzero(sensor.applies(links))
            return Term(sensor, index, links.take(index), index, np.zeros((len(index), 0), int))
        parts = []
        for (name, *ids), (rows, index) in self.batch.readings.items():
            # A reading between anchors does not depend on when it was taken, nor does its error.
            if name == sensor.name and set(ids) <= set(self.anchors) and (
                    frozenset(ids) not in self.prior.paired):
                index, rows = means(rows, 0 * index if ids else index)
                slots = np.tile([self.anchors.index(one) for one in ids], (len(index), 1))
                parts.append((index, rows, slots.astype(int)))
        nothing = np.zeros(0, int)
        index, rows, slots = map(np.concatenate, zip(*parts or [(nothing,) * 3], strict=True))
        return Term(sensor, index, links.take(index), rows, slots)

    def _guess_height(self, prior: Prior) -> tuple[float, float] | None:
        """New anchors are mostly about as high as those nearby. This is too weak to rule out a
        mirror image, but keeps an undecided anchor, and the path with it, on the likelier side."""
        heights = prior.belief.landmarks[:, 2]
        if not (prior.located and len(heights) > 3 and self.heard.any()):
            return None
        reach = np.median(self.cells.distance[self.heard])
        return float(np.median(heights)), float(np.hypot(2 * heights.std(), reach / 3))

    def _lay_out(self) -> None:
        """The solver leaves out the calibration that nothing here measures."""
        layout = self.layout
        active, wanders = np.zeros((2, layout.size), bool)
        active[: layout["range_delay"].stop] = True
        for block in (block for term in self.terms for block in term.sensor.blocks):
            active[layout[block.name]], wanders[layout[block.name]] = True, block.wanders
        self.wandering, self.constants = np.flatnonzero(wanders), np.flatnonzero(active & ~wanders)
        self.width = POSE + len(self.wandering)  # of a node
        self.size = layout.core + ANCHOR * len(self.anchors)  # of the border
        self.border = np.r_[:POSE, POSE + self.wandering, POSE + self.constants,
                            layout.core : self.size]
        # Within the border and then the last node: the state at the end, ordered as a `Belief`.
        self.end = np.arange(self.size)
        self.end[self.border[: self.width]] = self.size + np.arange(self.width)

    def start_sigma(self) -> Array:
        """Of a pose that is only a guess. Ranges cannot tell position or heading, so the start
        fixes what nothing else does."""
        sigma = np.ones(POSE)  # on the attitude, this only keeps each step within the linear model
        sigma[YAW] = 1.0 if self.free_heading else PINNED
        sigma[VELOCITY] = ANY_SPEED * self.model.velocity_freedom
        sigma[POSITION] = FAR if self.tied else PINNED
        sigma[POSITION][:2] = FAR if self._holders else sigma[-1]
        return sigma

    def faulty_variance(self, name: str) -> tuple[Array, float]:
        """The border's rows of a block, and the variance that a faulty device would add."""
        if name == OWN_OFFSETS:
            wide, usual = map(self.model.own_offset_variance, (frozenset([name]), frozenset()))
            return self.layout.anchors(range(len(self.anchors)))[:, 3], wide - usual
        return self.layout.rows(name), self.layout.blocks[name].faulty ** 2

    def _weigh(self, noise: Noise) -> None:
        self.noise, prior, layout = noise, self.prior, self.layout
        belief, count = prior.belief, int(self.unknown.sum())
        own = self.model.own_offset_variance(noise.wide - {OWN_OFFSETS} if prior.fresh
                                             else noise.wide)
        height = self.model.config["map.anchor_height_sigma"]
        usual, spread = self.usual_height or (None, FAR)
        fresh = np.tile([FAR**2, FAR**2, (height / 2 or spread) ** 2, own], count)
        covariance = block_diag(belief.covariance, np.diag(fresh))
        if not prior.located:
            covariance[:POSE] = covariance[:, :POSE] = 0
            covariance[:POSE, :POSE] = np.diag(self.start_sigma() ** 2)
        for name in noise.wide if prior.fresh else ():
            rows, variance = self.faulty_variance(name)
            covariance[rows, rows] += variance
        centre = belief.pose[:3, 4]
        if self.tied and not prior.located:
            centre = self.fixes.rows[0, VALUES:][:3] if self.fixes else belief.landmarks[0, :3]
        landmarks = np.tile([*centre, 0.0], (count, 1))
        difference = np.eye(self.size)  # from the border to the terms that are independent
        if height:
            base = np.r_[layout.rows("floor"), layout.rows("anchor_height")]
            difference[np.ix_(layout.anchors(np.flatnonzero(self.unknown))[:, 2], base)] = -1
            landmarks[:, 2] = self.model.config["map.anchor_height"]
            landmarks[:, 2] += belief.calibration[base - POSE].sum()
        elif usual is not None:
            landmarks[:, 2] = usual
        self.prior_mean = np.r_[np.zeros(3), belief.pose[:3, 3] * prior.located, centre,
                                belief.calibration, belief.landmarks.ravel(), landmarks.ravel()]
        self.prior_information = difference.T @ inverse(covariance) @ difference
        if self._holders:
            points = np.array([prior.frame[name] for name in self._holders])
            rows = layout.anchors([self.anchors.index(name) for name in self._holders], 3)
            self.prior_mean[rows[:, :2]] = points[:, :2]
            self.prior_information[np.ix_(rows.ravel(), rows.ravel())] += frame_hold(points)

    def start_error(self, reference: Fit) -> Array:
        """The first node's attitude against the prior's, as far as that is held."""
        error = so3.log(reference.rotations[0] @ self.prior.belief.pose[:3, :3].T)
        return error if self.prior.located else error * sot3.E3 * (not self.free_heading)

    def motions(self, calibration: Array) -> Array:
        increments = self.batch.increments
        change = calibration[: increments.calibration.shape[1]] - increments.calibration
        return se23.exp(so3.rotate(increments.jacobian, change)) @ increments.motion

    def motion_terms(self, reference: Fit) -> tuple[Array, Array]:
        """Whitened residuals of each link as `matrix @ z + constant`, where z holds the link's
        two nodes and the constants. About a reference attitude they are linear, which keeps the
        basins wide. Also gives each link's acceleration and its pace beyond the velocity."""
        durations, width, gravity = self.durations[:, None], self.width, self.model.gravity
        before, after = reference.rotations[:-1], reference.rotations[1:]
        turn, kick, shift = se23.parts(self.motions(reference.calibration[0]))
        kick, shift = so3.rotate(before, kick), so3.rotate(before, shift)
        columns, own = 2 * width + len(self.constants) + 1, self._jacobian.shape[2]
        terms = np.zeros((len(durations), width + 3, columns))

        moved = terms[:, :POSE]
        moved[:, :, :POSE], moved[:, :, width : width + POSE] = -np.eye(POSE), np.eye(POSE)
        moved[:, 3:6, :3], moved[:, 6:, :3] = so3.skew(kick), so3.skew(shift)
        moved[:, 6:, 3:6] = -durations[:, None] * so3.IDENTITY
        moved[:, :3, -1] = so3.log(after @ (before @ turn).swapaxes(1, 2))
        moved[:, 3:6, -1] = -kick - durations * gravity
        moved[:, 6:, -1] = -shift - durations**2 / 2 * gravity
        in_body = before.swapaxes(1, 2)[:, None] @ moved.reshape(-1, 3, 3, columns)
        in_body = in_body.reshape(-1, POSE, columns)
        in_body[:, :, 2 * width : 2 * width + own] = -self._jacobian
        in_body[:, :, -1] += self._jacobian @ reference.calibration[0, :own]
        moved[:] = self._whitener @ in_body
        moved[:, :3] /= self.noise.factors.get("turn", 1.0)
        moved[:, 3:] /= self.noise.factors.get("travel", 1.0)

        self._unshrink(moved if self.model.inertial else moved[:, 3:], reference)

        rows = np.arange(POSE, width)
        terms[:, rows, width + rows] = 1 / np.sqrt(self.layout.drift[self.wandering] * durations)
        terms[:, rows, rows] = -terms[:, rows, width + rows]
        # A weak pull on each velocity keeps dead reckoning from running away. From a known start
        # there is no need, and over a whole site it would shrink the map.
        rows = width + np.arange(3)
        needed = not (self.prior.located and self.model.inertial)
        terms[:, rows, rows + 3] = needed / (ANY_SPEED * self.model.velocity_freedom)
        pace = shift / durations * (not self.model.inertial)
        return terms, np.stack([kick / durations + gravity, pace])

    def _unshrink(self, terms: Array, reference: Fit) -> None:
        """Count the source's errors in its own units, or scaling it down would quieten it."""
        names = ["gyro_scale", "accel_scale", "accel_scale"]
        names = names if self.model.inertial else ["odometry_scale"] * 2
        entries = np.concatenate([np.resize(self.layout.rows(name) - POSE, 3) for name in names])
        scale, nodes = reference.calibration[0, entries], self.nodes(reference)
        values = np.hstack([nodes[:-1], nodes[1:], reference.calibration[1:, self.constants],
                            np.ones((len(terms), 1))])
        terms /= 1 - scale[:, None]
        slope = so3.rotate(terms, values)
        slope *= (np.abs(slope) < 4) / (1 - scale)  # a larger residual is no noise
        terms[:, range(len(entries)), 2 * self.width + entries] += slope
        terms[:, :, -1] -= slope * scale

    def nodes(self, fit: Fit) -> Array:
        """About the fit's own attitudes."""
        return np.hstack([np.zeros_like(fit.positions), fit.velocities, fit.positions,
                          fit.calibration[:, self.wandering]])

    def tag_terms(self, reference: Fit) -> tuple[Array, Array]:
        """For each cell, in the map's axes: the part of the tag's offset from its link's last
        node that turns with the body, and the whole offset but for the node's velocity."""
        point, fall = self.cells.point, self.cells.fall[..., None]
        gravity, layout = self.model.gravity, self.layout
        if self.model.inertial:  # the points were integrated under the calibration of their day
            used = self.batch.increments.calibration
            change = reference.calibration[0, : used.shape[1]] - used
            force = -gravity @ reference.rotations[1:]
            error = change[:, layout["accel_bias"]] + change[:, layout["accel_scale"]] * force
            point = point - fall * error[:, None]
        point = point @ reference.rotations[1:].swapaxes(1, 2)
        return point, point + fall * gravity
