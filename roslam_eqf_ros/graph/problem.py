"""The least-squares problem of one window: its factors, its noise and its Gaussian prior."""

import copy

import numpy as np
from scipy.linalg import block_diag

from ..factors.model import Model
from ..factors.no_slip import SIDEWAYS
from ..factors.range import OWN_OFFSETS
from ..filters.base import plain_errors
from ..filters.layout import ANCHOR, POSE
from ..filters.step import TDOA, VALUES
from ..geometry import Array, se23, so3, sot3
from .difference_bins import bin_differences
from .fit import Fit, Noise, Prior
from .gauge import FAR, Gauge
from .gaussian import inverse
from .keyframes import Batch
from .range_bins import RangeBins, bin_ranges
from .structure import Structure
from .terms import Term, range_term, term_of


class Problem:
    """Everything that does not depend on the hypothesis. Mapped anchors come first.

    The term `range` is that of the bins, which are differences where those stand in for ranges.
    """

    def __init__(self, model: Model, batch: Batch, anchors: list[str], prior: Prior,
                 noise: Noise, referenced: bool = False) -> None:
        self.model, self.batch, self.layout = model, batch, model.layout
        self.durations, self.noise, self._on_earth = batch.intervals.duration, noise, referenced
        prior = prior.only(self.layout, [name for name in prior.anchors if name in anchors])
        self.anchors = prior.anchors + [name for name in anchors if name not in prior.anchors]
        sigma = model.config["range.sigma"]
        differences = bin_differences(batch, self.anchors, prior.belief.landmarks[:, :3], sigma)
        self.listens = differences is not None
        self.raw_bins = differences or bin_ranges(batch, self.anchors, sigma)
        radio = model.factors[TDOA if self.listens else "range"]
        self.terms = {"range": range_term(radio, batch, self.raw_bins)}
        self._set_bins(self.raw_bins, 1.0)
        self._set_prior(prior)

        preintegrations = batch.preintegrations
        plain = plain_errors(preintegrations.motion)
        self.motion_jacobian = plain @ preintegrations.jacobian
        floor = np.repeat([1e-12, 1e-12 if model.inertial else 1e-8, 1e-12], 3)
        covariance = plain @ preintegrations.covariance @ plain.swapaxes(1, 2) + np.diag(floor)
        self.motion_whitener = np.linalg.inv(np.linalg.cholesky(covariance))

    def under(self, noise: Noise) -> "Problem":
        problem = copy.copy(self)
        problem.noise = noise
        if noise.widened != self.noise.widened:
            problem._build_prior()
        return problem

    def given(self, prior: Prior) -> "Problem":
        """Under a prior on the same mapped anchors, or on all."""
        problem = copy.copy(self)
        problem._set_prior(prior)
        return problem

    def with_ranges(self, bins: RangeBins, share: Array | float = 1.0) -> "Problem":
        """With the same bins corrected or weighted anew. `share` is how much of each is news."""
        problem = copy.copy(self)
        problem._set_bins(bins, share)
        return problem

    def motion_only(self) -> "Problem":
        """For dead reckoning, which starts where the prior's guess is and knows no anchors."""
        problem = copy.copy(self)
        problem._set_terms({name: term for name, term in self.terms.items()
                            if not (term.factor.referenced or term.slots.shape[1])})
        problem.gauge = Gauge()
        problem._build_prior()
        return problem

    def without_map(self) -> "Problem":
        """With every anchor unknown, in the same order. Differences cannot do without the map."""
        if self.listens:
            return self
        return Problem(self.model, self.batch, self.anchors,
                       self.prior.only(self.layout, [])._replace(datum={}), self.noise)

    def without_source(self, name: str) -> "Problem":
        problem = copy.copy(self)
        problem.batch = self.batch._replace(
            left_out=[left_out | {name} for left_out in self.batch.left_out])
        problem._set_prior(self.prior)
        return problem

    @property
    def rolls(self) -> bool:
        """The vehicle has wheels, and has not been found to slide throughout."""
        return self.model.wheeled and not all(
            SIDEWAYS.name in left_out for left_out in self.batch.left_out)

    @property
    def fixes(self) -> Term | None:
        return next((term for term in self.terms.values() if term.factor.referenced), None)

    @property
    def prior_landmarks(self) -> Array:
        return self.prior_mean[self.layout.core :].reshape(-1, ANCHOR)

    def _set_bins(self, bins: RangeBins, share: Array | float) -> None:
        self.bins, self.share, self.heard = bins, share, bins.weight > 0
        self.counts = np.bincount(bins.slot[self.heard], minlength=len(self.anchors))
        ranges = self.terms["range"]._replace(rows=bins.rows, weight=bins.weight * share)
        self.terms = {**self.terms, "range": ranges}

    def _set_terms(self, terms: dict[str, Term]) -> None:
        self.terms = terms
        self.structure = Structure(self.layout, terms, len(self.anchors), len(self.durations))

    def _set_prior(self, prior: Prior) -> None:
        self.prior, self.unknown = prior, np.arange(len(self.anchors)) >= len(prior.anchors)
        others = (term_of(factor, self.layout, self.batch, self.anchors, prior)
                  for name, factor in self.model.factors.items()
                  if name not in ("range", self.terms["range"].factor.name) and factor.corrects
                  and (self._on_earth or not factor.referenced))
        self._set_terms({"range": self.terms["range"]}
                        | {term.factor.name: term for term in others if len(term.interval)})
        known_and_heard = int(np.count_nonzero(self.counts[~self.unknown]))
        self.gauge = Gauge.of(known_and_heard, bool(self.fixes),
                              {} if prior.start_known else prior.datum, self.anchors)
        self._build_prior()

    def _build_prior(self) -> None:
        """The mean and the information of the border."""
        prior, belief, count = self.prior, self.prior.belief, int(self.unknown.sum())
        centre = self._start_guess()
        height, height_sigma = self.neighbours_height() or (centre[2], FAR)
        if "anchor_height" in self.model.factors:
            height, height_sigma = self.model.likely_height(belief.calibration), FAR
        self.prior_mean = np.r_[
            np.zeros(3), belief.pose[:3, 3] * prior.start_known, centre, belief.calibration,
            belief.landmarks.ravel(), np.tile([*centre[:2], height, 0.0], count)]

        # Once data has gone into the calibration, the belief holds any widening.
        widened = self.noise.widened if prior.uncalibrated else frozenset()
        offset = self.model.own_offset_variance(self.noise.widened - (widened & {OWN_OFFSETS}))
        new_anchors = np.tile([FAR**2, FAR**2, height_sigma**2, offset], count)
        covariance = block_diag(belief.covariance, np.diag(new_anchors))
        if not prior.start_known:
            covariance[:POSE] = covariance[:, :POSE] = 0
            covariance[:POSE, :POSE] = np.diag(self.gauge.start_sigma(self.model) ** 2)
        for name in widened:
            rows, variance = self.faulty_variance(name)
            covariance[rows, rows] += variance
        self.prior_information = inverse(covariance)
        if self.gauge.datum:
            points, information = self.gauge.datum_prior()
            rows = self.layout.anchors([self.anchors.index(name) for name in self.gauge.datum], 3)
            self.prior_mean[rows[:, :2]] = points[:, :2]
            self.prior_information[np.ix_(rows.ravel(), rows.ravel())] += information

    def _start_guess(self) -> Array:
        if self.prior.start_known or not self.gauge.origin_observed:
            return self.prior.belief.pose[:3, 4]
        if self.fixes:
            return self.fixes.rows[0, VALUES : VALUES + 3]
        return self.prior.belief.landmarks[0, :3]

    def neighbours_height(self) -> tuple[float, float] | None:
        """A mean and a deviation, as new anchors are mostly about as high as the mapped ones.

        It is too weak to rule out a mirror image, but keeps an undecided anchor, and the path with
        it, on the likelier side.
        """
        heights = self.prior.belief.landmarks[:, 2]
        if not (self.prior.start_known and len(heights) > 3 and self.heard.any()):
            return None
        reach = np.median(self.bins.distance[self.heard])
        return float(np.median(heights)), float(np.hypot(2 * heights.std(), reach / 3))

    def faulty_variance(self, name: str) -> tuple[Array, float]:
        """The border's rows of a block, and the variance that a faulty device would add."""
        if name == OWN_OFFSETS:
            faulty, usual = map(self.model.own_offset_variance, (frozenset([name]), frozenset()))
            return self.layout.anchors(range(len(self.anchors)))[:, 3], faulty - usual
        return self.layout.rows(name), self.layout.blocks[name].faulty ** 2

    def start_error(self, reference: Fit) -> Array:
        """The first node's attitude against the prior's, as far as that is held."""
        error = so3.log(reference.rotations[0] @ self.prior.belief.pose[:3, :3].T)
        if self.prior.start_known:
            return error
        return error * sot3.E3 * (not self.gauge.start_heading_free)

    def motions(self, calibration: Array) -> Array:
        """Each interval's preintegrated motion, under another calibration."""
        preintegrations = self.batch.preintegrations
        change = calibration[: preintegrations.calibration.shape[1]] - preintegrations.calibration
        return se23.exp(so3.rotate(preintegrations.jacobian, change)) @ preintegrations.motion

    def nodes(self, fit: Fit) -> Array:
        """As the solver has them, about the fit's own attitudes."""
        return np.hstack([np.zeros_like(fit.positions), fit.velocities, fit.positions,
                          fit.calibration[:, self.structure.wandering]])
