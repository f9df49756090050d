"""Three real nodes on loopback: one is killed and restarted, and another is cut off for 30 s."""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from std_msgs.msg import UInt8MultiArray

from roslam_eqf_ros.analysis.simulation.catalogue import named
from roslam_eqf_ros.analysis.simulation.fleets import fleet_of
from roslam_eqf_ros.analysis.simulation.simulate import simulate
from roslam_eqf_ros.cli.simulate import overrides
from roslam_eqf_ros.fleet.payload import decode
from roslam_eqf_ros.io.maps import MAP_FILE, read_map
from roslam_eqf_ros.ros.process import isolate, require_ros, ros_context

from . import common
from .fleet import map_error
from .live_rig import NODE

SECONDS, RATE = 260, 2
CUT, KILLED, RESTARTED, MENDED = 60, 70, 75, 90  # s of wall time
QUIET = 15  # s at the end, for the last shares to be fused
TOPICS = {"rover1": "/near", "rover2": "/near", "rover3": "/far"}


class Bridge:
    """The link between the two topics. It also notes every anchor that has been shared."""

    def __init__(self, node: Node) -> None:
        self.is_up, self.anchors = True, set[str]()
        self._echoes = Counter[tuple[str, bytes]]()
        for source, target in (("/near", "/far"), ("/far", "/near")):
            node.create_subscription(UInt8MultiArray, source, partial(
                self._pass_on, source, node.create_publisher(UInt8MultiArray, target, 100)), 100)

    def _pass_on(self, source: str, publisher: Any, message: Any) -> None:
        payload = bytes(message.data)
        self.anchors.update(getattr(decode(payload), "claims", ()))
        if self._echoes[source, payload]:
            self._echoes[source, payload] -= 1
        elif self.is_up:
            self._echoes[publisher.topic_name, payload] += 1
            publisher.publish(message)


def trial(seed: int, folder: Path, stack: ExitStack) -> list[object]:
    def spawn(name: str, *arguments: object) -> subprocess.Popen:
        process = stack.enter_context(subprocess.Popen(
            [sys.executable, *map(str, arguments), "-r", f"__ns:=/{name}"], cwd=common.ROOT,
            stdout=subprocess.DEVNULL))
        stack.callback(process.terminate)
        return process

    def start(name: str) -> subprocess.Popen:
        own = [*settings, f"fleet.topic:={TOPICS[name]}", f"map.save_to:={folder / 'maps' / name}"]
        return spawn(name, *NODE, "--params-file", "wheeled",
                     *(word for setting in own for word in ("-p", setting)))

    def wait_until(seconds: float) -> None:
        while time.monotonic() < began + seconds:
            executor.spin_once(timeout_sec=0.1)

    scenario = named("offices", seed, seconds=SECONDS)
    settings = overrides(scenario, on_topics=True)
    for name, one in fleet_of(scenario, [0, 0, 0]).items():
        simulation = simulate(one)
        simulation.write(folder / name)
    node, executor = Node("bridge"), SingleThreadedExecutor()
    stack.callback(node.destroy_node)
    executor.add_node(node)
    bridge, nodes, began = Bridge(node), {name: start(name) for name in TOPICS}, time.monotonic()
    players = [spawn(name, "-m", "roslam_eqf_ros", "play", folder / name, "--rate", RATE,
                     *(f"--param={setting}" for setting in settings), "--ros-args")
               for name in TOPICS]
    wait_until(CUT)
    bridge.is_up = False
    wait_until(KILLED)
    nodes["rover1"].kill()
    wait_until(RESTARTED)
    nodes["rover1"] = start("rover1")
    wait_until(MENDED)
    bridge.is_up = True
    while any(player.poll() is None for player in players):
        executor.spin_once(timeout_sec=0.1)
    wait_until(time.monotonic() - began + QUIET)
    for process in nodes.values():
        process.terminate()
        process.wait()
    maps = [{mark.anchor: mark for mark in read_map(folder / "maps" / name / MAP_FILE)
             if mark.mapped} for name in TOPICS]
    gap = max(math.dist(one[anchor].position, other[anchor].position)
              for one, other in combinations(maps, 2) for anchor in one.keys() & other.keys())
    return [seed, len(bridge.anchors), ", ".join(str(len(one)) for one in maps), f"{gap:.3f}",
            common.worst(map_error(list(one.values()), simulation) for one in maps)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    common.add_seeds(parser, 1)
    args, rows = parser.parse_args(), []
    require_ros()
    isolate()
    for seed in common.seeds(args):
        with ros_context(), tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            rows.append(trial(seed, Path(folder), stack))
    common.print_table(
        "Three live nodes in the offices", ["Seed", "Anchors ever shared", "In each saved map",
                                            "Largest gap between maps (m)", "Map error (m)"], rows)
    print("The gap is without any alignment.", common.hardware())


if __name__ == "__main__":
    main()
