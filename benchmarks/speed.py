"""The estimator's cost against its peers, each ratio side by side in one run. Needs `gtsam`."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import numpy as np

from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.estimator import Estimator
from roslam_eqf_ros.io.config import load_config
from roslam_eqf_ros.types import ImuSample, Landmark, Residual

from . import common
from .peers import Flight, dense_eqf, isam2

PRESET, OVERRIDES = ["aerial"], ["range.sigma:=0.25"]
SECONDS = 180
SETTLED_BY = 30  # s, when started in a known map
DENSE_SECONDS = 15  # its cost does not change with time
Row = tuple[str, str, str, str, str, str, str]


def settled_estimator(flight: Flight, imu_costs: list[float] | None = None) -> Iterator[None]:
    """Returns our estimator as a contestant that begins at `SETTLED_BY`, with 50 Hz odometry.

    With `imu_costs`, it also times every IMU sample that does not end in a correction.
    """
    residuals: list[Residual] = []
    estimator = Estimator(flight.config, [Landmark(*item) for item in flight.truth.anchors.items()],
                          on_odometry=lambda _: None, on_residuals=residuals.extend)

    def timed_imu(*sample: object) -> None:
        residuals.clear()
        began = time.perf_counter()
        estimator.add_imu(*sample)  # type: ignore[arg-type]
        if imu_costs is not None and not residuals:
            imu_costs.append(time.perf_counter() - began)

    def feed(seconds: list[list], add_imu=estimator.add_imu) -> Iterator[None]:
        for batch in seconds:
            for sample in batch:
                (add_imu if type(sample) is ImuSample else estimator.add_range)(*sample)
            residuals.clear()
            yield

    list(feed(flight.seconds[:SETTLED_BY]))
    if not estimator.status().converged:
        raise RuntimeError(f"not settled after {SETTLED_BY} s: {estimator.status().reason}")
    return feed(flight.seconds[SETTLED_BY:], estimator.add_imu if imu_costs is None else timed_imu)


def race(seconds: int, *contestants: Iterator[None]) -> list[float]:
    """CPU seconds of each. They take turns, so that a busy spell of the machine hits all alike."""
    costs = [0.0] * len(contestants)
    for _ in range(seconds):
        for place, contestant in enumerate(contestants):
            began = time.process_time()
            next(contestant)
            costs[place] += time.process_time() - began
    return costs


def cheaper(measure: str, ours: float, against: str, theirs: float, target: float) -> Row:
    return (measure, f"{ours:.2f} s", against, f"{theirs:.2f} s", f"{theirs / ours:.1f}× less",
            f"{target:g}× less", "yes" if theirs / ours >= target else "no")


def at_most(measure: str, ours: float, against: str, theirs: float, target: float,
            unit: str) -> Row:
    return (measure, f"{ours:.1f} {unit}", against, f"{theirs:.1f} {unit}", f"{ours / theirs:.2f}×",
            f"at most {target:g}×", "yes" if ours / theirs <= target else "no")


def against_isam2(flight: Flight, whole_run: float) -> tuple[list[Row], float]:
    """The rows, and the peer's last-40 % path error, which shows that it was set up properly."""
    path: list[list[float]] = []
    peer = isam2(flight, flight.epochs(), path)
    [start] = race(SETTLED_BY, peer)
    ours, theirs = race(SECONDS - SETTLED_BY, settled_estimator(flight), peer)
    truth = np.column_stack([flight.truth.stamps / 1e9, flight.truth.positions])
    return [
        cheaper(f"`run --no-report`, {SECONDS} s", whole_run, "iSAM2", start + theirs, 3),
        cheaper(f"Settled estimator, {SECONDS - SETTLED_BY} s", ours, "iSAM2", theirs, 10),
    ], score(np.array(path), truth).last40


def against_dense(flight: Flight, target: float) -> Row:
    dense = dense_eqf(flight, flight.epochs())
    ours, theirs = race(DENSE_SECONDS, settled_estimator(flight), dense)
    return cheaper(f"Settled estimator, {len(flight.anchors)} anchors, {DENSE_SECONDS} s", ours,
                   "Dense Riccati step", theirs, target)


def imu_sample_cost(few: Flight, many: Flight) -> Row:
    few_costs: list[float] = []
    many_costs: list[float] = []
    race(DENSE_SECONDS, settled_estimator(few, few_costs), settled_estimator(many, many_costs))
    # The slowest thousandth is the operating system's doing.
    ours, theirs = (1e6 * mean(sorted(costs)[:len(costs) * 999 // 1000])
                    for costs in (many_costs, few_costs))
    return at_most("One IMU sample, 64 anchors", ours, "8 anchors", theirs, 1.2, "µs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_shared_option(parser)
    shared, config = parser.parse_args().shared, load_config(PRESET, OVERRIDES)
    with tempfile.TemporaryDirectory() as scratch:
        def field(name: str, seconds: int, anchors: int = 8) -> Path:
            return common.make_field(shared, "aerial", 0, Path(scratch, name), seconds, anchors)

        usual, out = field("usual", SECONDS), Path(scratch, "result")
        short = common.run(usual, out, PRESET, OVERRIDES)
        our_error = common.score(shared, usual, out)["last40"]
        few = Flight(usual, config)
        rows, peer_error = against_isam2(few, short.cpu)
        many = Flight(field("many", SETTLED_BY + DENSE_SECONDS, 64), config)
        rows += [against_dense(few, 4), against_dense(many, 20), imu_sample_cost(few, many)]
        long = common.run(field("long", 10 * SECONDS), out, PRESET, OVERRIDES)
    rows += [
        at_most(f"CPU of a {10 * SECONDS} s run", long.cpu, f"{SECONDS} s", short.cpu, 10, "s"),
        at_most("Its peak memory", long.memory, f"{SECONDS} s", short.memory, 1.5, "MB"),
    ]
    common.print_table("Offline cost, on `aerial` seed 0",
                       ["Measure", "Ours", "Against", "Theirs", "Ratio", "Target", "Met"], rows)
    print(f"Last-40 % path RMSE: ours {our_error:.2f} m from a cold start, iSAM2 "
          f"{peer_error:.2f} m from the true map. Only `run` pays for start-up and for files. An "
          f"IMU sample's cost leaves out the step at each range epoch. {common.hardware()}.")


if __name__ == "__main__":
    main()
