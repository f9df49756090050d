"""What the benchmarks share: options, a pool, running the command line, and tables."""

import argparse
import os
import platform
import re
import subprocess
import sys
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from roslam_eqf_ros import Landmark
from roslam_eqf_ros.analysis.audit import Outcome
from roslam_eqf_ros.analysis.tables import markdown_table
from roslam_eqf_ros.io.config import parse_override
from roslam_eqf_ros.io.maps import read_map, write_map

ROOT = Path(__file__).resolve().parents[1]
FIRST_SEED = 1000  # settings are chosen on lower seeds
WORKERS = 2
AUDIT = ["Path / map (m)", "Ended converged", "First trusted (s)", "Trusted", "Pose (m)", "σ (m)",
         "Most lies"]
LIE = ("A lie is a trusted second with the pose or a settled anchor over 0.5 m or 15° off, and "
       "over three deviations.")
STEERING_LEGEND = (
    "An output is usable in `position_only`, `tracking` or `converged`. Flat is the horizontal "
    "RMSE of the usable ones, with no alignment, and covered the share of them within three "
    "published deviations.")
LEGEND = ("Path / map is the position RMSE over the last 40 % and the mean error of the anchors. "
          "Trusted is the share of seconds, from the first, in `tracking` or `converged`. Pose is "
          "the RMSE in those seconds, and σ the published deviation. " + LIE)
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
    cpu: float  # s, start-up included
    memory: float  # MB, at the peak


def add_choice(parser: argparse.ArgumentParser, flag: str, choices: Collection[str]) -> None:
    parser.add_argument(flag, nargs="+", choices=choices, default=list(choices), metavar="NAME",
                        help=f"any of {', '.join(choices)} (default: all)")


def add_seeds(parser: argparse.ArgumentParser, count: int) -> None:
    parser.add_argument("--seeds", type=int, default=count, help="how many (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)


def add_overrides(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-p", "--param", type=parse_override, action="append", default=[],
                        metavar="NAME:=VALUE", help="change a parameter in every run")


def seeds(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


def in_parallel(work: Callable[..., Result], jobs: Iterable[tuple]) -> list[Result]:
    """`work(*job)` for each job. A long benchmark shows its progress on stderr."""
    with ProcessPoolExecutor(WORKERS) as pool:
        futures = [(job, pool.submit(work, *job)) for job in jobs]
        for job, future in futures:
            label = " ".join(str(part) for part in job if isinstance(part, str | int | Path))
            result = future.result()
            print(label, result if isinstance(result, Outcome) else "done", file=sys.stderr)
    return [future.result() for _, future in futures]


def by_name(work: Callable[..., Result], names: Sequence[str], some_seeds: Sequence[int],
            *more: object) -> dict[str, list[Result]]:
    """`work(name, seed, *more)` for each name and seed."""
    jobs = [(name, seed, *more) for name in names for seed in some_seeds]
    results = iter(in_parallel(work, jobs))
    return {name: [next(results) for _ in some_seeds] for name in names}


def through_file(landmarks: Sequence[Landmark], folder: str) -> list[Landmark]:
    """A map as a later run would load it."""
    write_map(Path(folder, "map.csv"), landmarks)
    return read_map(Path(folder, "map.csv"))


def roslam_eqf(command: str, recording: Path, out: Path, configs: Iterable[object] = (),
               overrides: Iterable[str] = (), flags: Iterable[str] = ()) -> Usage:
    """Run `run` or `tune` in a process of its own, as a user would."""
    before = sum(os.times()[2:4])
    done = subprocess.run(
        [sys.executable, "-c", _COMMAND, command, recording.resolve(), "--out", out.resolve(),
         *flags, *(f"--config={config}" for config in configs),
         *(f"--param={override}" for override in overrides)],
        cwd=ROOT, text=True, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    peak = re.findall(r"VmHWM:\s*(\d+) kB", done.stdout)[-1]
    return Usage(sum(os.times()[2:4]) - before, int(peak) / 1024)


def run(recording: Path, out: Path, configs: Iterable[object] = (), overrides: Iterable[str] = (),
        flags: Iterable[str] = ("--no-report",)) -> Usage:
    """`roslam-eqf run`. `configs` are files or presets, and `overrides` are `name:=value`."""
    return roslam_eqf("run", recording, out, configs, overrides, flags)


def median(values: Iterable[float], decimals: int = 2) -> str:
    """A run that gave no figure counts as the worst."""
    value = np.median(np.nan_to_num(list(values), nan=np.inf, posinf=np.inf))
    return f"{value:.{decimals}f}" if np.isfinite(value) else "none"


def worst(values: Iterable[float], decimals: int = 2, pick: Callable = max) -> str:
    """A run that gave no figure is worse than any."""
    figures = list(values)
    return f"{pick(figures):.{decimals}f}" if np.isfinite(figures).all() else "none"


def pair(*outcomes: Outcome) -> str:
    return f"{median(o.last40 for o in outcomes)} / {median(o.map for o in outcomes)}"


def count(flags: Iterable[object]) -> str:
    truths = list(map(bool, flags))
    return f"{sum(truths)} of {len(truths)}"


def audit_cells(*outcomes: Outcome) -> list[str]:
    """The columns of `AUDIT`: medians, but for the last."""
    return [pair(*outcomes), count(o.status.converged for o in outcomes),
            median((o.first for o in outcomes), 0), median(o.trusted for o in outcomes),
            median(o.pose for o in outcomes), median(o.sigma for o in outcomes),
            str(max(o.lies for o in outcomes))]


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"### {title}\n\n{markdown_table(headings, rows)}\n", flush=True)


def hardware() -> str:
    """One line to go under timings."""
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
            f"Python {platform.python_version()}, NumPy {np.__version__}")
