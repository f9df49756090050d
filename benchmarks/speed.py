"""The estimator's cost against its peers, each ratio side by side in one run. Needs `gtsam`."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np

from roslam_eqf_ros import Estimator
from roslam_eqf_ros.analysis.evaluate import score
from roslam_eqf_ros.analysis.results import compare
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.cli.simulate import overrides
from roslam_eqf_ros.types import ImuSample, Landmark, Residual

from . import common
from .peers import Flight, dense_eqf, isam2

SECONDS = 180
SETTLED_BY = 30  # s, when started in a known map
DENSE_SECONDS = 15  # its cost does not change with time
Row = tuple[str, str, str, str, str]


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


def cheaper(measure: str, ours: float, against: str, theirs: float) -> Row:
    return measure, f"{ours:.2f} s", against, f"{theirs:.2f} s", f"{theirs / ours:.1f}× less"


def ratio(measure: str, ours: float, against: str, theirs: float, unit: str) -> Row:
    return measure, f"{ours:.1f} {unit}", against, f"{theirs:.1f} {unit}", f"{ours / theirs:.2f}×"


def against_isam2(flight: Flight, run_before: float) -> tuple[list[Row], float]:
    """The rows, and the peer's last-40 % path error, which shows that it was set up properly."""
    path: list[list[float]] = []
    peer = isam2(flight, flight.epochs(), path)
    [start] = race(SETTLED_BY, peer)
    ours, theirs = race(SECONDS - SETTLED_BY, settled_estimator(flight), peer)
    # A process cannot take turns, so it runs on either side of the race.
    whole_run = mean([run_before, run_cost(named("aerial"))[0].cpu])
    truth = np.column_stack([flight.truth.stamps / 1e9, flight.truth.positions])
    return [
        cheaper(f"`run --no-report`, {SECONDS} s", whole_run, "iSAM2", start + theirs),
        cheaper(f"Settled estimator, {SECONDS - SETTLED_BY} s", ours, "iSAM2", theirs),
    ], score(np.array(path), truth).last40


def against_dense(flight: Flight) -> Row:
    dense = dense_eqf(flight, flight.epochs())
    ours, theirs = race(DENSE_SECONDS, settled_estimator(flight), dense)
    return cheaper(f"Settled estimator, {len(flight.anchors)} anchors, {DENSE_SECONDS} s", ours,
                   "Dense Riccati step", theirs)


def imu_sample_cost(few: Flight, many: Flight) -> Row:
    few_costs: list[float] = []
    many_costs: list[float] = []
    race(DENSE_SECONDS, settled_estimator(few, few_costs), settled_estimator(many, many_costs))
    # The slowest thousandth is the operating system's doing.
    ours, theirs = (1e6 * mean(sorted(costs)[:len(costs) * 999 // 1000])
                    for costs in (many_costs, few_costs))
    return ratio("One IMU sample, 64 anchors", ours, "8 anchors", theirs, "µs")


def run_cost(scenario: Scenario) -> tuple[common.Usage, float]:
    """Of `run --no-report`, and its last-40 % path error."""
    with tempfile.TemporaryDirectory() as scratch:
        recording, out = Path(scratch, "recording"), Path(scratch, "result")
        simulation = simulate(scenario)
        simulation.write(recording)
        usage = common.run(recording, out, scenario.presets, overrides(scenario, on_topics=False))
        return usage, compare(out, simulation.truth).score.last40


def peers(aerial: common.Usage) -> list[Row]:
    few = Flight(simulate(named("aerial")))
    many = Flight(simulate(named("aerial", seconds=SETTLED_BY + DENSE_SECONDS, anchors=64)))
    rows, error = against_isam2(few, aerial.cpu)
    print(f"Last-40 % path RMSE of iSAM2, from the true map: {error:.2f} m.")
    return [*rows, against_dense(few), against_dense(many), imu_sample_cost(few, many)]


def growth(name: str, short: common.Usage, times: int) -> list[Row]:
    """A long run beside a short one."""
    seconds = named(name).seconds
    long, _ = run_cost(named(name, seconds=times * seconds))
    return [ratio(f"CPU of `{name}` for {times * seconds:g} s", long.cpu, f"{seconds:g} s",
                  short.cpu, "s"),
            ratio("Its peak memory", long.memory, f"{seconds:g} s", short.memory, "MB")]


def site(name: str, aerial: common.Usage) -> list[Row]:
    usage, error = run_cost(named(name))
    print(f"Last-40 % path RMSE on `{name}`: {error:.2f} m.")
    return [ratio(f"CPU for each second of `{name}`", 1e3 * usage.cpu / named(name).seconds,
                  "`aerial`", 1e3 * aerial.cpu / SECONDS, "ms"),
            ratio("Its peak memory", usage.memory, "`aerial`", aerial.memory, "MB")]


PARTS: dict[str, Callable[[common.Usage], list[Row]]] = {
    "peers": peers,
    "long": lambda aerial: growth("aerial", aerial, 10),
    "warehouse": partial(site, "warehouse"),
    "campus": partial(site, "campus"),
    "patrol": lambda _: growth("patrol", run_cost(named("patrol"))[0], 8),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--parts", PARTS)
    parts = parser.parse_args().parts
    aerial, error = run_cost(named("aerial"))
    print(f"Last-40 % path RMSE on `aerial`, from a cold start: {error:.2f} m.")
    rows = [row for part in parts for row in PARTS[part](aerial)]
    print()
    common.print_table("Offline cost, on seed 0",
                       ["Measure", "Ours", "Against", "Theirs", "Ratio"], rows)
    print("Only whole runs pay for start-up and for files. An IMU sample's cost leaves out the "
          f"step at each range epoch. {common.hardware()}.")


if __name__ == "__main__":
    main()
