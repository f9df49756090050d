"""Accuracy from a cold start, beside the paper's two filters and the EqF told the true bearings."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from roslam_eqf_ros import Landmark
from roslam_eqf_ros.analysis.evaluate import Alignment, score
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.maps import read_map, write_map

from . import common

FIRST_SEED = 1000  # settings were chosen on seeds below 100
RECORDINGS = {
    "inrol_selfcal1": (0.30, 0.30), "inrol_filter1": (0.30, 0.30), "isas_walk1": (0.35, 0.45),
    "crazyflie_sine_xyz_fast": (0.50, 0.80), "crazyflie_circle_xy": None, "ntu_example": None,
    "starloc_loop-2d-fast_s1": None, "miluv_cirObstacles3_ifo001": None,
}
SCENARIOS = {"aerial": (0.235, 0.153), "ground": (0.304, 0.379), "dwm1001": (0.35, 0.35),
             "harsh": (0.35, 0.35)}
PEERS = ["Paper's EqF", "Paper's EKF", "True bearings"]


class Outcome(NamedTuple):
    ours: dict[str, Any]  # the score and the summary
    peers: list[dict[str, float]]


def path_of(result: Path) -> np.ndarray:
    return np.loadtxt(result / "trajectory.tum", usecols=range(4))


def alignment_of(recording: Path, result: Path) -> Alignment:
    truth = read_truth(recording)
    landmarks = {mark.anchor: mark.position for mark in read_map(result)}
    true_path = np.column_stack([truth.stamps / 1e9, truth.positions])
    return score(path_of(result), true_path, landmarks, truth.anchors).alignment


def measure(shared: Path, recording: Path, configs: list[str], overrides: list[str],
            with_peers: bool, flags: Sequence[str] = ()) -> Outcome:
    with tempfile.TemporaryDirectory() as scratch:
        out, hints = Path(scratch, "result"), Path(scratch, "hints.csv")

        def scored(configs: list[str], *more: str, flags: Sequence[str] = ()) -> dict[str, float]:
            common.run(recording, out, configs, [*overrides, *more], ["--no-report", *flags])
            return common.score(shared, recording, out)

        ours = scored(configs, flags=flags) | common.summary(out)
        if flags:
            ours["smoothed"] = common.score(shared, recording, out / "smoothed")["whole"]
        if not with_peers:
            return Outcome(ours, [])
        # Our own run says how the truth's frame lies to the filter's.
        back = alignment_of(recording, out).inverse()
        write_map(hints, [Landmark(name, back.apply(place), state="unsettled")
                          for name, place in read_truth(recording).anchors.items()])
        variance = 10 if configs == ["ground"] else 50
        return Outcome(
            ours,
            [
                scored(["paper"]),
                scored(["paper"], "filter:=ekf", f"start.euclidean_variance:={variance}"),
                scored(
                    configs,
                    f"map.load_from:={hints}",
                    "search.enabled:=false",
                    "start.polar_variance:=0.001",
                    "range.offset_sigma:=0",
                    "range.offset_spread:=0",
                ),
            ],
        )


def pair(*results: dict[str, float]) -> str:
    return " / ".join(f"{median(r[key] for r in results):.2f}" for key in ("last40", "map"))


def meets(result: dict[str, float], target: tuple[float, float]) -> bool:
    return result["last40"] <= target[0] and result["map"] <= target[1]


def state(result: dict[str, Any]) -> str:
    return (
        f"converged at {result['converged_at']:.0f} s" if result["converged"] else result["state"]
    )


def bag_result(shared: Path) -> dict[str, Any]:
    """The bag's stamps are Unix time, and the truth's start from the folder's first sample."""
    folder = shared / "data" / "isas_walk1"
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        common.run(shared / "data" / "bags" / "isas_walk1.bag", out, ["isas"])
        path = path_of(out)
        np.savetxt(out / "trajectory.tum", path - [path[0, 0], 0, 0, 0])
        return common.score(shared, folder, out) | common.summary(out)


def recordings(shared: Path, with_peers: bool) -> list[dict[str, Any]]:
    def work(name: str) -> Outcome:
        folder = shared / "data" / name
        return measure(shared, folder, [], common.lever_arms(folder), with_peers)

    outcomes = dict(zip(RECORDINGS, common.in_parallel(work, RECORDINGS), strict=True))
    outcomes["isas_walk1.bag"] = Outcome(bag_result(shared), [])
    rows = []
    for name, (ours, peers) in outcomes.items():
        target = RECORDINGS[name.removesuffix(".bag")]
        verdict = (
            "{:.2f} / {:.2f}: {}".format(*target, "met" if meets(ours, target) else "missed")
            if target
            else ""
        )
        rows.append(
            [f"`{name}`", pair(ours), verdict, state(ours), *([*map(pair, peers)] or [""] * 3)]
        )
    common.print_table("Real recordings", ["Recording", "Ours", "Target", "State", *PEERS], rows)
    return [outcome.ours for outcome in outcomes.values()]


def scenarios(shared: Path, seeds: int, peer_seeds: int) -> list[dict[str, Any]]:
    def work(job: tuple[str, int]) -> Outcome:
        name, index = job
        with tempfile.TemporaryDirectory() as scratch:
            folder = common.make_field(shared, name, FIRST_SEED + index, Path(scratch))
            return measure(
                shared,
                folder,
                ["ground" if name == "ground" else "aerial"],
                ["range.sigma:=0.25"],
                index < peer_seeds,
                ["--smooth"] * (name == "aerial"),
            )

    rows, everything = [], {}
    for name, target in SCENARIOS.items():
        outcomes = common.in_parallel(work, [(name, index) for index in range(seeds)])
        ours = everything[name] = [outcome.ours for outcome in outcomes]
        peers = [
            pair(*column) for column in zip(*(o.peers for o in outcomes if o.peers), strict=True)
        ]
        rows.append(
            [
                f"`{name}`",
                pair(*ours),
                f"{target[0]} / {target[1]}: {sum(meets(r, target) for r in ours)} of {seeds}",
                f"{sum(r['converged'] for r in ours)} of {seeds}",
                f"{median(r['converged_at'] or np.inf for r in ours):.0f} s",
                f"{median(r['whole'] for r in ours):.2f}",
                *(peers or [""] * 3),
            ]
        )
    common.print_table(
        f"Scenarios: medians of {seeds} seeds ({peer_seeds} for the last three columns)",
        ["Scenario", "Ours", "Within target", "Converged", "At", "Whole path", *PEERS], rows)
    smoothed = median(result["smoothed"] for result in everything["aerial"])
    print(f"Smoothed whole-path RMSE on `aerial`: median {smoothed:.3f} m.")
    return [result for results in everything.values() for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_shared_option(parser)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=5, help="0 runs our estimator alone")
    args = parser.parse_args()
    print("Cells are last-40 % path RMSE / mean map error, in metres.\n")
    results = recordings(args.shared, args.peer_seeds > 0)
    results += scenarios(args.shared, args.seeds, args.peer_seeds) if args.seeds else []
    worst = max(result["map"] for result in results if result["converged"])
    print(f"Largest map error of any run that ended converged: {worst:.2f} m.")


if __name__ == "__main__":
    main()
