"""`roslam-eqf demo fleet`: three live nodes that share a map, each in a process of its own."""

import math
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..analysis.report.page import write_report
from ..analysis.results import compare
from ..analysis.simulation.catalogue import named
from ..analysis.simulation.fleets import fleet_of
from ..analysis.simulation.scenario import Scenario
from ..analysis.simulation.simulate import simulate
from ..io.csv.truth import read_truth
from ..io.files import InputError
from ..io.maps import MAP_FILE, read_map
from ..ros.process import catch_signals, isolate
from .options import say
from .simulate import overrides

TOPIC = "/fleet/maps"
LATE = 0.5  # of the run, before the third is switched on


def show_fleet(out: Path, seconds: float, rate: float, is_stopped: Callable[[], bool]) -> int:
    fleet = fleet_of(named("clean", seconds=seconds), [0, 0, LATE * seconds])
    fleet["drone3"] = replace(fleet["drone3"], rest=LATE * seconds / 3)
    print(f"Two drones map a hall, and a third is switched on after {LATE * seconds:g} s. They "
          f"run at {rate:g} times real time, in DDS domain {isolate()} of this machine.",
          flush=True)
    with tempfile.TemporaryDirectory() as folder:
        context, nodes = multiprocessing.get_context("spawn"), []
        for name, scenario in fleet.items():
            simulation = simulate(scenario)
            simulation.write(Path(folder, name))
            nodes.append(context.Process(target=_fly, args=(
                Path(folder, name), len(simulation.imu_stamps), out / name, scenario, rate,
                os.getpid())))
        _run_all(nodes, is_stopped)
        for name in fleet:
            comparison = compare(out / name, read_truth(Path(folder, name)))
            print(f"{name}: path error {comparison.score.last40:.2f} m, map error "
                  f"{comparison.score.map:.2f} m. Open {write_report(out / name, comparison)}")
    maps = [{mark.anchor: mark.position for mark in read_map(out / name / MAP_FILE)}
            for name in fleet]
    gap = max(math.dist(one[anchor], other[anchor])
              for one in maps for other in maps for anchor in one.keys() & other.keys())
    print(f"With no alignment, their maps differ by at most {gap:.2f} m.")
    return 0


def _run_all(nodes: list, is_stopped: Callable[[], bool]) -> None:
    try:
        for node in nodes:
            node.start()
        while any(node.is_alive() for node in nodes):
            if is_stopped():
                raise KeyboardInterrupt
            if any(node.exitcode for node in nodes):
                break
            time.sleep(0.1)
    finally:
        for node in nodes:
            if node.is_alive():
                node.terminate()
                node.join()
    if any(node.exitcode for node in nodes):
        raise InputError("a node of the fleet failed, as it says above")


def _fly(recording: Path, imu_samples: int, out: Path, scenario: Scenario, rate: float,
         parent: int) -> None:
    is_signalled = catch_signals(has_children=True)
    from ..ros.demo import fly

    def is_stopped() -> bool:
        return is_signalled() or os.getppid() != parent

    switched_on = time.monotonic() + scenario.start / 1e9 / rate
    while time.monotonic() < switched_on:
        if is_stopped():
            return
        time.sleep(0.1)
    try:
        fly(recording, imu_samples, out, scenario.presets,
            [*overrides(scenario, on_topics=True), f"fleet.topic:={TOPIC}"], rate, is_stopped,
            f"/{recording.name}")
    except (InputError, OSError) as error:
        say(f"{recording.name}: {error}")
        raise SystemExit(1) from None
