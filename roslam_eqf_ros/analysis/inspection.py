"""What a recording holds, what looks wrong with it, and a config to start from."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..estimator import FaultLog
from ..io.config import format_parameters
from ..io.csv.tables import format_stamp
from ..io.files import InputError, PathLike
from ..io.merge import Sample
from ..io.recording import CsvRecording, Recording, is_csv_recording
from ..parameters import PARAMETERS, Config
from .survey import Survey, Timing

_LISTED_ANCHORS = 64
_ACCEL_UNITS = {"g": 9.80665, "mg": 9.80665e-3}


@dataclass
class Inspection:
    """`settings` holds what differs from the defaults, suggestions included."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        """A valid parameter file, with the findings as its comments."""
        checks = [f"  ! {warning}" for warning in self.warnings] or ["  Nothing looks wrong."]
        lines = [*self.facts, "", "Checks", *checks, "",
                 "A config to start from. Measure range.lever_arm on the vehicle."]
        printable = ("".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
                     for line in lines)
        return "".join(f"# {line}".rstrip() + "\n" for line in printable) + format_parameters(
            {**self.settings, "range.lever_arm": self.settings.get("range.lever_arm", (0.0,) * 3)})


def inspect_recording(
    path: PathLike, config: Config,
    read: Callable[[Recording], Iterable[Sample]] = lambda recording: recording.samples(),
) -> Inspection:
    """Read the whole recording once, by way of `read`. It need not have an IMU."""
    path, found = Path(path).expanduser(), Inspection()
    faults, is_csv = FaultLog(None), is_csv_recording(path)
    recording = (CsvRecording(path, config, faults) if is_csv
                 else _open_bag(path, config, faults, found))
    config = recording.config
    found.settings = {name: value for name, value in config.items()
                      if value != PARAMETERS[name].default}
    survey = Survey(read(recording))
    _check_imu(survey, config, found)
    _check_ranges(survey, config, found)
    if survey.imu.count and survey.ranges.count:
        _check_clocks(survey, config, found, is_csv)
    found.warnings += [f"{count} {what}." for what, count in survey.unusable.items()]
    counts = {**faults.events, **faults.dropped}
    found.warnings += [f"{notice} ({counts[key]} times)" if counts[key] > 1 else notice
                       for key, notice in faults.notices.items()]
    return found


def _open_bag(path: Path, config: Config, faults: FaultLog, found: Inspection) -> Recording:
    """Where `run` would stop and ask, take the busiest topic and say so."""
    from ..io.bags import recording as topics  # rosbags is slow to load
    from ..io.bags.reader import Bag

    bag = Bag(path, faults)
    imus, (ranges, unreadable) = topics.topics_for(bag, "imu"), topics.range_topics(bag, config)
    found.warnings += unreadable
    found.facts.append("Topics")
    width = max(map(len, bag.types))
    for topic in sorted(bag.types, key=lambda name: (name not in imus, name not in ranges, name)):
        kind = "IMU" if topic in imus else "ranges" if topic in ranges else ""
        timing = Timing()
        for _, time, _ in islice(bag.messages([topic]), 500) if kind else ():
            timing.add(time)
        rate = f"{timing.rate:.1f} Hz" if kind else ""
        found.facts.append(
            f"  {kind:6}  {topic:{width}}  {bag.counts[topic]:7}  {rate:>9}  {bag.types[topic]}")
    found.facts.append("")
    try:
        config = topics.choose_motion(bag, config)
    except InputError as error:
        found.warnings.append(str(error).partition("; `")[0])
        if imus:
            config = config.replace({"imu.topic": max(imus, key=bag.counts.__getitem__)})
            config = topics.choose_motion(bag, config)
    try:
        config = topics.choose_ranges(bag, config)
    except InputError as error:
        if not ranges:
            found.warnings.append(str(error))
            return topics.BagRecording(bag, config)
        busiest = max(ranges, key=bag.counts.__getitem__)
        alike = [topic for topic in ranges
                 if (bag.types[topic], ranges[topic]) == (bag.types[busiest], ranges[busiest])]
        config = config.replace(
            {"range.topics": alike, "range.type": bag.types[busiest], **ranges[busiest]})
        found.warnings.append(f"run will not pick among the range topics; the config takes "
                              f"{len(alike)} of {len(ranges)}. Keep those of this vehicle's tag.")
    return topics.BagRecording(bag, config)


def _describe(name: str, timing: Timing, gap: float, found: Inspection) -> None:
    found.facts.append(
        f"{name}: {timing.count} samples at {timing.rate:.1f} Hz, "
        f"from {format_stamp(timing.first)} for {(timing.last - timing.first) / 1e9:.1f} s")
    longest = [(interval / 1e9, (start - timing.first) / 1e9)
               for interval, start in sorted(timing.longest, reverse=True)]
    if longest:
        found.facts.append("  longest gaps: " + ", ".join(
            f"{length:.3f} s at {start:.1f} s" for length, start in longest))
        if longest[0][0] > gap:
            found.warnings.append(
                f"{name}: a gap of {longest[0][0]:.2f} s, {longest[0][1]:.1f} s after the start.")
    if timing.backward:
        found.facts.append(f"  {timing.backward} stamps are earlier than the one before")


def _check_imu(survey: Survey, config: Config, found: Inspection) -> None:
    if not survey.accel.count:
        found.warnings.append("No usable IMU samples, so the recording cannot be run.")
        return
    _describe("IMU", survey.imu, max(0.1, 3 / max(survey.imu.rate, 1e-3)), found)
    if survey.imu.equal:
        found.facts.append(f"  {survey.imu.equal} stamps equal the one before")
    if survey.imu.rate < 19:
        found.warnings.append(f"The IMU runs at {survey.imu.rate:.1f} Hz, and 20 Hz is the least. "
                              "Raise its rate, or check that stamps are in seconds.")
    low, accel, high = (survey.accel.quantile(share) * config["imu.accel_scale"]
                        for share in (0.25, 0.5, 0.75))
    gyro = survey.gyro.quantile(0.95) * config["imu.gyro_scale"]
    up = np.mean(survey.start, axis=0)
    axis = int(np.abs(up).argmax())
    found.facts += [
        f"  acceleration: median {accel:.2f} m/s², against gravity's {config['gravity']}; "
        f"{'-' if up[axis] < 0 else '+'}{'xyz'[axis]} is nearest to up at the start",
        f"  rotation: 95 % is below {gyro:.2f} rad/s"]
    if abs(accel / config["gravity"] - 1) > 0.15:
        units = [unit for unit, scale in _ACCEL_UNITS.items()
                 if abs(accel * scale / config["gravity"] - 1) < 0.15 and high - low < 0.3 * accel]
        if units:
            found.settings["imu.accel_scale"] = config["imu.accel_scale"] * _ACCEL_UNITS[units[0]]
            found.warnings.append(f"Acceleration seems to be in {units[0]}: see imu.accel_scale.")
        elif accel < 0.5 * config["gravity"]:
            found.warnings.append("Gravity seems to have been removed. Record the raw IMU topic.")
        else:
            found.warnings.append("Acceleration is far from gravity. Check imu.accel_scale.")
    if gyro > 8:
        found.settings["imu.gyro_scale"] = config["imu.gyro_scale"] * round(math.radians(1), 9)
        found.warnings.append("Rotation seems to be in deg/s: see imu.gyro_scale.")


def _check_ranges(survey: Survey, config: Config, found: Inspection) -> None:
    if not survey.anchors:
        found.warnings.append("No usable ranges.")
        return
    _describe("Ranges", survey.ranges, 2.0, found)
    scale = config["range.scale"]
    busiest = sorted(survey.anchors, key=lambda name: -survey.anchors[name].timing.count)
    names = sorted(busiest[:_LISTED_ANCHORS])
    width = max(6, *map(len, names))
    found.facts.append(f"  {'anchor':{width}}   count     Hz  median m  longest gap s  unchanged")
    for name in names:
        anchor = survey.anchors[name]
        found.facts.append(
            f"  {name:{width}} {anchor.timing.count:7} {anchor.timing.rate:6.1f} "
            f"{anchor.distance.quantile(0.5) * scale:9.2f} "
            f"{max(anchor.timing.longest, default=(0, 0))[0] / 1e9:14.2f} "
            f"{anchor.unchanged / anchor.timing.count:10.0%}")
    if len(busiest) > len(names):
        found.warnings.append(f"{len(busiest) - len(names)} rarer anchor ids are not listed. "
                              "Check range.anchor_field, and the link to the tag.")
    if len(busiest) < 4:
        found.warnings.append(f"Only {len(busiest)} anchor id(s). With more anchors in place, "
                              "check range.anchor_field.")
    if (median := survey.distance.quantile(0.5) * scale) > 150:
        unit, factor = ("mm", 1e-3) if median > 1500 else ("cm", 1e-2)
        found.settings["range.scale"] = scale * factor
        found.warnings.append(f"The median range is {median:.0f}, so the unit may be {unit}. "
                              "Check range.scale against a known distance.")
    if survey.tags:
        found.facts.append("  tags: " + ", ".join(
            f"{tag} ({count})" for tag, count in survey.tags.most_common(16)))
    if len(survey.tags) > 1 and not config["range.tag_ids"]:
        found.warnings.append("Several tags: set range.tag_ids and range.tag_lever_arms.")


def _check_clocks(survey: Survey, config: Config, found: Inspection, is_csv: bool) -> None:
    applied = config["range.time_offset"]
    if is_csv:  # files do not say when their rows arrived, so only their spans can be compared
        offset = (survey.ranges.first - survey.imu.first) / 1e9 + applied
        found.facts.append(f"Clock offset: ranges start {offset:+.3f} s from the IMU")
        spans = [abs(timing.last - timing.first) / 1e9 for timing in (survey.imu, survey.ranges)]
        if not -spans[1] <= offset <= spans[0]:
            found.settings["range.time_offset"] = round(applied - offset, 3)
            found.warnings.append(f"The files are on different clocks, {offset:+.3f} s apart. "
                                  "range.time_offset lines up their starts; refine it with tune.")
    elif survey.lead.count:
        offset = survey.lead.quantile(0.5) + applied - 0.5 / max(survey.imu.rate, 1)
        found.facts.append(f"Clock offset: ranges are stamped {offset:+.3f} s from the IMU "
                           "samples that arrive with them")
        if abs(offset) > config["range.max_delay"]:
            found.settings |= {"imu.stamp": "arrival", "range.stamp": "arrival"}
            found.settings.pop("range.time_offset", None)
            found.warnings.append(f"The clocks differ by {offset:+.3f} s. The config goes by "
                                  "arrival time; a fixed range.time_offset is the other cure.")
