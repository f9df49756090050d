"""What a survey of a recording shows, and the parameters that mend what looks wrong."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..factors import STREAMS
from ..filters.step import TDOA
from ..ids import in_order, list_ids
from ..io.csv.tables import format_stamp
from ..parameters import Config
from .diagnosis import unit_advice
from .survey import Survey, Timing

_LISTED_ANCHORS, _LISTED_TAGS = 64, 16
_RARE = 5  # ranges; an id that is heard less often is likely to be garbled
_STREAM_LATENCY = 1.0  # s; a stamp further than this from its arrival is on another clock


@dataclass
class Findings:
    config: Config  # which follows the advice in the warnings
    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def advise(self, finding: str, changes: dict[str, Any]) -> None:
        self.warnings.append(finding)
        self.config = self.config.replace(changes)


def check(survey: Survey, found: Findings, has_arrivals: bool) -> None:
    for advice in list(unit_advice(survey, found.config)):
        found.advise(*advice)
    if not survey.motion.count:
        found.warnings.append(f"No usable {_title(found.config['motion.source'])} samples, so the "
                              "recording cannot be run.")
    if survey.accel.count:
        _check_imu(survey, found)
    for name, stream in STREAMS.items():
        if (timing := survey.timings[name]).count:
            drives = timing is survey.motion
            usual = 2.0 if name == TDOA else math.inf if stream.ids else 10.0
            _describe(name, timing, 1.0 if drives else usual, found)
    if survey.pairs:
        _check_differences(survey, found)
    if survey.anchors:
        _check_anchors(survey, found)
        _check_tags(survey, found)
    elif not survey.pairs:
        found.warnings.append("No usable ranges.")
    if survey.motion.count:
        (_check_arrivals if has_arrivals else _check_spans)(survey, found)
    found.warnings += [f"{count} {what}." for what, count in survey.unusable.items()]


def _title(name: str) -> str:
    return {"imu": "IMU", "range": "ranges", TDOA: "differences"}.get(name, name)


def _describe(name: str, timing: Timing, gap: float, found: Findings) -> None:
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


def _check_imu(survey: Survey, found: Findings) -> None:
    imu, config = survey.timings["imu"], found.config
    _describe("IMU", imu, max(0.1, 3 / max(imu.rate, 1e-3)), found)
    if imu.equal:
        found.facts.append(f"  {imu.equal} stamps equal the one before")
    if imu.rate < 19:
        found.warnings.append(f"The IMU runs at {imu.rate:.1f} Hz, and 20 Hz is the least. "
                              "Raise its rate, or check that stamps are in seconds.")
    accel = survey.accel.quantile(0.5) * config["imu.accel_scale"]
    gyro = survey.gyro.quantile(0.95) * config["imu.gyro_scale"]
    up = np.mean(survey.start, axis=0)
    axis = int(np.abs(up).argmax())
    found.facts += [
        f"  acceleration: median {accel:.2f} m/s², against gravity's {config['gravity']}; "
        f"{'-' if up[axis] < 0 else '+'}{'xyz'[axis]} is nearest to up at the start",
        f"  rotation: 95 % is below {gyro:.2f} rad/s"]


def _check_anchors(survey: Survey, found: Findings) -> None:
    _describe("Ranges", survey.timings["range"], 2.0, found)
    scale = found.config["range.scale"]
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
        found.facts.append(f"  {len(busiest) - len(names)} rarer anchor ids are not listed")
    if rare := sum(anchor.timing.count < _RARE for anchor in survey.anchors.values()):
        found.warnings.append(f"Anchor ids that are heard under {_RARE} times: {rare}. "
                              "Check range.anchor_field, and the link to the tag.")
    if len(busiest) < (4 if found.config["motion.source"] == "imu" else 3):
        found.warnings.append(f"Too few anchor ids are heard to make a map: {len(busiest)}. "
                              "If more anchors are in place, check range.anchor_field.")


def _check_differences(survey: Survey, found: Findings) -> None:
    names = in_order({name for pair in survey.pairs for name in pair})
    found.facts.append(f"  {len(survey.pairs)} pairs of the anchors {list_ids(names)}")
    if not (survey.anchors or found.config["map.load_from"]):
        found.warnings.append("Differences of distance cannot make a map. Set map.load_from.")
    if not survey.anchors and len(names) < 5:
        found.warnings.append("A position at rest takes 5 anchors, and the differences name "
                              f"only {len(names)}. If more are in place, check tdoa.anchor_field "
                              "and tdoa.other_field.")


def _check_tags(survey: Survey, found: Findings) -> None:
    config = found.config
    if survey.tags:
        found.facts.append("  tags: " + ", ".join(
            f"{tag} ({count})" for tag, count in survey.tags.most_common(_LISTED_TAGS)))
    if config["range.tag_ids"] or len(survey.tags) < 2:
        return
    if len(survey.tags) > _LISTED_TAGS:
        found.warnings.append(f"{len(survey.tags)} tag ids. Check range.tag_field.")
        return
    tags = sorted(survey.tags)
    if config["range.tag_field"] == "topic":  # the ids then pair up with the topics
        tags = [topic.lstrip("/") for topic in config["range.topics"]]
    found.advise("Several tags. Keep this vehicle's in range.tag_ids, and measure each.",
                 {"range.tag_ids": tags,
                  "range.tag_lever_arms": config["range.lever_arm"] * len(tags)})


def _check_spans(survey: Survey, found: Findings) -> None:
    """Files do not say when their rows arrived, so only their spans can be compared."""
    motion, source = survey.motion, _title(found.config["motion.source"])
    for name, timing in survey.timings.items():
        if timing is motion or not timing.count:
            continue
        applied = found.config["range.time_offset"] if name in ("range", TDOA) else 0.0
        offset = (timing.first - motion.first) / 1e9 + applied
        spans = [abs(one.last - one.first) / 1e9 for one in (motion, timing)]
        overlaps = -spans[1] <= offset <= spans[0]
        if name == survey.radio:
            found.facts.append(f"Clock offset: {_title(name)} start {offset:+.3f} s from the "
                               f"{source}")
            if not overlaps:
                found.advise(f"The files are on different clocks, {offset:+.3f} s apart. "
                             "range.time_offset lines up their starts; refine it with tune.",
                             {"range.time_offset": round(applied - offset, 3)})
        elif not overlaps:
            found.warnings.append(f"{_title(name)} starts {offset:+.3f} s from the {source}, and "
                                  "shares no time with it. Put both on one clock.")


def _check_arrivals(survey: Survey, found: Findings) -> None:
    config = found.config
    source = _title(config["motion.source"])
    by_arrival = {f"{name}.stamp": "arrival" for name, one in survey.timings.items() if one.count}
    for name, lead in survey.leads.items():
        offset, limit = lead.quantile(0.5) - 0.5 / max(survey.motion.rate, 1), _STREAM_LATENCY
        if name in ("range", TDOA):
            offset, limit = offset + config["range.time_offset"], config["range.max_delay"]
            found.facts.append(f"Clock offset: {_title(name)} are stamped {offset:+.3f} s from "
                               f"the {source} samples that arrive with them")
        if abs(offset) > limit:
            found.advise(
                f"{_title(name)} and {source}: the clocks differ by {offset:+.3f} s. The config "
                "goes by arrival time" + "; a fixed range.time_offset is the other cure"
                * (name == "range") + ".", by_arrival | {"range.time_offset": 0.0})
