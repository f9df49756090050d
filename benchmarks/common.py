"""What the benchmarks share: the reference data and tools, and running the product on them."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import yaml

from roslam_eqf_ros.analysis.tables import markdown_table

ROOT = Path(__file__).resolve().parents[1]
Item = TypeVar("Item")
Result = TypeVar("Result")

# The child reports its own peak: `ru_maxrss` would include the memory of this process.
_COMMAND = """
import sys
from roslam_eqf_ros.cli import main
code = main()
print(open("/proc/self/status").read())
sys.exit(code)
"""


class Usage(NamedTuple):
    cpu: float  # s, start-up included; only valid while one command runs at a time
    memory: float  # MB, at the peak


def add_shared_option(parser: argparse.ArgumentParser) -> None:
    """Add `--shared`, the folder of the real recordings, `make_field.py` and `score.py`."""
    def checked(text: str) -> Path:
        if not Path(text, "tools", "score.py").is_file():
            raise argparse.ArgumentTypeError(f"{text} holds no tools/score.py")
        return Path(text).resolve()

    parser.add_argument("--shared", type=checked, default=str(ROOT.parent / "shared"),
                        metavar="DIR", help="reference data and tools (default: ../shared)")


def _python(*arguments: object) -> str:
    done = subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, text=True,
                          capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    return done.stdout


def make_field(shared: Path, scenario: str, seed: int, folder: Path, seconds: int = 180,
               anchors: int = 8) -> Path:
    """Write one of `make_field.py`'s scenarios to `folder`."""
    _python(shared / "tools" / "make_field.py", scenario, seed, folder.resolve(),
            "--seconds", seconds, "--anchors", anchors)
    return folder


def lever_arms(recording: Path) -> list[str]:
    """The overrides that describe a real recording's tags, from its `meta.yaml`."""
    arms = yaml.safe_load((recording / "meta.yaml").read_text("utf-8"))["lever_arms_imu_to_tag_m"]
    if len(arms) == 1:
        return [f"range.lever_arm:={next(iter(arms.values()))}"]
    return [f"range.tag_ids:={[str(tag) for tag in arms]}",
            f"range.tag_lever_arms:={sum(arms.values(), [])}"]


def roslam_eqf(command: str, recording: Path, out: Path, configs: Iterable[object] = (),
               overrides: Iterable[str] = (), flags: Iterable[str] = ()) -> Usage:
    """Run `run` or `tune` in a process of its own, as a user would."""
    before = sum(os.times()[2:4])
    output = _python("-c", _COMMAND, command, recording.resolve(), "--out", out.resolve(), *flags,
                     *(f"--config={config}" for config in configs),
                     *(f"--param={override}" for override in overrides))
    peak = re.findall(r"VmHWM:\s*(\d+) kB", output)[-1]
    return Usage(sum(os.times()[2:4]) - before, int(peak) / 1024)


def run(recording: Path, out: Path, configs: Iterable[object] = (), overrides: Iterable[str] = (),
        flags: Iterable[str] = ("--no-report",)) -> Usage:
    """`roslam-eqf run`. `configs` are files or presets, and `overrides` are `name:=value`."""
    return roslam_eqf("run", recording, out, configs, overrides, flags)


def summary(result: Path) -> dict[str, Any]:
    return json.loads((result / "summary.json").read_text("utf-8"))


def score(shared: Path, recording: Path, result: Path) -> dict[str, float]:
    """`whole`, `last40` and `map` by the independent `score.py`. Its refusal is a RuntimeError."""
    return json.loads(_python(shared / "tools" / "score.py", recording.resolve(), result.resolve()))


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """One item per core at a time, for work that waits on child processes and is not timed."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(work, items))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n\n{markdown_table(headings, rows)}\n", flush=True)


def hardware() -> str:
    """One line to go under timings."""
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
            f"Python {platform.python_version()}, NumPy {np.__version__}")
