"""What a recording holds, what looks wrong with it, and a config to start from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from ..estimator import Estimator, FaultLog
from ..factors import STREAMS
from ..faults import is_routine
from ..io.config import format_parameters, format_value
from ..io.files import InputError, PathLike
from ..io.maps import read_known_map
from ..io.recording import Recording, is_csv_recording, open_recording
from ..parameters import PARAMETERS, Config
from ..types import Sample
from .checks import Findings, check
from .diagnosis import FIRST_SECONDS, by_second, cures, delay, describe_calibration, until_decided
from .survey import Survey, Timing

_NOTABLE_DELAY = 0.02  # s
# What the decoders' notices ask for.
_REMEDIES: dict[str, dict[str, object]] = {
    "imu_upside_down": {"imu.mount_rpy": (180, 0, 0)},
    **{f"{name}_unstamped": {f"{name}.stamp": "arrival"} for name in ("imu", "range", *STREAMS)}}

Read = Callable[[Recording], Iterable[Sample]]


@dataclass
class Inspection(Findings):
    diagnosis: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        """A valid parameter file, with the findings as its comments."""
        checks = [f"  ! {warning}" for warning in self.warnings] or ["  Nothing looks wrong."]
        arms = "range.tag_lever_arms" if self.config["range.tag_ids"] else "range.lever_arm"
        lines = [*self.facts, "", "Checks of the data", *checks, "", *self.diagnosis,
                 f"A config to start from. Measure {arms} on the vehicle."]
        printable = ("".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
                     for line in lines)
        return "".join(f"# {line}".rstrip() + "\n" for line in printable) + format_parameters(
            {name: value for name, value in self.config.items()
             if value != PARAMETERS[name].default or name == arms})


def inspect_recording(path: PathLike, config: Config,
                      read: Read = lambda recording: recording.samples()) -> Inspection:
    """Survey the whole recording, by way of `read`, and then run the estimator on its start."""
    path, found = Path(path).expanduser(), Inspection(config)
    faults, is_csv = FaultLog(None), is_csv_recording(path)
    recording = open_recording(path, config, faults) if is_csv else _open_bag(path, faults, found)
    found.config = recording.config
    survey = Survey(read(recording), found.config["motion.source"])
    check(survey, found, has_arrivals=not is_csv)
    for key, notice in _notices(faults).items():
        if is_routine(key):
            found.facts.append(notice)
        else:
            found.advise(notice, _REMEDIES.get(key, {}))
    if survey.motion.count and (survey.anchors or (survey.pairs and config["map.load_from"])):
        _diagnose(read(open_recording(path, found.config)), found)
    return found


def _notices(faults: FaultLog) -> dict[str, str]:
    counts = faults.events + faults.dropped
    return {key: f"{notice} ({counts[key]} times)" if counts[key] > 1 else notice
            for key, notice in faults.notices.items()}


def _diagnose(samples: Iterable[Sample], found: Inspection) -> None:
    config, faults = found.config.replace({"search.enabled": True}), FaultLog(None)
    estimator = Estimator(config, read_known_map(config), faults=faults)
    seconds = sum(1 for _ in until_decided(islice(by_second(samples, config), FIRST_SECONDS),
                                           estimator, config))
    status = estimator.status()
    lines = [f"The estimator, after the first {seconds} s",
             f"  {status.state}: {status.reason}".rstrip(": ")]
    if changes := cures(status, config):
        lines += [f"  ! The set-up is wrong: set {name} to {format_value(value)}"
                  for name, value in changes.items()]
    elif status.converged:
        lines += [f"  {line}" for line in describe_calibration(status)]
        if abs(late := delay(status)) > _NOTABLE_DELAY:
            lines.append(f"  ! Ranges are stamped {abs(late):.3f} s "
                         f"{'late' if late > 0 else 'early'}: see range.time_offset.")
            changes = {"range.time_offset": round(config["range.time_offset"] - late, 3)}
    found.config = found.config.replace(changes)
    lines += [f"  {notice}" for notice in _notices(faults).values()]
    found.diagnosis = [*lines, ""]


def _open_bag(path: Path, faults: FaultLog, found: Inspection) -> Recording:
    """Where `run` would stop and ask, take the busiest topic and say so."""
    from ..io.bags import recording as topics  # rosbags is slow to load
    from ..io.bags.reader import Bag

    bag, config = Bag(path, faults), found.config
    ranges, unreadable = topics.range_topics(bag, config)
    config = topics.choose_differences(bag, config)
    found.warnings += unreadable
    kinds = {topic: name for name, stream in STREAMS.items() if stream.readers
             for topic in topics.free_topics(bag, config, name)
             if bag.types[topic] == next(iter(stream.readers))}
    kinds |= {chosen: name for name in STREAMS if config[f"{name}.topic"]
              and (chosen := topics.find_topic(bag, config[f"{name}.topic"]))}
    kinds |= dict.fromkeys(ranges, "ranges") | dict.fromkeys(topics.topics_for(bag, "imu"), "IMU")
    found.facts.append("Topics")
    width, kind_width = max(map(len, bag.types)), max(map(len, kinds.values()), default=0)
    for topic in sorted(bag.types, key=lambda name: (kinds.get(name, "~"), name)):
        timing = Timing()
        for _, time, _ in islice(bag.messages([topic]), 500) if topic in kinds else ():
            timing.add(time)
        rate = f"{timing.rate:.1f} Hz" if timing.count else ""
        found.facts.append(f"  {kinds.get(topic, ''):{kind_width}}  {topic:{width}}  "
                           f"{bag.counts[topic]:7}  {rate:>9}  {bag.types[topic]}")
    try:
        config = topics.choose_motion(bag, config)
    except InputError as error:
        source = topics.motion_source(bag, config)
        if candidates := topics.free_topics(bag, config, source):
            busiest = max(candidates, key=bag.counts.__getitem__)
            config = topics.choose_motion(bag, config.replace({f"{source}.topic": busiest}))
        elif source != "imu":
            raise
        found.warnings.append(str(error).partition("; `")[0])
    config = topics.choose_streams(bag, config)
    found.facts += [f"  {name} is off; set {name}.topic to use it"
                    for name in STREAMS if name in kinds.values() and not config[f"{name}.topic"]]
    found.facts.append("")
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
