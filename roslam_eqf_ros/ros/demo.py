"""Flies a recording through the live node, with the player in a process of its own."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from ..analysis.report.history import History
from ..io.files import InputError
from ..io.results import ResultWriter
from ..types import Odometry
from .eqf_node import EqfNode
from .process import ros_context


def fly(recording: Path, out: Path, presets: Sequence[str], overrides: Sequence[str], rate: float,
        is_stopped: Callable[[], bool], namespace: str = "/") -> bool:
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
          EqfNode(sources, on_odometry=record, on_residuals=history.add_residuals) as node,
          ResultWriter(out, node.config, recording=recording.name) as results,
          subprocess.Popen(command) as player):
        try:
            node.loop.run(lambda: is_stopped() or player.poll() is not None)
        finally:
            player.terminate()
        if is_stopped():
            return False
        status = node.estimator.status()
        if player.returncode or status.state == "waiting":
            raise InputError("no data reached the node; is DDS blocked on the loopback interface?")
        results.finish(status, node.estimator.landmarks(), draw=history.save)
    return True
