"""A recording as text: a folder with a file for each stream, or one file that combines two."""

import math
from array import array
from collections import Counter
from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np

from ...factors import STREAMS
from ...faults import FaultLog
from ...filters.step import TDOA
from ...parameters import Config, ConfigError
from ...types import Reading, Sample
from ..files import InputError, find_file
from ..merge import merge
from . import sources
from .headings import TIME, UNITS, Hints, spell_unit
from .streams import open_stream
from .tables import MissingColumns
from .times import DIGITS, Times, absurd_speed

_UNIT_NAMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_LONGEST_PERIOD = {"imu": 0.25, "odometry": 2.5}  # s, at which each can still carry the estimate
_SCALES = {"w": "imu.gyro_scale", "a": "imu.accel_scale"}  # by initial
_COLUMNS = {*UNITS, "anchor", "tag",
            *(name for stream in STREAMS.values() for name in stream.ids + stream.columns)}


class CsvRecording:
    """Each file is read once on opening, for the unit and the order of its times."""

    def __init__(self, path: Path, config: Config, faults: FaultLog) -> None:
        self._faults, self._read = faults, 0
        try:
            opened = _open_sources(path, config, faults)
        except MissingColumns as error:
            advice = ("Give the folder that holds imu.csv and ranges.csv, or one file with the "
                      "columns of both; " if path.is_file() else "")
            raise InputError(f"{error}. {advice}csv.columns names other headings") from None
        self.config = config if "imu" in opened else config.replace({"motion.source": "odometry"})
        self._motion = _File(*opened.popitem())
        self._files = [_File(name, source, self._motion) for name, source in opened.items()]
        for file in (self._motion, *self._files):
            if file.assumed:
                faults.note(f"assumed_{file.name}", f"{file.source.path}: assumed that "
                            + "; ".join(dict.fromkeys(file.assumed)))

    def samples(self) -> Iterator[Sample]:
        ranges, *others = (file.samples(self._faults) for file in self._files)
        return merge(self._counted(self._motion.samples(self._faults)), ranges,
                     round(self.config["range.time_offset"] * 1e9), others)

    def progress(self) -> float:
        return min(self._read / max(self._motion.times.count, 1), 1.0)

    def _counted(self, samples: Iterator[Sample]) -> Iterator[Sample]:
        for self._read, sample in enumerate(samples, 1):  # noqa: B020
            yield sample


class _File:
    """A source whose unit of time and whose order have been worked out."""

    def __init__(self, name: str, source: sources.Source, motion: "_File | None" = None) -> None:
        self.name, self.source, self.assumed = name, source, list(source.assumed)
        self.times, senders, grouped = _scan(source)
        self.unit: str = source.unit or self._find_unit(motion)
        times = self.times
        if (motion is None or name in ("ranges", TDOA)) and (
                times.count >= 8 * senders * times.distinct > 0):
            self._refuse_if_rounded()
        self._sorts = times.disordered or (grouped and times.steps_back > 0)
        if self._sorts:
            self.assumed.append("the rows are to be sorted by time, as they are " + (
                "grouped by id" if grouped else "newest first" if times.reversed else "mixed"))

    def samples(self, faults: FaultLog) -> Iterator[Sample]:
        reason = f"{'range' if self.name == 'ranges' else self.name}_unreadable"
        samples = self.source.samples(DIGITS[self.unit], partial(faults.drop, reason))
        if not self._sorts:
            return samples
        rows = list(samples)
        return iter(sorted(rows[::-1] if self.times.reversed else rows, key=attrgetter("stamp")))

    def _find_unit(self, motion: "_File | None") -> str:
        if motion:
            unit = self.times.unit_beside(motion.times, motion.unit)
        else:
            unit = self.times.unit_by_rate(_LONGEST_PERIOD[self.name])
            if unit == "ms" and self.times.step < 0.9:
                raise InputError(
                    f"{self.source.path}: t steps by {self.times.step:.3g}, which is too slow for "
                    "seconds and very fast for milliseconds; set csv.units:=[t=s] or [t=ms]")
            if unit != "s" and self.name == "odometry":
                self._refuse_if_too_fast(unit)
        if unit != "s":
            self.assumed.append(f"t is in {_UNIT_NAMES[unit]}, as it looks (csv.units sets it)")
        return unit

    def _refuse_if_too_fast(self, unit: str) -> None:
        """Slow odometry in whole seconds, as under water, has the rate of one in milliseconds."""
        readings = self.source.samples(DIGITS[unit], lambda _: None)
        path = np.fromiter(((one.stamp / 1e9, *one.values[:3]) for one in readings
                            if isinstance(one, Reading)), np.dtype((float, 4)))
        if speed := absurd_speed(path[:, 0], path[:, 1:]):
            raise InputError(
                f"{self.source.path}: t looks like {_UNIT_NAMES[unit]}, but the vehicle would then "
                f"move at {speed:.0f} m/s; set csv.units:=[t=s] or [t={unit}]")

    def _refuse_if_rounded(self) -> None:
        step = self.times.step / TIME[self.unit]
        if not 0 < step < 0.5:
            problem = (f"t moves only in steps of {step:.3g} s" if step
                       else f"every t is the same ({self.times.first:G})")
            raise InputError(f"{self.source.path}: {problem}, as when a spreadsheet has rounded "
                             "it; export it again with all its digits")


