"""Faults that show in the IMU's own samples: wrong units, clipping and freezing."""

import math
from collections import deque
from itertools import compress

import numpy as np

from ..factors.base import Settings
from ..faults import FaultLog
from ..filters.integrator import ImuNoise
from ..geometry import Array

G = 9.80665
# Full scales that chips offer, in rad/s and m/s².
FULL_SCALES = (
    np.radians([125, 250, 500, 1000, 2000, 4000]),
    G * np.array([2, 3, 4, 6, 8, 12, 16, 24, 32]),
)
NEAR = 0.06
COARSE = 0.4  # share of readings that equal the one before, at which flat peaks prove nothing
FROZEN_AFTER = 0.3  # s
# Minus the logs of chances: that a fine axis repeats a sample, and of a run that is no accident.
FINE, NO_CHANCE = -math.log(0.2), -math.log(1e-9)
UNIT_CHECK_PERIOD = 2.0  # s
UNSEEN_RATE, UNSEEN_FORCE = 0.5, 2.0  # rad/s and m/s² that a frozen IMU may miss


def _surprise_of_repeat(samples: Array) -> Array:
    """By axis. A simulator with no noise also repeats itself, but it did not jitter before."""
    changes = np.diff(samples, axis=0)
    turns = changes[1:] * changes[:-1]
    jitters = (turns < 0).sum(0) > np.maximum(1, (turns > 0).sum(0) / 2)
    return -np.log(((changes == 0).sum(0) + 1) / (len(changes) + 2)) * jitters


