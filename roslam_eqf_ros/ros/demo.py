"""Flies a recording through the live node, with the player in a process of its own."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rclpy.node import Node

from ..analysis.report.history import History
from ..io.files import InputError
from ..io.results import ResultWriter
from ..types import Odometry
from .eqf_node import EqfNode
from .play import PATIENCE
from .process import ros_context


def fly(recording: Path, imu_samples: int, out: Path, presets: Sequence[str],
        overrides: Sequence[str], rate: float, is_stopped: Callable[[], bool],
        namespace: str = "/") -> bool:
    """Write a result folder from what the node published. False if it was stopped early."""
    history = History()

    def record(odometry: Odometry) -> None:
        results.add(odometry, node.estimator.resets)
        history.add_odometry(odometry, node.estimator)

    ros_arguments = ["--ros-args", "-r", f"__ns:={namespace}"]
    command = [sys.executable, "-m", "roslam_eqf_ros", "play", str(recording), "--rate", str(rate),
               *(f"--param={override}" for override in overrides), *ros_arguments]
    sources = [*(("--params-file", name) for name in presets), *(("-p", x) for x in overrides)]
    with (ros_context(ros_arguments),
          _playing(command, is_stopped) as player,
          EqfNode(sources, on_odometry=record, on_residuals=history.add_residuals) as node,
          ResultWriter(out, node.config, recording=recording.name) as results):
        # It stops at the last sample, before the node can take the silence for a fault.
        node.loop.run(lambda: is_stopped() or player.poll() is not None
                      or node.estimator.heartbeat[0] >= imu_samples)
        if is_stopped():
            return False
        status = node.estimator.status()
        if player.returncode or status.state == "waiting":
            raise InputError("no data reached the node; is DDS blocked on the loopback interface?")
        results.finish(status, node.estimator.landmarks(), draw=history.save)
    return True


@contextmanager
def _playing(command: list[str], is_stopped: Callable[[], bool]) -> Iterator[subprocess.Popen]:
    """Waits until the player has read its recording, or the node would report a missing IMU."""
    with subprocess.Popen(command) as player:
        try:
            scout, deadline = Node("roslam_eqf_demo"), time.monotonic() + PATIENCE
            while not (scout.count_publishers("imu") or is_stopped() or player.poll() is not None
                       or time.monotonic() > deadline):
                time.sleep(0.05)
            scout.destroy_node()
            yield player
        finally:
            player.terminate()
