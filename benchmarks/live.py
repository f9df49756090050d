"""The live node's CPU and latency against stock rclpy nodes, in real time. Needs ROS 2."""

import argparse
import tempfile
import time
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.simulate import Scenario, simulate
from roslam_eqf_ros.io.maps import MAP_FILE, read_map, write_map
from roslam_eqf_ros.io.messages.outputs import DIAGNOSTICS, ODOMETRY, TF
from roslam_eqf_ros.io.messages.parts import SECOND
from roslam_eqf_ros.io.playback import paced
from roslam_eqf_ros.types import Array, ImuSample, Landmark, RangeSample, Sample

from . import common
from .live_rig import Rig, conditions, cpu_seconds, has_tf

RELAY_UNTIL, CPU_FROM, END = 90, 95, 120  # s; the peers take turns, to leave the cores some room
HEAVY = Scenario(seconds=60, imu_rate=1000, anchors=32)
LARGE_MAP, SHARED_ERRORS, PARKED_FOR = 2000, 96, 10  # anchors, columns of `joint`, and s
GHOSTS, HAUNTED = 600, Scenario(seconds=40)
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


def p99(delays: dict[int, float], seconds: Container[int]) -> float:
    return float(np.percentile(
        [delay for stamp, delay in delays.items() if stamp // SECOND in seconds], 99))


def ratio_row(measure: str, ours: float, peer: str, theirs: float, unit: str) -> list:
    return [measure, f"{ours:.2f} {unit}", peer, f"{theirs:.2f} {unit}", f"{ours / theirs:.2f}×"]


def lost_row(measure: str, lost: int, sent: int) -> list:
    return [measure, f"{lost} of {sent}", None, None, None]


def paper_load() -> list[list]:
    samples = list(simulate(named("aerial", seconds=END)).samples())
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
        stopped = time.monotonic()
        while rig.status()["state"] != "lost":
            time.sleep(0.005)
        noticed = time.monotonic() - stopped
        lost, settled = rig.lost(), float(rig.status()["converged_at"] or END)
    if settled > RELAY_UNTIL - 10:
        raise RuntimeError(f"the node had not converged after {RELAY_UNTIL - 10} s")
    return [
        ratio_row("CPU once settled, with children", cpu[0], "Empty callbacks", cpu[1], "%"),
        *(ratio_row(f"Latency, 99th percentile, {when}", p99(ours, span), "Relay",
                    p99(relayed, span), "ms")
          for when, span in ((f"searching (0-{settled:.0f} s)", range(int(settled))),
                             ("settled", range(int(settled), RELAY_UNTIL)))),
        lost_row("Messages lost", lost, rig.sent),
        ["From the last IMU sample to `lost`", f"{noticed:.2f} s", *[None] * 3],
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
        [f"{name}: latency, 99th percentile", f"{p99(delays, range(HEAVY.seconds)):.2f} ms",
         *[None] * 3],
        [f"{name}: CPU, search included", f"{cpu:.0f} %", *[None] * 3],
    ]


def site_load(scenario: Scenario) -> list[list]:
    samples, name = list(simulate(scenario).samples()), f"`warehouse`, {scenario.seconds:g} s"
    ours: dict[int, float] = {}
    relayed: dict[int, float] = {}
    with Rig(scenario) as rig:
        rig.start(*PEER, "relay")
        node = rig.start_node()
        delays = {rig.subscribe(ODOMETRY, "odometry"): ours,
                  rig.subscribe(ODOMETRY, "relayed"): relayed}
        before, jumps = cpu_seconds(node), [rig.status()["jumps"]]
        jumps += [rig.status()["jumps"] for _ in fly(rig, samples, delays)]
        cpu, lost = 100 * (cpu_seconds(node) - before) / scenario.seconds, rig.lost()
    # A loop is closed in the seconds before the output jumps, and the diagnostics follow it.
    closing = {second + lag for second in range(1, len(jumps)) for lag in range(-5, 1)
               if jumps[second] != jumps[second - 1]}
    spans = {"": range(len(jumps))} | ({", about its jumps": closing} if closing else {})
    return [
        lost_row(f"{name}: messages lost", lost, rig.sent),
        *(ratio_row(f"{name}: latency, 99th percentile{when}", p99(ours, seconds), "Relay",
                    p99(relayed, seconds), "ms") for when, seconds in spans.items()),
        [f"{name}: CPU, search included", f"{cpu:.0f} %", *[None] * 3],
    ]


def large_map(anchors: dict[str, Array]) -> list[Landmark]:
    """These anchors beside a grid of others, with errors like those of a large saved map."""
    random = np.random.default_rng(0)
    places = {f"far{n}": np.array([200.0 + 12 * (n % 45), 12.0 * (n // 45), 4])
              for n in range(LARGE_MAP - len(anchors))} | anchors
    marks = []
    for name, place in places.items():
        joint = np.hstack([0.04 * np.eye(4), random.normal(0, 0.003, (4, SHARED_ERRORS))])
        covariance = joint @ joint.T
        marks.append(Landmark(name, place, covariance[:3, :3], joint=joint,
                              offset_sigma=covariance[3, 3] ** 0.5))
    return marks


def parked_load() -> list[list]:
    simulation = simulate(named("start_aisle"))
    samples = [sample for sample in simulation.samples() if sample.stamp < PARKED_FOR * SECOND]
    with tempfile.TemporaryDirectory() as folder, Rig(simulation.scenario) as rig:
        write_map(Path(folder, MAP_FILE), large_map(simulation.anchors))
        states = rig.subscribe("std_msgs/msg/String", "eqf_node/state")
        poses = rig.subscribe(*((TF, "/tf") if has_tf() else (ODOMETRY, "odometry")))
        rig.start_node(f"map.load_from:={folder}")
        first_range = 0
        for sample in filter(None, paced(samples, 1.0)):
            if isinstance(sample, RangeSample) and not first_range:
                first_range = time.time_ns()
            rig.publish(sample)
        placed = min(arrival for data, arrival in rig.take(states) if b"position_only" in data)
        sent = min(arrival for _, arrival in rig.take(poses) if arrival > placed)
    return [[f"Parked among {LARGE_MAP} anchors: from the first range to a good position",
             f"{(sent - first_range) / SECOND:.2f} s", *[None] * 3]]


def with_ghosts(samples: Iterable[Sample]) -> Iterator[Sample]:
    """Each range has a twin under a made-up id."""
    random = np.random.default_rng(0)
    for sample in samples:
        yield sample
        if isinstance(sample, RangeSample):
            yield sample._replace(anchor=f"ghost{random.integers(GHOSTS)}")


def cost_of(samples: list[Sample]) -> tuple[float, float, list[Landmark]]:
    """The share of a core, the longest silence of the diagnostics in s, and the saved map."""
    with tempfile.TemporaryDirectory() as folder, Rig(HAUNTED) as rig:
        diagnostics = rig.subscribe(DIAGNOSTICS, "/diagnostics")
        node = rig.start_node(f"map.save_to:={folder}")
        before = cpu_seconds(node)
        list(fly(rig, samples, {}))
        cpu = 100 * (cpu_seconds(node) - before) / HAUNTED.seconds
        arrivals = [*(arrival for _, arrival in rig.take(diagnostics)), time.time_ns()]
        node.terminate()
        node.wait()
        return cpu, np.diff(arrivals).max() / SECOND, read_map(Path(folder, MAP_FILE))


def ghost_load() -> list[list]:
    samples, name = list(simulate(HAUNTED).samples()), f"{GHOSTS} ghost ids"
    (cpu, silence, saved), clean = cost_of(list(with_ghosts(samples))), cost_of(samples)
    return [
        ratio_row(f"{name}: CPU, search included", cpu, "No ghosts", clean[0], "%"),
        ratio_row(f"{name}: longest wait for diagnostics", silence, "No ghosts", clean[1], "s"),
        [f"{name}: anchors saved", str(len(saved)), "No ghosts", str(len(clean[2])), None],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_choice(parser, "--parts", ("aerial", "heavy", "warehouse", "parked", "ghosts"))
    parser.add_argument("--seconds", type=float, default=named("warehouse").seconds,
                        help="of the warehouse (default: %(default)g)")
    args = parser.parse_args()
    loads = {"aerial": paper_load, "heavy": heavy_load, "parked": parked_load,
             "ghosts": ghost_load,
             "warehouse": lambda: site_load(named("warehouse", seconds=args.seconds))}
    common.print_table("Live cost, on seed 0", ["Measure", "Ours", "Against", "Theirs", "Ratio"],
                       [row for part in args.parts for row in loads[part]()])
    print("CPU is the share of one core. Latency runs from publishing an IMU sample to receiving "
          f"its odometry. {conditions()}")


if __name__ == "__main__":
    main()
