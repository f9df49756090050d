"""Sharing a map in the warehouse: what it gains, and what it costs in traffic and CPU."""

import argparse
import time
from collections.abc import Sequence

import numpy as np

from roslam_eqf_ros import Estimator, Landmark
from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.data import Simulation
from roslam_eqf_ros.analysis.simulation.fleets import fleet_of
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.fleet import Member
from roslam_eqf_ros.graph.gauge import alignment
from roslam_eqf_ros.io.fleet import replay_together
from roslam_eqf_ros.io.replay import replay
from roslam_eqf_ros.merging import Transform

from . import common

PERIOD = 240  # s in each row of the traffic


class Metered(Member):
    """Notes the time and the size of all that it sends."""

    def __init__(self, simulation: Simulation, name: str) -> None:
        super().__init__(simulation.scenario.config(), vehicle=name)
        self.traffic: list[tuple[float, int]] = []

    def exchange(self, now: float, is_last: bool = False) -> list[bytes]:
        payloads = super().exchange(now, is_last)
        self.traffic.append((now, sum(map(len, payloads))))
        return payloads


def rovers(count: int, seconds: float, seed: int) -> dict[Metered, Simulation]:
    """Each starts somewhere in an aisle, and then follows the warehouse's route."""
    scenario = named("warehouse", seed, site="aisle", seconds=seconds)
    simulations = {name: simulate(one) for name, one in fleet_of(scenario, [0] * count).items()}
    return {Metered(one, name): one for name, one in simulations.items()}


def map_error(marks: Sequence[Landmark], simulation: Simulation) -> float:
    ours = np.array([mark.position for mark in marks if mark.mapped])
    true = np.array([simulation.anchors[mark.anchor] for mark in marks if mark.mapped])
    return np.linalg.norm(Transform(*alignment(ours, true)).points(ours) - true, axis=1).mean()


def traffic(seed: int) -> None:
    fleet, edges = rovers(2, 6 * PERIOD, seed), PERIOD * np.arange(7)
    replay_together({member: one.samples() for member, one in fleet.items()})
    rates = [np.histogram(times, edges, weights=sizes)[0] / PERIOD / 1e3
             for times, sizes in (np.transpose(member.traffic) for member in fleet)]
    common.print_table(
        f"What the busier of two rovers sends, seed {seed}",
        ["Minutes", *(f"{edge // 60}-{(edge + PERIOD) // 60}" for edge in edges[:-1])],
        [["kB/s", *(f"{rate:.2f}" for rate in np.max(rates, 0))]])


def cpu(seed: int, count: int = 20, seconds: float = 150) -> None:
    fleet, began = rovers(count, seconds, seed), time.process_time()
    alone = [Estimator(one.scenario.config()) for one in fleet.values()]
    for estimator, one in zip(alone, fleet.values(), strict=True):
        replay(one.samples(), estimator)
    between = time.process_time()
    group, *_ = replay_together({member: one.samples() for member, one in fleet.items()})
    shares = np.diff([began, between, time.process_time()]) / count / seconds
    site, maps = next(iter(fleet.values())), [estimator.landmarks() for estimator in alone]
    busiest = max(member.ledger.sent for member in fleet) / seconds / 1e3
    common.print_table(
        f"{count} rovers for {seconds:g} s, seed {seed}",
        ["", "CPU each", "Most sent (kB/s)", "Rovers in the map", "Anchors", "Map error (m)"],
        [["Alone (medians)", f"{shares[0]:.1%}", 0, 1,
          common.median((sum(mark.mapped for mark in marks) for marks in maps), 0),
          common.median(map_error(marks, site) for marks in maps)],
         ["Sharing", f"{shares[1]:.1%} ({shares[1] / shares[0]:.2f} times)", f"{busiest:.2f}",
          len(group.vehicles), len(group.marks),
          f"{map_error(list(group.marks.values()), site):.2f}"]])
    print("CPU is the mean share of one core, without ROS.", common.hardware())


PARTS = {"traffic": traffic, "cpu": cpu}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--parts", PARTS)
    common.add_seeds(parser, 1)
    args = parser.parse_args()
    for part in args.parts:
        for seed in common.seeds(args):
            PARTS[part](seed)


if __name__ == "__main__":
    main()
