"""Real recordings, from a cold start, again in their own saved map, and in their survey.

FOLDER holds a CSV recording in each subfolder, with `truth.csv`, `anchors.csv` and `meta.yaml`.
That gives the source as `repo`, `commit`, `citation` and `licence`; `lever_arms_imu_to_tag_m` by
tag; `planar: true` for a ground robot whose truth has no heights; and a `height_source` that
starts with "rangefinder" if `height.csv` is from one. A recording with `tdoa.csv` in place of
`ranges.csv` has no cold start.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from roslam_eqf_ros.analysis.audit import Judge, Outcome, audit
from roslam_eqf_ros.analysis.steering import USABLE
from roslam_eqf_ros.factors import STREAMS
from roslam_eqf_ros.filters.step import TDOA
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.io.replay import input_of
from roslam_eqf_ros.types import RangeSample, Reading

from . import common, kit

OVERRIDES = {"plaza2": ["range.sigma:=0.55", "range.scale_sigma:=0.1"]}
# For a recording of differences: one of ranges to the same anchors.
MAPPED_BY = {"util_tdoa2_0607_obs1": "util_twr_0607_obs1"}
KIT_FIXES = 300  # about so many are made of a recording


def read_meta(recording: Path) -> dict[str, Any]:
    return yaml.safe_load((recording / "meta.yaml").read_text("utf-8"))


def options(recording: Path) -> tuple[list[str], list[str]]:
    """The presets and the `name:=value` that describe a recording."""
    meta, has_imu = read_meta(recording), (recording / "imu.csv").exists()
    arms = meta["lever_arms_imu_to_tag_m"]
    overrides = [f"range.lever_arm:={next(iter(arms.values()))}"] if len(arms) == 1 else [
        f"range.tag_ids:={[str(tag) for tag in arms]}",
        f"range.tag_lever_arms:={sum(arms.values(), [])}"]
    if meta.get("height_source", "").lower().startswith("rangefinder"):
        overrides.append("height.source:=rangefinder")
    presets = ["wheeled"] if meta.get("planar") else [] if has_imu else ["odometry_3d"]
    return presets, overrides + OVERRIDES.get(recording.name, [])


def aids(recording: Path) -> list[str]:
    """The streams that the recording could do without."""
    return [name for name in STREAMS if name != TDOA
            and (recording / f"{name}.csv").exists() and (recording / "imu.csv").exists()]


def measure(folder: Path, without: str, parameters: dict) -> list[Outcome]:
    """Cold, and in its own map if any of that settled."""
    recording = open_recording(folder, load_config(*options(folder)).replace(parameters))
    judge = Judge(read_truth(folder), planar=bool(read_meta(folder).get("planar")))

    def run(known_map: list) -> Outcome:
        samples = (s for s in recording.samples() if not (without and isinstance(s, Reading)))
        return audit(samples, recording.config, judge, known_map)

    cold = run([])
    if not any(mark.state == "settled" for mark in cold.landmarks):
        return [cold]
    with tempfile.TemporaryDirectory() as scratch:
        return [cold, run(common.through_file(cold.landmarks, scratch))]


def survey_cells(folder: Path, parameters: dict) -> list[str]:
    """As a controller gets the output, in the recording's `anchors.csv`."""
    recording = open_recording(folder, load_config(*options(folder)).replace(parameters))
    truth, samples = read_truth(folder), list(recording.samples())
    outcome = audit(samples, recording.config, Judge(truth, bool(read_meta(folder).get("planar"))),
                    read_map(folder / "anchors.csv"))
    if not np.isfinite((steering := outcome.steering).first):
        return ["never", *["none"] * 5, str(outcome.lies)]
    ranges = [sample for sample in samples if isinstance(sample, RangeSample)]
    t = outcome.path[:, 0]
    second = np.searchsorted([one.t for one in outcome.seconds], t - t[0], "right") - 1
    usable = t[np.array([one.state in USABLE for one in outcome.seconds])[second]]
    first = next(sample for sample in samples if input_of(sample) in ("range", TDOA))
    first_range = first.stamp / 1e9 + recording.config["range.time_offset"]
    times = usable[::max(len(usable) // KIT_FIXES, 1)]
    theirs = common.median([kit.flat_error(ranges, truth, times)], 3) if ranges else "none"
    return [f"{t[0] + steering.first - first_range:.1f}", f"{steering.usable:.3f}",
            f"{steering.flat:.3f}", theirs, f"{steering.claimed:.1f}",
            f"{steering.covered:.3f}", str(outcome.lies)]


def print_in_survey(folders: list[Path], parameters: dict) -> None:
    folders = [folder for folder in folders if (folder / "anchors.csv").exists()]
    results = common.in_parallel(survey_cells, [(folder, parameters) for folder in folders])
    common.print_table(
        "In their survey", ["Recording", "Usable after (s)", "Usable", "Flat (m)", "Kit (m)",
                            "Claimed", "Covered", "Lies"],
        [[f"`{folder.name}`", *cells] for folder, cells in zip(folders, results, strict=True)])
    print(common.STEERING_LEGEND, "The time counts from the first range, and the usable share from "
          "then. Claimed is the published deviation over flat. Kit is the RMSE of a fix from the "
          f"last {kit.OLDEST} s of ranges, with no lever arm; it means nothing where the truth was "
          "made from the ranges.\n")


def print_unsurveyed(folders: list[Path], parameters: dict) -> None:
    jobs = [(folder, without, parameters) for folder in folders
            for without in dict.fromkeys(["", ", ".join(aids(folder))])]
    results = common.in_parallel(measure, jobs)
    headings = ["Recording", "Last state", common.AUDIT[0], *common.AUDIT[2:-1], "Lies"]
    for place, title in enumerate(["From a cold start", "Again in their own saved map"]):
        common.print_table(title, headings, [
            [f"`{folder.name}`" + f" without {without}" * bool(without), outcome.status.state,
             common.pair(outcome), *common.audit_cells(outcome)[2:]]
            for (folder, without, _), outcomes in zip(jobs, results, strict=True)
            for outcome in outcomes[place:place + 1]])


def listener_cells(folder: Path, parameters: dict) -> list[str]:
    """In the saved map of its `MAPPED_BY`, which has a frame of its own."""
    def run(one: Path, known_map: list) -> Outcome:
        recording = open_recording(one, load_config(*options(one)).replace(parameters))
        return audit(recording.samples(), recording.config, Judge(read_truth(one)), known_map)

    mapping = run(folder.parent / MAPPED_BY[folder.name], [])
    with tempfile.TemporaryDirectory() as scratch:
        outcome = run(folder, common.through_file(mapping.landmarks, scratch))
    return [f"`{folder.name}`", f"`{MAPPED_BY[folder.name]}`", common.pair(mapping),
            outcome.status.state, f"{outcome.steering.first:.1f}", common.pair(outcome),
            str(outcome.lies)]


def print_listeners(folders: list[Path], parameters: dict) -> None:
    jobs = [(folder, parameters) for folder in folders if folder.name in MAPPED_BY]
    common.print_table(
        "Differences, in a map that was made from ranges",
        ["Recording", "Map from", "Its path / map (m)", "Last state", "Usable after (s)",
         "Path / map (m)", "Lies"], common.in_parallel(listener_cells, jobs))


def source_row(recording: Path) -> list[str]:
    meta, (presets, overrides) = read_meta(recording), options(recording)
    told = [*presets, *(text for text in overrides if not text.startswith(("range.lever",
                                                                           "range.tag")))]
    return [f"`{recording.name}`", f"{meta['repo']} at {str(meta['commit'])[:7]}", meta["citation"],
            meta["licence"], " ".join(f"`{text}`" for text in told)]


def print_sources(folders: list[Path]) -> None:
    common.print_table("Sources", ["Recording", "Repository on GitHub", "Citation", "Licence",
                                   "Options beside the lever arms"], map(source_row, folders))


def add_folder_arguments(parser: argparse.ArgumentParser, **folder: Any) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="of real recordings", **folder)
    parser.add_argument("--names", nargs="+", metavar="NAME", help="only these subfolders")


def chosen(parser: argparse.ArgumentParser, folder: Path, names: list[str] | None,
           files: tuple[str, ...] = ("ranges.csv",)) -> list[Path]:
    found = {meta.parent.name: meta.parent for meta in sorted(folder.glob("*/meta.yaml"))
             if any((meta.parent / file).exists() for file in files)}
    if missing := [name for name in names or found or ["*"] if name not in found]:
        parser.error(f"{folder} holds no {missing[0]} with a meta.yaml and a "
                     + " or ".join(files))
    return [found[name] for name in names or found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    add_folder_arguments(parser)
    common.add_choice(parser, "--parts", ("cold", "survey", "listeners"))
    common.add_overrides(parser)
    args = parser.parse_args()
    folders = chosen(parser, args.folder, args.names, ("ranges.csv", "tdoa.csv"))
    if "cold" in args.parts:
        print_unsurveyed([one for one in folders if (one / "ranges.csv").exists()],
                         dict(args.param))
    if "survey" in args.parts:
        print_in_survey(folders, dict(args.param))
    if "listeners" in args.parts:
        print_listeners(folders, dict(args.param))
    print_sources(folders)
    print(common.LEGEND, "The attitude is not checked here, nor the height of a ground robot.")


if __name__ == "__main__":
    main()
