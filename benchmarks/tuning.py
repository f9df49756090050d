"""What `roslam-eqf tune` recovers on simulation, and what it does to the errors on real data."""

import argparse
import tempfile
from pathlib import Path

from roslam_eqf_ros.analysis.audit import Judge, audit
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.analysis.tune import NOISES, OFFSET
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.recording import open_recording

from . import common, recordings

SCENARIOS = {
    "aerial, 50 m": Scenario(seed=101, time_offset=0.06),
    "aerial, 50 m, 5 % outliers": Scenario(seed=102, time_offset=-0.06, range_sigma=0.1,
                                           outliers=0.05, imu_rate=200),
    "carried, 6 m": Scenario(pattern="carried", seed=103, size=6, anchor_heights=(0.3, 2.5),
                             seconds=120, imu_rate=100, gyro_noise=2e-3, accel_noise=0.03,
                             range_sigma=0.08, time_offset=0.06, staggered=True),
}
RECORDINGS = ["inrol_selfcal1", "inrol_filter1", "isas_walk1"]
HEADINGS = ["Range noise (m)", "Time offset (ms)", "Gyro noise", "Accel noise"]


def _fit(recording: Path, tuned: Path, presets: list[str], overrides: list[str]) -> list[str]:
    try:
        common.roslam_eqf("tune", recording, tuned, presets, overrides)
    except RuntimeError as error:
        if "cannot tune" not in str(error):
            raise
        return ["refused"] * len(HEADINGS)  # that is a result too
    config = load_config([tuned])
    gyro, accel, sigma = (f"{config[name]:g}" for name in NOISES)
    return [sigma, f"{1e3 * config[OFFSET]:.1f}", gyro, accel]


def recover(name: str) -> list[str]:
    scenario = SCENARIOS[name]
    with tempfile.TemporaryDirectory() as scratch:
        simulate(scenario).write(Path(scratch, "recording"))
        fitted = _fit(Path(scratch, "recording"), Path(scratch, "tuned.yaml"), [], [])
    true = (scenario.range_sigma, 1e3 * scenario.time_offset, scenario.gyro_noise,
            scenario.accel_noise)
    return [name, *(f"{ours} ({theirs:g})" for ours, theirs in zip(fitted, true, strict=True))]


def effect(folder: Path) -> list[str]:
    (presets, overrides), outcomes = recordings.options(folder), []
    judge = Judge(read_truth(folder), planar=bool(recordings.read_meta(folder).get("planar")))
    with tempfile.TemporaryDirectory() as scratch:
        tuned = Path(scratch, "tuned.yaml")
        fitted = _fit(folder, tuned, presets, overrides)
        for configs in [presets] + [[*presets, tuned]] * tuned.exists():
            recording = open_recording(folder, load_config(configs, overrides))
            outcome = audit(recording.samples(), recording.config, judge)
            outcomes.append(common.pair(outcome)
                            + ("" if outcome.status.converged else ", not converged"))
    return [f"`{folder.name}`", *fitted, *[*outcomes, ""][:2]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    recordings.add_folder_arguments(parser, nargs="?")
    args = parser.parse_args()
    folders = args.folder and recordings.chosen(parser, args.folder, args.names or RECORDINGS)
    common.print_table("Fitted from the defaults, on simulation (true values in brackets)",
                       ["Scenario", *HEADINGS], common.in_parallel(recover, zip(SCENARIOS)))
    if folders:
        common.print_table("Real recordings: last-40 % path RMSE / mean map error (m)",
                           ["Recording", *HEADINGS, "Defaults", "Tuned"],
                           common.in_parallel(effect, zip(folders)))
        recordings.print_sources(folders)


if __name__ == "__main__":
    main()
