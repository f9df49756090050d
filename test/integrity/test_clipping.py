"""Clipping is told from the flat peaks and the knocks that a sound IMU also has."""

import numpy as np
import pytest

from roslam_eqf_ros import Estimator

TIMES = np.arange(1, 300) / 100
TURN = 6 * np.sin(np.pi * TIMES / 3)  # rad/s


def clipped(turn=0 * TIMES, lift=0 * TIMES, spoil=lambda samples: samples):
    samples = np.random.default_rng(0).normal([0, 0, 0, 0, 0, 9.81], 0.01, (len(TIMES), 6))
    samples[:, 2] += turn
    samples[:, 5] += lift
    estimator = Estimator()
    for time, row in zip(TIMES, spoil(samples), strict=True):
        estimator.add_imu(round(time * 1e9), row[:3], row[3:])
    return "imu_clipped" in estimator.status().events


@pytest.mark.parametrize("limit", [np.radians(250), np.radians(300)])
def test_a_flat_peak_is_clipping_at_any_limit(limit):
    assert clipped(TURN, spoil=lambda samples: samples.clip(max=[limit] * 3 + [99] * 3))


def test_the_flat_peaks_of_a_coarse_imu_are_not():
    assert not clipped(TURN, spoil=lambda samples: samples.round(1))


@pytest.mark.parametrize(("limit", "named"), [(2 * 9.81, True), (23.0, False)])
def test_a_knock_of_one_sample_is_clipping_only_at_a_chip_s_limit(limit, named):
    knock = 100.0 * (np.arange(len(TIMES)) == 155)
    assert clipped(lift=knock, spoil=lambda samples: samples.clip(max=limit)) == named
