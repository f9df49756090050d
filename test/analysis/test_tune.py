"""The tune command finds what the simulator put in, without its truth."""

from dataclasses import replace

import pytest

from roslam_eqf_ros.analysis.simulation.catalogue import SCENARIOS
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli import main
from roslam_eqf_ros.io.config import load_config, read_parameters

ARM = (0.2, 0.0, 0.1)


def test_noise_and_time_offset_are_recovered_despite_outliers_and_a_wrong_unit(tmp_path):
    scenario = Scenario(pattern="carried", seconds=45, rest=1, size=6, anchor_heights=(0.3, 2.5),
                        imu_rate=50, gyro_noise=7e-4, accel_noise=0.007, range_sigma=0.08,
                        time_offset=0.06, outliers=0.03, lever_arms=(ARM,))
    simulate(scenario).write(tmp_path / "in")
    for secret in ("truth.csv", "anchors.csv"):
        (tmp_path / "in" / secret).unlink()
    (tmp_path / "tuned.yaml").write_text("# mine")
    assert main(["tune", str(tmp_path / "in"), "--out", str(tmp_path / "tuned.yaml"),
                 "-p", f"range.lever_arm:={list(ARM)}", "-p", "range.scale:=1000"]) == 0

    tuned = load_config([tmp_path / "tuned.yaml"])
    assert tuned["range.sigma"] == pytest.approx(0.08, rel=0.15)
    assert tuned["range.time_offset"] == pytest.approx(0.06, abs=0.015)
    assert 0.5 < tuned["imu.gyro_noise"] / scenario.gyro_noise < 2
    assert 0.5 < tuned["imu.accel_noise"] / scenario.accel_noise < 2
    assert (tuned["range.lever_arm"], tuned["range.scale"]) == (ARM, pytest.approx(1))
    assert (tmp_path / "tuned.old1.yaml").read_text() == "# mine"


def test_with_no_imu_the_ranges_alone_are_fitted(tmp_path):
    simulate(replace(SCENARIOS["lidar"], seconds=45)).write(tmp_path / "in")
    assert main(["tune", str(tmp_path / "in"), "--out", str(tmp_path / "tuned.yaml"),
                 "--config", "odometry_3d"]) == 0
    tuned = read_parameters(tmp_path / "tuned.yaml")
    assert tuned["range.sigma"] == pytest.approx(0.1, abs=0.03)
    assert tuned["range.time_offset"] == pytest.approx(0, abs=0.04)
    assert not [name for name in tuned if name.startswith("imu.")]


def test_a_recording_that_never_settles_is_refused_with_the_reason(tmp_path, capsys):
    simulate(Scenario(seconds=8, rest=8, imu_rate=50)).write(tmp_path / "in")
    (tmp_path / "tuned.yaml").write_text("earlier")
    assert main(["tune", str(tmp_path / "in"), "--out", str(tmp_path / "tuned.yaml")]) == 1
    error = capsys.readouterr().err
    assert "did not settle" in error and "motion" in error
    assert (tmp_path / "tuned.yaml").read_text() == "earlier"


def test_the_estimators_cures_are_written_though_nothing_settles(tmp_path, capsys):
    simulate(Scenario(seconds=4, rest=4, imu_rate=50)).write(tmp_path / "in")
    assert main(["tune", str(tmp_path / "in"), "--out", str(tmp_path / "tuned.yaml"),
                 "-p", "imu.accel_scale:=0.102"]) == 0  # which makes it read in g
    assert "noise was not fitted" in capsys.readouterr().out
    assert load_config([tmp_path / "tuned.yaml"])["imu.accel_scale"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("surveyed", [False, True])
def test_a_guessed_unit_that_does_not_help_is_not_written(tmp_path, surveyed):
    simulate(Scenario(seconds=4, rest=4, imu_rate=50)).write(tmp_path / "in")
    survey = ["-p", f"map.load_from:={tmp_path}/in/anchors.csv"] * surveyed
    assert main(["tune", str(tmp_path / "in"), "--out", str(tmp_path / "tuned.yaml"),
                 "-p", "range.scale:=1000", *survey]) == 1
    assert not (tmp_path / "tuned.yaml").exists()


def test_the_other_sensors_reach_the_estimator(tmp_path, capsys):
    simulate(Scenario(seconds=2, imu_rate=50)).write(tmp_path / "in")
    (tmp_path / "in" / "rangefinder.csv").write_text(
        f"t,range\n{(tmp_path / 'in' / 'imu.csv').read_text().split()[9].split(',')[0]},-1\n")
    assert main(["tune", str(tmp_path / "in"), "--out", str(tmp_path / "tuned.yaml")]) == 1
    assert "rangefinder sample: its range is not positive" in capsys.readouterr().err