def _scan(source: sources.Source) -> tuple[Times, int, bool]:
    """The times, the number of radios, and whether each id has all its rows together."""
    times, latest = array("d"), None
    changes: Counter[tuple[int, str]] = Counter()  # to each id, by column
    senders = set()
    for time, ids in source.keys():  # noqa: SIM118
        times.append(time)
        if ids != latest:
            senders.add(ids)
            for column, name in enumerate(ids):
                if latest is None or name != latest[column]:
                    changes[column, name] += 1
            latest = ids
    columns = [[count for (place, _), count in changes.items() if place == column]
               for column in range(len(latest or ()))]
    grouped = any(len(counts) > 1 and max(counts) == 1 for counts in columns)
    return Times(np.asarray(times)), len(senders), grouped


def _open_sources(path: Path, config: Config, faults: FaultLog) -> dict[str, sources.Source]:
    """The ranges, or else the differences, come first, and the source of motion last."""
    hints = partial(_hints, config)
    imu = find_file(path, "imu.csv")
    if path.is_file() and not sources.is_serial_log(path):
        imu = path
    streams, radio = {}, path if path.is_file() else _find_ranges(path)
    has_ranges = radio.exists()
    for name, stream in STREAMS.items():
        try:
            if file := find_file(path, f"{name}.csv"):
                streams[name] = open_stream(file, hints(name), stream)
        except InputError as error:
            if (name == "odometry" and not imu) or (name == TDOA and not has_ranges):
                raise
            faults.note(f"{name}_unreadable", f"{error}; the file is not used")
    first = "ranges" if has_ranges or TDOA not in streams else TDOA
    ranges = streams.pop(TDOA) if first == TDOA else sources.open_ranges(
        radio, hints("ranges"), config["range.anchor_ids"])
    if not imu and "odometry" not in streams:
        raise InputError(
            f"the ranges in {ranges.path} can be read, but the vehicle's motion is missing: put "
            "imu.csv or odometry.csv beside it, and give that folder")
    motion = ({"imu": sources.open_imu(imu, hints("imu"))} if imu
              else {"odometry": streams.pop("odometry")})
    for source in (ranges, streams.get(TDOA), motion.get("imu")):
        if isinstance(source, sources.Rows | sources.RangesInColumns):
            table = source.table  # a unit that a scale parameter converts is not converted twice
            table.divisors = {name: divisor for name, divisor in table.divisors.items()
                              if not math.isclose(config[_SCALES.get(name[0], "range.scale")]
                                                  * divisor, 1, rel_tol=0.1)}
    return {first: ranges, **streams, **motion}


def serial_logs(path: Path) -> list[Path]:
    """Those in that folder, or the file itself if it is one."""
    return [file for file in (sorted(path.iterdir()) if path.is_dir() else [path]) if file.is_file()
            and file.suffix.lower() in (".log", ".txt") and sources.is_serial_log(file)]


def _find_ranges(folder: Path) -> Path:
    if table := find_file(folder, "ranges.csv"):
        return table
    logs = serial_logs(folder)
    if len(logs) > 1:
        raise InputError(f"{folder} holds several serial logs "
                         f"({', '.join(file.name for file in logs)}); leave one there")
    return logs[0] if logs else folder / "ranges.csv"


def _hints(config: Config, stem: str) -> Hints:
    """Of `csv.columns` and `csv.units`, what is said of every file, and then of this one."""
    def entries(parameter: str) -> dict[str, str]:
        found = {}
        for entry in sorted(config[parameter], key=lambda text: "." in text.partition("=")[0]):
            key, _, value = (part.strip() for part in entry.partition("="))
            file, _, column = key.rpartition(".")
            if not value or column not in _COLUMNS or file not in ("", "imu", "ranges", *STREAMS):
                raise ConfigError(f"{parameter}: expected column=value or file.column=value, as in "
                                  f"ranges.t=..., not {entry!r}")
            if parameter == "csv.units" and spell_unit(value) not in UNITS.get(column, ()):
                raise ConfigError(f"csv.units: {value} is no unit of {column}")
            if file in ("", stem):
                found[column] = value
        return found

    return Hints(entries("csv.columns"), entries("csv.units"), config["range.scale"])