class ImuWatch:
    def __init__(self, config: Settings, faults: FaultLog) -> None:
        self._config, self._faults = config, faults
        self._least = np.repeat([scales[0] * (1 - NEAR) for scales in FULL_SCALES], 3)
        self._peaks = np.zeros(6)
        self._elapsed = self._turn = self._speed = 0.0  # since the units were checked
        self._clipped, self._frozen = np.zeros(2), 0.0  # s, in a row
        self._repeats = np.zeros(6)  # by axis: samples in a row that equal the one before
        self._surprise = np.zeros(6)  # and minus the log of the chance of each
        self._before = deque([np.zeros((0, 6))], 5)  # the last steps that changed
        self.flags = np.zeros(2, bool)  # the driver says that this step clips
        self.blind_turn = 0.0  # rad that may have been missed in this fault

    def check(self, samples: Array, duration: float, noise: ImuNoise) -> ImuNoise:
        """The noise of a step, raised to cover what its samples cannot show."""
        self._check_units(samples, duration)
        turn = speed = self.blind_turn = 0.0
        sizes = np.abs(samples[1:])
        if any(self.flags.tolist()) or np.count_nonzero(sizes > self._least):
            turn, speed = self._clipping(sizes, duration)
        else:
            self._clipped[:] = 0
        if (frozen := self._frozen_axes(samples)) is not None:
            turn, speed = np.add((turn, speed), self._freezing(frozen, duration))
        else:
            self._frozen = 0.0
            self._faults.causes.pop("imu_frozen", None)
        if not (turn or speed):
            return noise
        return noise._replace(gyro=math.sqrt(noise.gyro**2 + turn / duration),
                              accel=math.sqrt(noise.accel**2 + speed / duration))

    def _clipping(self, sizes: Array, duration: float) -> Array:
        """The variance of the turn and of the speed that were cut off."""
        peaks = np.maximum(self._peaks, sizes.max(0))
        top = (sizes == peaks) & (peaks > self._least)
        repeats = top.sum(0) + (peaks == self._peaks)
        self._peaks, variance = peaks, np.zeros(2)
        changes = np.abs(np.diff(np.vstack(self._before), axis=0))
        fine = bool(len(changes)) and (changes == 0).mean() < COARSE
        sudden = np.ptp(sizes, axis=0) > np.maximum(peaks / 3, 5 * changes.max(0, initial=0))
        for part, name in enumerate(("gyroscope", "accelerometer")):
            axes = slice(3 * part, 3 * part + 3)
            gap = np.abs(peaks[axes, None] / FULL_SCALES[part] - 1).min(1)
            # The less a peak looks like a chip's limit, the more often it must repeat. A knock
            # may be over in one sample.
            knock = sudden[axes] & (gap < NEAR / 6)
            needed = np.where(gap < NEAR, 2 - knock, 3 if fine else np.inf)
            share = max((top[:, axes] & (repeats[axes] >= needed)).any(1).mean(),
                        self.flags[part] / len(sizes))
            before = self._clipped[part]
            self._clipped[part] = (before + share * duration) * (share > 0)
            if share:
                # What is missed has one sign throughout, and a knock is far beyond the scale.
                limit = peaks[axes].max() * (0.5, 3.0)[part]
                variance[part] = limit**2 * (self._clipped[part] ** 2 - before**2)
                self.blind_turn += limit * self._clipped[part] * (not part)
                self._faults.note("imu_clipped", f"the {name} clipped at {peaks[axes].max():.3g} "
                                  f"{('rad/s', 'm/s²')[part]}: choose a wider range in its driver")
        self.flags[:] = False
        return variance

    def _frozen_axes(self, samples: Array) -> Array | None:
        """Those that have repeated one value for longer than their noise allows, if any have."""
        same = samples[0] == samples[-1]
        if not np.count_nonzero(same):
            self._repeats[:] = 0
            self._before.append(samples[1:])
            return None
        same &= np.ptp(samples, axis=0) == 0
        if (is_new := same & (self._repeats == 0)).any():
            # Without the last step, in which the repeats have begun.
            earlier = np.vstack([np.zeros((0, 6)), *self._before][:-1])
            self._surprise[is_new] = _surprise_of_repeat(earlier)[is_new]
        self._repeats = (self._repeats + len(samples) - 1) * same
        if not same.all():
            self._before.append(samples[1:])
            # One axis also holds still in a driver's dead band, at its limit, or if it is coarse.
            same &= (samples[0] != 0) & (np.abs(samples[0]) < self._least) & (self._surprise > FINE)
        return same if (self._repeats * self._surprise)[same].sum() > NO_CHANCE else None

    def _freezing(self, axes: Array, duration: float) -> Array:
        """The variance of the turn and of the speed that are missed."""
        before, self._frozen = self._frozen, self._frozen + duration
        if self._frozen > FROZEN_AFTER:
            self.blind_turn = UNSEEN_RATE * self._frozen
            parts = [f"{sensor} {', '.join(compress('xyz', own))}" for sensor, own
                     in zip(("gyroscope", "accelerometer"), axes.reshape(2, 3), strict=True)
                     if own.any()]
            which = "" if axes.all() else f" ({' and '.join(parts)})"
            self._faults.diagnose("imu_frozen", f"the IMU is frozen{which}, as one sample repeats "
                                  "under fresh stamps: restart its driver, and check its bus", {})
        growth = min(self._frozen**2 - before**2, 2 * duration)
        return np.square([UNSEEN_RATE, UNSEEN_FORCE]) * growth * axes.reshape(2, 3).any(1)

    def _check_units(self, samples: Array, duration: float) -> None:
        last, config = samples[-1].tolist(), self._config
        self._turn += duration * math.hypot(*last[:3])
        self._speed += duration * math.hypot(*last[3:])
        self._elapsed += duration
        if self._elapsed < UNIT_CHECK_PERIOD:
            return
        rate, force = self._turn / self._elapsed, self._speed / self._elapsed
        self._elapsed = self._turn = self._speed = 0.0
        say, cure = self._faults.diagnose, {}
        if 0.5 < force / config["gravity"] < 3:
            self._faults.causes.pop("accel_units", None)
        else:
            cause = "check imu.accel_scale"
            if 0.9 < force < 1.15:
                cure = {"imu.accel_scale": config["imu.accel_scale"] * G}
                cause = f"it is probably in g: set imu.accel_scale to {cure['imu.accel_scale']:g}"
            elif force < config["gravity"]:
                cause = "gravity seems to be removed: use the raw IMU topic"
            say("accel_units", f"acceleration averages {force:.2f} m/s²; {cause}", cure)
        if rate > 4:
            scale = round(config["imu.gyro_scale"] * math.pi / 180, 7)
            say("gyro_units", f"the turn rate averages {rate:.1f} rad/s; it is probably in deg/s: "
                f"set imu.gyro_scale to {scale:g}", {"imu.gyro_scale": scale}, fatal=False)
