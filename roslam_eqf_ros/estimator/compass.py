"""Learns the earth's field and the magnetometer's offset while the heading is known, and gives a
heading from them while it is not. Fields are in µT."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..faults import FaultLog
from ..filters.step import VALUES, Step
from ..geometry import Array, so3
from .tracker import Tracker

PERIOD = 1.0  # s between the readings that are kept, as nearer ones share their errors
KEPT, LEAST, REFIT = 300, 15, 5  # readings: at most, before the first fit, and between fits
EARTH = 20.0, 70.0  # the weakest and the strongest field on the earth, with a margin
FIELD_SIGMA, OFFSET_SIGMA = 1.0, 2.5  # how far a sound field varies; a calibration's likely error
BEND = 0.05  # rad by which even a field outdoors is turned from place to place
BENT = 0.2  # of the level part of the field; a larger error at one reading in five is no compass


class FieldFit(NamedTuple):
    field: Array  # in the map
    offset: Array  # in the IMU's axes
    offset_sigma: float
    scatter: float  # which four readings in five are within

    @property
    def is_bent(self) -> bool:
        return self.scatter > BENT * math.hypot(*self.field[:2])


class Compass:
    """`north` is where the field points in the map, in rad, if that has been given."""

    def __init__(self, north: float | None, faults: FaultLog) -> None:
        self._given_north, self._faults = north, faults
        self._readings: deque[tuple[Array, Array]] = deque(maxlen=KEPT)  # with the attitude
        self._due, self._count = 0.0, 0
        self.fit: FieldFit | None = None

    @property
    def north(self) -> float | None:
        if self._given_north is None and self.fit and not self.fit.is_bent:
            return math.atan2(self.fit.field[1], self.fit.field[0])
        return self._given_north

    def forget_frame(self) -> None:
        """The map has turned."""
        self._readings.clear()
        self.fit = None

    def learn(self, step: Step, tracker: Tracker) -> None:
        if tracker.time < self._due or step.rest or (reading := _reading_of(step)) is None:
            return
        self._due, self._count = tracker.time + PERIOD, self._count + 1
        self._readings.append((tracker.filter.pose[:3, :3], reading))
        if len(self._readings) < LEAST or self._count % REFIT:
            return
        before, self.fit = self.fit, _fitted(*map(np.array, zip(*self._readings, strict=True)))
        if self.fit.is_bent and not (before and before.is_bent):
            self._faults.note("magnetometer_bent", f"the magnetic field varies by "
                              f"{self.fit.scatter:.0f} µT about the site, as it does near steel: "
                              "the magnetometer is left out")
        is_off = np.linalg.norm(self.fit.offset) > 3 * (OFFSET_SIGMA + self.fit.offset_sigma)
        if is_off and not self.fit.is_bent and "magnetometer.offset" not in self._faults.cures:
            offset = (self.fit.offset + tracker.model.config["magnetometer.offset"]).round(1)
            self._faults.diagnose(
                "magnetometer_offset", "the magnetometer is not calibrated, so its heading at the "
                f"next start would be wrong: set magnetometer.offset to {offset.tolist()}",
                {"magnetometer.offset": offset.tolist()}, fatal=False)

    def turn(self, step: Step, rotation: Array) -> tuple[float, float] | None:
        """What this attitude of the IMU lacks about the vertical, and the deviation of that."""
        north, fit = self.north, self.fit
        if north is None or (fit and fit.is_bent) or (reading := _reading_of(step)) is None:
            return None
        field = rotation @ (reading - (fit.offset if fit else 0))
        level = math.hypot(*field[:2])
        if fit:
            error = math.hypot(level - math.hypot(*fit.field[:2]), field[2] - fit.field[2])
            is_sound = error < 3 * max(fit.scatter, FIELD_SIGMA)
        else:
            is_sound = EARTH[0] < math.hypot(*field) < EARTH[1]
        if not is_sound:
            self._faults.drop("magnetometer_outlier", f"a field of {np.linalg.norm(field):.0f} µT "
                              "is not the earth's alone, so the compass gives no heading here")
            return None
        sigma = math.hypot(BEND, (fit.offset_sigma if fit else OFFSET_SIGMA) / (level + 1e-3))
        return north - math.atan2(field[1], field[0]), sigma


def _reading_of(step: Step) -> Array | None:
    rows = step.readings.get(("magnetometer",))
    return None if rows is None else rows[-3:, VALUES:].mean(0)


def _fitted(rotations: Array, readings: Array) -> FieldFit:
    """reading = Rᵀ field + offset, by reweighted least squares. Only turning tells the two apart,
    so the offset has a prior."""
    matrix = np.concatenate([rotations.swapaxes(1, 2), 0 * rotations + so3.IDENTITY], 2)
    prior = np.diag(np.repeat([1 / EARTH[1], 1 / OFFSET_SIGMA], 3) ** 2)
    weights = np.ones(len(readings))
    for _ in range(4):
        weighted = matrix * (weights / FIELD_SIGMA**2)[:, None, None]
        covariance = np.linalg.inv(np.einsum("nij,nik->jk", weighted, matrix) + prior)
        state = covariance @ np.einsum("nij,ni->j", weighted, readings)
        errors = np.linalg.norm(matrix @ state - readings, axis=1)
        weights = 1 / (1 + (errors / (2 * max(float(np.median(errors)), FIELD_SIGMA))) ** 2)
    level = so3.IDENTITY - np.outer(rotations[-1, 2], rotations[-1, 2])
    sigma = math.sqrt(np.trace(level @ covariance[3:, 3:]) / 2)
    return FieldFit(state[:3], state[3:], sigma, float(np.quantile(errors, 0.8)))
