"""Recordings as streams of samples: a CSV folder or a bag."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol, TypeVar

from ..estimator import FaultLog
from ..parameters import Config
from ..types import ImuSample, RangeSample
from .csv.tables import Table, parse_stamp, parse_text
from .files import InputError, PathLike
from .merge import Sample, merge
from .messages.decode import MAX_ID_LENGTH

Row = TypeVar("Row")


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
    from .bags.reader import Bag  # rosbags is slow to load, and absent on a vehicle
    from .bags.recording import BagRecording, choose_topics

    bag = Bag(path, faults)
    return BagRecording(bag, choose_topics(bag, config))


def find_file(folder: Path, name: str) -> Path | None:
    """The file of that name in any case, as Windows would find it."""
    if (folder / name).is_file():
        return folder / name
    return next((file for file in sorted(folder.glob("*")) if file.name.lower() == name), None)


def is_csv_recording(path: Path) -> bool:
    """Tell a CSV folder from a bag."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if path.suffix.lower() == ".csv" and path.is_file():
        raise InputError(f"{path} is one file; give the folder that holds imu.csv and ranges.csv")
    return any(find_file(path, name) for name in ("imu.csv", "ranges.csv"))


class CsvRecording:
    """`imu.csv` and `ranges.csv` in one folder."""

    def __init__(self, folder: Path, config: Config, faults: FaultLog) -> None:
        self.config, self._faults = config, faults
        imu, ranges = (find_file(folder, name) or folder / name
                       for name in ("imu.csv", "ranges.csv"))
        self._imu = Table(imu, ("t", "wx", "wy", "wz", "ax", "ay", "az"))
        self._ranges = Table(ranges, ("t", "anchor", "range"), ("tag",))

    def samples(self) -> Iterator[Sample]:
        return merge(self._rows(self._imu, _imu_sample, "imu_unreadable"),
                     self._rows(self._ranges, _range_sample, "range_unreadable"),
                     round(self.config["range.time_offset"] * 1e9))

    def progress(self) -> float:
        return self._imu.progress()

    def _rows(
        self, table: Table, parse: Callable[[Sequence[str]], Row], reason: str
    ) -> Iterator[Row]:
        return table.rows(parse, lambda message: self._faults.drop(reason, message))


def _imu_sample(cells: Sequence[str]) -> ImuSample:
    t, wx, wy, wz, ax, ay, az = cells
    return ImuSample(parse_stamp(t), (float(wx), float(wy), float(wz)),
                     (float(ax), float(ay), float(az)))


def _range_sample(cells: Sequence[str]) -> RangeSample:
    anchor = parse_text(cells[1])
    if not 0 < len(anchor) <= MAX_ID_LENGTH:
        raise ValueError(f"the anchor id is empty, or longer than {MAX_ID_LENGTH} characters")
    tag = parse_text(cells[3]) if len(cells) > 3 else ""
    return RangeSample(parse_stamp(cells[0]), anchor, float(cells[2]), tag)
