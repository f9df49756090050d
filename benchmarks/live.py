"""The live node's CPU and latency against stock rclpy nodes, in real time. Needs ROS 2."""

import argparse
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.merge import Sample
from roslam_eqf_ros.io.messages.outputs import ODOMETRY
from roslam_eqf_ros.io.messages.parts import SECOND
from roslam_eqf_ros.io.playback import paced
from roslam_eqf_ros.io.recording import open_recording
from roslam_eqf_ros.parameters import Config
from roslam_eqf_ros.types import ImuSample

from . import common
from .live_rig import Rig, conditions, cpu_seconds

RELAY_UNTIL, CPU_FROM, END = 90, 95, 120  # s; the peers take turns, to leave the cores some room
HEAVY = Scenario(seconds=60, imu_rate=1000, anchors=32)
PEER = ("-m", "benchmarks.live_peers")


def fly(rig: Rig, samples: Iterable[Sample], delays: dict[Any, dict[int, float]]) -> Iterator[int]:
    """Yield each whole second, and note for each subscription its delay by stamp, in ms."""
    sent, second = {}, 0
    for sample in filter(None, paced(samples, 1.0)):
        if isinstance(sample, ImuSample):
            sent[sample.stamp] = time.time_ns()
        rig.publish(sample)
        if isinstance(sample, ImuSample) and len(sent) % 37 == 0:
            for subscription, found in delays.items():
                found.update((stamp, (arrival - sent[stamp]) / 1e6)
                             for stamp, arrival in rig.stamps(subscription))
        if sample.stamp >= (second + 1) * SECOND:
            second += 1
            yield second


def p99(delays: dict[int, float], start: float, end: float) -> float:
    return float(np.percentile(
        [delay for stamp, delay in delays.items() if start <= stamp / SECOND < end], 99))


def ratio_row(measure: str, ours: float, peer: str, theirs: float, unit: str, limit: float) -> list:
    return [measure, f"{ours:.2f} {unit}", peer, f"{theirs:.2f} {unit}", f"{ours / theirs:.2f}×",
            f"at most {limit:g}×", "yes" if ours <= limit * theirs else "no"]


def lost_row(measure: str, lost: int, sent: int) -> list:
    return [measure, f"{lost} of {sent}", None, None, None, "none", "no" if lost else "yes"]


def paper_load(recording: Path) -> list[list]:
    samples = list(open_recording(recording, Config()).samples())
    ours: dict[int, float] = {}
    relayed: dict[int, float] = {}
    with Rig() as rig:
        relay, node = rig.start(*PEER, "relay"), rig.start_node()
        delays = {rig.subscribe(ODOMETRY, "odometry"): ours,
                  rig.subscribe(ODOMETRY, "relayed"): relayed}
        time.sleep(1)
        for second in fly(rig, samples, delays):
            if second == RELAY_UNTIL:
                relay.kill()
                empty = rig.start(*PEER, "empty")
            elif second == CPU_FROM:
                before = cpu_seconds(node), cpu_seconds(empty), time.monotonic()
        percent = 100 / (time.monotonic() - before[2])
        cpu = (cpu_seconds(node) - before[0]) * percent, (cpu_seconds(empty) - before[1]) * percent
        lost, settled = rig.lost(), float(rig.status()["converged_at"] or END)
    if settled > RELAY_UNTIL - 10:
        raise RuntimeError(f"the node had not converged after {RELAY_UNTIL - 10} s")
    return [
        ratio_row("CPU once settled, with children", cpu[0], "Empty callbacks", cpu[1], "%", 1),
        *(ratio_row(f"Latency, 99th percentile, {when}", p99(ours, *span), "Relay",
                    p99(relayed, *span), "ms", 3)
          for when, span in ((f"searching (0-{settled:.0f} s)", (0, settled)),
                             ("settled", (settled, RELAY_UNTIL)))),
        lost_row("Messages lost", lost, rig.sent),
    ]


def heavy_load() -> list[list]:
    samples, name = list(simulate(HEAVY).samples()), "1 kHz and 32 anchors"
    delays: dict[int, float] = {}
    with Rig() as rig:
        odometry, node = rig.subscribe(ODOMETRY, "odometry"), rig.start_node()
        before = cpu_seconds(node)
        list(fly(rig, samples, {odometry: delays}))
        cpu, lost = 100 * (cpu_seconds(node) - before) / HEAVY.seconds, rig.lost()
    return [
        lost_row(f"{name}: messages lost", lost, rig.sent),
        [f"{name}: latency, 99th percentile", f"{p99(delays, 0, np.inf):.2f} ms", *[None] * 5],
        [f"{name}: CPU, search included", f"{cpu:.0f} %", *[None] * 5],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_shared_option(parser)
    shared = parser.parse_args().shared
    with tempfile.TemporaryDirectory() as folder:
        rows = paper_load(common.make_field(shared, "aerial", 0, Path(folder), END))
    common.print_table("Live cost, on `aerial` seed 0",
                       ["Measure", "Ours", "Against", "Theirs", "Ratio", "Target", "Met"],
                       rows + heavy_load())
    print("CPU is the share of one core. Latency runs from publishing an IMU sample to receiving "
          f"its odometry. {conditions()}")


if __name__ == "__main__":
    main()
