"""Recordings as streams of samples: a CSV folder or a bag."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from ..estimator import FaultLog
from ..parameters import Config
from ..sensors import STREAMS
from ..sensors.stream import Stream
from ..types import ImuSample, RangeSample, Reading, Sample
from .csv.tables import Table, parse_stamp, parse_text
from .files import InputError, PathLike
from .merge import merge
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
    if (path / "summary.json").exists() and (path / "trajectory.tum").exists() and not (
            path / "metadata.yaml").exists():
        raise InputError(f"{path} is a result folder, not a recording")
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
    """`ranges.csv`, `imu.csv` and a file for each other stream, in one folder."""

    def __init__(self, folder: Path, config: Config, faults: FaultLog) -> None:
        self._faults = faults
        self._others = {name: Table(file, ("t", *stream.ids, *stream.columns))
                        for name, stream in STREAMS.items()
                        if (file := find_file(folder, f"{name}.csv"))}
        imu, ranges = (find_file(folder, name) or folder / name
                       for name in ("imu.csv", "ranges.csv"))
        self._imu = None
        if imu.exists() or "odometry" not in self._others:
            self._imu = Table(imu, ("t", "wx", "wy", "wz", "ax", "ay", "az"))
        self._ranges = Table(ranges, ("t", "anchor", "range"), ("tag",))
        self.config = config if self._imu else config.replace({"motion.source": "odometry"})

    def samples(self) -> Iterator[Sample]:
        others = {name: self._rows(table, partial(_reading, STREAMS[name]), f"{name}_unreadable")
                  for name, table in self._others.items()}
        return merge(self._rows(self._imu, _imu_sample, "imu_unreadable") if self._imu
                     else others.pop("odometry"),
                     self._rows(self._ranges, _range_sample, "range_unreadable"),
                     round(self.config["range.time_offset"] * 1e9), others.values())

    def progress(self) -> float:
        return (self._imu or self._others["odometry"]).progress()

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


def _reading(stream: Stream, cells: Sequence[str]) -> Reading:
    ids, values = cells[1:1 + len(stream.ids)], cells[1 + len(stream.ids):]
    return Reading(stream.name, parse_stamp(cells[0]), tuple(map(float, values)),
                   tuple(map(parse_text, ids)))
