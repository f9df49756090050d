"""The IMU's noise is measured as what is left of vibration once it is integrated."""

import numpy as np
import pytest

from roslam_eqf_ros.estimator.vibration import Vibration

WHITE = 0.5  # in each sample


@pytest.mark.parametrize("rate", [100, 400])
@pytest.mark.parametrize(("amplitude", "frequency"), [(0, 0), (2, 37.3), (1, 0.5)],
                         ids=["alone", "beside a motor's tone", "beside smooth motion"])
def test_it_finds_the_density_of_white_noise(rate, amplitude, frequency):
    t, count = np.arange(30 * rate + 1)[:, None] / rate, rate // 10
    samples = np.random.default_rng(0).normal(amplitude * np.sin(2 * np.pi * frequency * t), WHITE,
                                              (len(t), 6))
    vibration = Vibration()
    squares = [vibration.add(samples[first : first + count + 1], 0.1)
               for first in range(0, len(t) - count, count)]
    ratios = np.sqrt(np.mean(squares[50:], 0)) / (WHITE / rate**0.5)
    assert (ratios > 0.8).all() and (ratios < 1.4).all()  # a step's mean keeps a little of a tone
