"""The simulator's sensors agree with its truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from roslam_eqf_ros.analysis.simulation.motion import GRAVITY, PATTERNS, VEHICLES
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.types import ImuSample

PERFECT = Scenario(seconds=30, gyro_noise=0, accel_noise=0, gyro_bias_sigma=0, accel_bias_sigma=0,
                   range_sigma=0)
MOUNTED = replace(PERFECT, mount_rpy=(170, 20, -60), mount_position=(0.3, -0.1, 0.2))


def imu_poses(simulation):
    body = Rotation.from_quat(simulation.orientations)
    mount = Rotation.from_euler("xyz", simulation.scenario.mount_rpy, degrees=True)
    offset = body.apply(np.array(simulation.scenario.mount_position))
    return simulation.positions + offset, body * mount


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("vehicle", VEHICLES)
def test_the_imu_integrates_to_the_truth(vehicle, pattern):
    simulation = simulate(replace(MOUNTED, vehicle=vehicle, pattern=pattern, seconds=20))
    dt = 1 / simulation.scenario.imu_rate
    position, attitude = imu_poses(simulation)

    turned = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / dt
    assert np.abs(turned - (simulation.gyro[1:] + simulation.gyro[:-1]) / 2).max() < 1e-4
    velocity = cumulative_trapezoid(attitude.apply(simulation.accel) - [0, 0, GRAVITY], dx=dt,
                                    axis=0, initial=0)
    travelled = cumulative_trapezoid(velocity, dx=dt, axis=0, initial=0)
    assert np.abs(position[0] + travelled - position).max() < 1e-3
    moved = np.gradient(simulation.positions, dt, axis=0)
    assert np.abs(moved - simulation.velocities)[1:-1].max() < 1e-3


@pytest.mark.parametrize("size", [6, 50])
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("vehicle", VEHICLES)
def test_motion_is_one_that_a_vehicle_could_make(vehicle, pattern, size):
    simulation = simulate(replace(PERFECT, vehicle=vehicle, pattern=pattern, size=size,
                                  seconds=120, imu_rate=20))
    assert np.abs(simulation.positions[:, :2]).max() < size / 2
    assert simulation.positions[:, 2].min() > 0
    assert np.abs(np.linalg.norm(simulation.accel, axis=1) - GRAVITY).max() < 4
    assert np.abs(simulation.gyro).max() < 3


def test_rest_is_exact_and_zero_rest_starts_in_motion():
    resting = simulate(replace(PERFECT, rest=5))
    still = resting.imu_stamps <= 5e9
    assert np.abs(resting.velocities[still]).max() < 1e-9
    assert np.abs(resting.gyro[still]).max() < 1e-9
    assert np.linalg.norm(simulate(replace(PERFECT, rest=0)).velocities[0]) > 0.3


def test_ranges_carry_lever_arms_offsets_and_the_clock_error():
    arms = ((0.5, 0.0, 0.1), (-0.2, 0.4, 0.0))
    simulation = simulate(replace(MOUNTED, lever_arms=arms, staggered=True, time_offset=0.06,
                                  range_offset_sigma=0.2))
    position, attitude = imu_poses(simulation)
    row = np.searchsorted(simulation.imu_stamps, simulation.range_stamps + 60_000_000 - 1)
    arm = np.array(arms)[(simulation.range_tags == "T2").astype(int)]
    antenna = position[row] + attitude[row].apply(arm)
    for name, anchor in simulation.anchors.items():
        own = simulation.range_anchors == name
        expected = np.linalg.norm(antenna[own] - anchor, axis=1) + simulation.range_offsets[name]
        assert simulation.range_distances[own] == pytest.approx(expected, abs=1e-6)
    assert len(set(simulation.range_stamps)) == len(simulation.range_stamps)
    assert Config(simulation.scenario.parameters())["range.tag_ids"] == ("T1", "T2")


def test_noise_has_the_size_asked_for():
    clean = simulate(PERFECT)
    noisy = simulate(Scenario(seconds=30, accel_scale_error=0.03, outliers=0.1))
    assert np.std(noisy.gyro - clean.gyro - noisy.gyro_bias) == pytest.approx(5e-4 * 20, rel=0.02)
    left = noisy.accel - 1.03 * clean.accel - noisy.accel_bias
    assert np.sqrt(np.mean(left**2)) == pytest.approx(5e-3 * 20, rel=0.02)
    error = noisy.range_distances - clean.range_distances
    assert np.mean(np.abs(error) > 1) == pytest.approx(0.1, abs=0.02)
    assert np.std(error[np.abs(error) < 1]) == pytest.approx(0.25, rel=0.05)


def test_only_the_nearest_anchors_are_heard():
    everything = simulate(PERFECT).range_distances.reshape(-1, 8)
    nearest = simulate(replace(PERFECT, nearest=4)).range_distances.reshape(-1, 4)
    assert np.array_equal(np.sort(nearest), np.sort(everything)[:, :4])


def test_samples_are_complete_ordered_and_repeatable():
    scenario = Scenario(seconds=12, start=1_700_000_000 * 10**9, staggered=True)
    simulation = simulate(scenario)
    samples = list(simulation.samples())
    stamps = [sample.stamp for sample in samples]
    assert stamps == sorted(stamps)
    assert stamps[0] == scenario.start + 2_500_000
    assert sum(isinstance(sample, ImuSample) for sample in samples) == 4800
    assert len(samples) == 4800 + len(simulation.range_stamps)
    assert samples == list(simulate(scenario).samples())
    assert samples != list(simulate(replace(scenario, seed=1)).samples())


@pytest.mark.parametrize("change", [{"vehicle": "boat"}, {"pattern": "zigzag"}, {"seconds": 0},
                                    {"seconds": 0.01}, {"anchors": 0}, {"seed": -1}])
def test_a_bad_scenario_is_refused_by_name(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        Scenario(**change)
