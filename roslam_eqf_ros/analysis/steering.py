"""Judges the output as a controller gets it: every sample, horizontally, and with no alignment."""

from typing import NamedTuple

import numpy as np

from ..geometry.quaternion import rotate
from ..types import Array, Odometry

USABLE = ("position_only", "tracking", "converged")
# The columns of `row`.
TIME, IS_USABLE, PLACE, VARIANCE, VELOCITY = 0, 1, slice(2, 4), 4, slice(5, 7)


class Steering(NamedTuple):
    first: float = np.inf  # s from the first output to the first usable one
    usable: float = 0.0  # the share of the outputs from then on
    flat: float = np.nan  # m, their RMSE
    claimed: float = np.nan  # their published deviation over that; 1 is exact
    covered: float = np.nan  # the share of them that is within three published deviations
    leap: float = np.nan  # m, the largest step between two that their velocity does not explain

    def __str__(self) -> str:
        return (f"usable from {self.first:.1f} for {self.usable:.3f} flat={self.flat:.3f} "
                f"claimed={self.claimed:.1f} covered={self.covered:.3f} leap={self.leap:.2f}")


def row(odometry: Odometry, state: str) -> tuple[float, ...]:
    return (odometry.stamp / 1e9, state in USABLE, *odometry.position[:2],
            odometry.pose_covariance.item(0) + odometry.pose_covariance.item(7),
            *rotate(odometry.orientation, odometry.velocity)[:2])


def judge(rows: Array, truth: Array, known: Array) -> Steering:
    """`truth` has the true position for each of the `rows` for which it is `known`."""
    usable = rows[:, IS_USABLE] > 0
    if not (judged := usable & known).any():
        return Steering()
    squares, first = ((rows[:, PLACE] - truth[:, :2])[judged] ** 2).sum(1), int(usable.argmax())
    steps = np.diff(rows[:, PLACE], axis=0) - rows[:-1, VELOCITY] * np.diff(rows[:, TIME])[:, None]
    return Steering(
        rows[first, TIME] - rows[0, TIME], usable[first:].mean(), np.sqrt(squares.mean()),
        np.sqrt(rows[judged, VARIANCE].mean() / squares.mean()),
        np.mean(squares <= 9 * rows[judged, VARIANCE]),
        np.linalg.norm(steps[usable[:-1] & usable[1:]], axis=1).max(initial=0))
