"""The paper's experiment on simulation: its tables and figures, and what it would take to match
them. Needs `matplotlib`."""

import argparse
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from roslam_eqf_ros.analysis.report.charts import anchor_errors
from roslam_eqf_ros.analysis.report.history import read_history
from roslam_eqf_ros.analysis.report.plotting import AMBER, BLUE, GREEN, INK, Comparison
from roslam_eqf_ros.analysis.results import compare
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.csv.truth import read_truth
from roslam_eqf_ros.io.maps import read_map
from roslam_eqf_ros.types import Array

from . import common
from .conditions import print_conditions

RUNS = {"Aerial 1": ("aerial", 1), "Aerial 2": ("aerial", 2),
        "Ground 1": ("ground", 3), "Ground 2": ("ground", 4)}
FILTERS = {"EKF": AMBER, "EqF": BLUE, "Default": GREEN}
# Tables I and II of the paper, for its runs M1 UAV1, M3 UAV1, M1 UGV1 and M2 UGV1.
PUBLISHED = {
    "whole": {"EKF": ("6.710", "10.892", "10.653", "6.407"),
              "EqF": ("0.655", "1.543", "2.563", "1.522")},
    "last 40 %": {"EKF": ("2.889", "5.233", "9.479", "0.618"),
                  "EqF": ("0.323", "0.235", "0.304", "0.597")},
    "map": {"EKF": ("1.170 (0.17)", "2.870 (0.26)", "8.377 (0.63)", "1.484 (0.43)"),
            "EqF": ("0.185 (0.11)", "0.153 (0.08)", "0.581 (0.22)", "0.379 (0.20)")},
}
CAVEAT = ("† Published in the paper, from its field data, which is not available. Those rows come "
          "from other runs than the column names, and can be compared with but not reproduced.")


class Outcome(NamedTuple):
    """Path and landmarks are in the truth's frame."""

    comparison: Comparison
    path: Array
    landmarks: Array
    errors: dict[str, Array]  # rows of t and distance, by anchor


Outcomes = dict[tuple[str, str], Outcome]  # by run and filter


def _run(scratch: Path, name: str, kind: str) -> Outcome:
    vehicle, out = RUNS[name][0], scratch / f"{name} {kind}"
    overrides = ["filter:=ekf"] if kind == "EKF" else []
    if kind == "EKF" and vehicle == "ground":
        overrides.append("start.euclidean_variance:=10")  # as in the paper
    preset = vehicle if kind == "Default" else "paper"
    common.run(scratch / name, out, [preset], overrides, flags=[])
    comparison, history = compare(out, read_truth(scratch / name)), read_history(out)
    into_truth = comparison.score.alignment.apply
    return Outcome(comparison, into_truth(np.array(history["path"])[:, 1:]),
                   into_truth(np.array([mark.position for mark in read_map(out)])),
                   anchor_errors(history, comparison))


def _rows(outcomes: Outcomes, measure: str, form: str) -> list[list[str]]:
    ours = [[kind, *(form.format(outcomes[name, kind].comparison.score) for name in RUNS)]
            for kind in FILTERS]
    return ours + [[f"{kind}, other data †", *row] for kind, row in PUBLISHED[measure].items()]


def print_tables(outcomes: Outcomes) -> None:
    parts = {"whole": "{0.whole:.3f}", "last 40 %": "{0.last40:.3f}"}
    common.print_table("Path RMSE (m)", ["Part", "Filter", *RUNS], [
        [part, *row] for part, form in parts.items() for row in _rows(outcomes, part, form)])
    common.print_table("Mapping error (m): mean, and standard deviation", ["Filter", *RUNS],
                       _rows(outcomes, "map", "{0.map:.3f} ({0.map_std:.2f})"))
    print("EKF and EqF run with `paper.yaml`; Default is `aerial.yaml` or `ground.yaml`.", CAVEAT)


def draw_trajectories(outcomes: Outcomes, file: Path) -> None:
    figure = Figure(figsize=(12, 8), layout="constrained")
    panels = figure.subplots(2, len(FILTERS), subplot_kw={"projection": "3d"})
    for axes, (name, kind) in zip(panels.flat, product(["Aerial 1", "Ground 1"], FILTERS),
                                  strict=True):
        outcome = outcomes[name, kind]
        anchors = np.array(list(outcome.comparison.anchors.values()))
        axes.plot(*outcome.comparison.path[:, 1:].T, "--", color=INK, linewidth=0.8, label="truth")
        axes.plot(*anchors.T, "x", color=INK, label="true anchors")
        axes.plot(*outcome.path.T, color=FILTERS[kind], linewidth=1, label="estimate")
        axes.plot(*outcome.landmarks.T, "o", color=FILTERS[kind], fillstyle="none", label="map")
        axes.set(title=f"{name}: {kind}", xlabel="x (m)", ylabel="y (m)", zlabel="z (m)",
                 xlim=(-30, 30), ylim=(-30, 30), zlim=(-10, 20), xticks=(-20, 0, 20),
                 yticks=(-20, 0, 20), zticks=(0, 10, 20))
        axes.set_box_aspect((2, 2, 1), zoom=0.82)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="lower center", ncols=4)
    figure.suptitle("Simulated paths and maps, after alignment")
    figure.savefig(file, dpi=90)


def draw_landmark_errors(outcomes: Outcomes, file: Path) -> None:
    figure = Figure(figsize=(8, 7), layout="constrained")
    panels = figure.subplots(len(FILTERS), sharex=True, sharey=True)
    for axes, kind in zip(panels, FILTERS, strict=True):
        for anchor, rows in outcomes["Aerial 1", kind].errors.items():
            axes.semilogy(*rows.T, linewidth=1, label=anchor)
        axes.set(title=kind, ylabel="error (m)", ylim=(0.01, 200))
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("time (s)")
    panels[-1].legend(title="anchor", ncols=8, fontsize="small", loc="upper right")
    figure.suptitle("Landmark errors on Aerial 1 (simulated)")
    figure.savefig(file, dpi=90)


def experiment(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name, (vehicle, seed) in RUNS.items():
            simulate(Scenario(vehicle, seed=seed)).write(Path(scratch, name))
        jobs = list(product(RUNS, FILTERS))
        results = common.in_parallel(_run, [(Path(scratch), *job) for job in jobs])
    outcomes = dict(zip(jobs, results, strict=True))
    print_tables(outcomes)
    draw_trajectories(outcomes, out / "trajectories.png")
    draw_landmark_errors(outcomes, out / "landmark_errors.png")
    print(f"\nThe figures are trajectories.png and landmark_errors.png in {out}.\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/paper"), metavar="DIR",
                        help="where the figures go (default: %(default)s)")
    common.add_choice(parser, "--parts", ("experiment", "conditions"))
    common.add_seeds(parser, 5)
    args = parser.parse_args()
    if "experiment" in args.parts:
        experiment(args.out)
    if "conditions" in args.parts:
        print_conditions(common.seeds(args))


if __name__ == "__main__":
    main()
