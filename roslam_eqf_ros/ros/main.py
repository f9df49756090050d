"""Entry points of the nodes. Heavy imports wait until signals and BLAS threads are set up."""

import argparse
import signal
import sys
from collections.abc import Callable

from .. import limit_blas_threads
from ..spec import ConfigError
from .process import catch_signals, require_ros, ros_context


def eqf_node() -> int:
    def run(is_stopped: Callable[[], bool]) -> None:
        from .eqf_node import EqfNode
        from .settings import split_arguments

        arguments, sources = split_arguments(sys.argv[1:])
        with ros_context(arguments), EqfNode(sources) as node:
            node.loop.run(is_stopped)

    return _main(run, "Range-only SLAM from the topics imu and ranges.",
                 "--params-file FILE_OR_PRESET -p name:=value", has_children=True)


def dwm1001_node() -> int:
    def run(is_stopped: Callable[[], bool]) -> None:
        from .dwm1001_node import Dwm1001Node

        with ros_context(sys.argv[1:]), Dwm1001Node() as node:
            node.run(is_stopped)

    return _main(run, "Publishes the ranges of a DWM1001 tag.", "-p port:=/dev/ttyACM0")


def _main(run: Callable[[Callable[[], bool]], None], description: str, example: str,
          has_children: bool = False) -> int:
    is_stopped = catch_signals(has_children)
    limit_blas_threads()
    from ..io.files import InputError

    parser = argparse.ArgumentParser(usage=f"%(prog)s --ros-args {example}",
                                     description=description)
    parser.parse_args(sys.argv[1:[*sys.argv, "--ros-args"].index("--ros-args")])
    try:
        require_ros()
        run(is_stopped)
    except (ConfigError, InputError) as error:
        print(f"{parser.prog}: error: {error}", file=sys.stderr)
        return 2
    finally:
        # ros2 launch repeats the signal, and Python restores the fatal default as it shuts down.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
    return 0
