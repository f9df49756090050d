"""Recordings as streams of samples: a CSV folder or a bag."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from ..faults import FaultLog
from ..parameters import Config
from ..types import Sample
from .csv.folder import CsvRecording, serial_logs
from .files import InputError, PathLike, find_file

__all__ = ["CsvRecording", "Recording", "find_file", "is_csv_recording", "open_recording"]

_BAG_SUFFIXES = (".bag", ".active", ".mcap", ".db3", ".zstd")


class Recording(Protocol):
    """What `open_recording` returns. It holds no file open between passes."""

    config: Config  # with the topics and fields that were picked

    def samples(self) -> Iterator[Sample]:
        """Stream the samples in order of arrival, from the start at each call."""

    def progress(self) -> float:
        """How far the current pass has come, from 0 to 1."""


def open_recording(path: PathLike, config: Config, faults: FaultLog | None = None) -> Recording:
    """Open a CSV folder or a bag. What cannot be read is counted in `faults`."""
    path, faults = Path(path).expanduser(), faults or FaultLog(None)
    if is_csv_recording(path):
        return CsvRecording(path, config, faults)
    if (path / "summary.json").exists() and (path / "trajectory.tum").exists() and not (
            path / "metadata.yaml").exists():
        raise InputError(f"{path} is a result folder, not a recording")
    from .bags.reader import Bag  # rosbags is slow to load, and absent on a vehicle
    from .bags.recording import BagRecording, choose_topics

    bag = Bag(path, faults)
    return BagRecording(bag, choose_topics(bag, config))


def is_csv_recording(path: Path) -> bool:
    """Tell a CSV folder or a combined CSV file from a bag."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.is_file():
        return path.suffix.lower() in (".csv", ".tsv", ".txt") or bool(serial_logs(path))
    if any(find_file(path, name) for name in ("imu.csv", "ranges.csv", "tdoa.csv")):
        return True
    has_bag = any(file.suffix in _BAG_SUFFIXES for file in path.iterdir())
    return not has_bag and bool(serial_logs(path))
