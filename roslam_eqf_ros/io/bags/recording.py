"""A bag as a recording: which topics to read, and their samples."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ...parameters import PARAMETERS, Config
from ...parameters.inputs import IMU_TYPES
from ..files import InputError
from ..merge import Sample
from ..messages.decode import ImuDecoder, RangeDecoder, is_topic
from ..messages.guess import guess_fields, may_hold_ranges
from .reader import Bag

_PEEK = 100  # messages from which fields are guessed


class BagRecording:
    """The configured topics of a bag, through the same decoders as the node's."""

    def __init__(self, bag: Bag, config: Config) -> None:
        self.config, self._bag = config, bag
        self._imu_topic = find_topic(bag, config["imu.topic"])
        topics = [self._imu_topic, *(find_topic(bag, name) for name in config["range.topics"])]
        self._topics = {topic for topic in topics if topic}
        self._read: Counter[str] = Counter()

    def samples(self) -> Iterator[Sample]:
        faults = self._bag.faults
        imu, ranges = ImuDecoder(self.config, faults), RangeDecoder(self.config, faults)
        self._read.clear()
        for topic, arrival, message in self._bag.messages(self._topics):
            self._read[topic] += 1
            if topic != self._imu_topic:
                yield from ranges.decode(message, topic, arrival)
            elif sample := imu.decode(message, topic, arrival):
                yield sample
        for topic in sorted(self._topics):
            if (lost := self._bag.counts[topic] - self._read[topic]) > 0:
                faults.drop("corrupt_message", f"{lost} messages on {topic} are corrupt, or do not "
                            f"fit the definition of {self._bag.types[topic]}", lost)

    def progress(self) -> float:
        return self._read.total() / max(sum(self._bag.counts[topic] for topic in self._topics), 1)


def find_topic(bag: Bag, name: str) -> str | None:
    """The bag's topic of that name, or the only one that has it under some namespace."""
    matches = [topic for topic in bag.types if is_topic(topic, name)]
    exact = [topic for topic in matches if topic.lstrip("/") == name.lstrip("/")]
    if exact or (len(matches) == 1 and not name.startswith("/")):
        return (exact or matches)[0]
    return None


def imu_topics(bag: Bag) -> list[str]:
    """The topics that hold IMU samples."""
    return sorted(topic for topic, msgtype in bag.types.items() if msgtype in IMU_TYPES)


def range_topics(bag: Bag) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The topics that seem to hold ranges, with their fields; and why any could not be read."""
    candidates, unreadable = {}, []
    for topic, msgtype in sorted(bag.types.items()):
        if msgtype not in IMU_TYPES and may_hold_ranges(topic, msgtype):
            try:
                if fields := _guess(bag, topic):
                    candidates[topic] = fields
            except InputError as error:
                unreadable.append(f"{topic}: {error}")
    return candidates, unreadable


def choose_topics(bag: Bag, config: Config) -> Config:
    """Fill in the topics and fields left at their defaults, where there is one obvious choice."""
    return choose_ranges(bag, choose_imu(bag, config))


def choose_imu(bag: Bag, config: Config) -> Config:
    """`config` with the IMU's topic and type, or an error that lists the choices."""
    candidates = imu_topics(bag)
    if not candidates:
        raise InputError(f"no IMU topic in {bag.path}: none has the type "
                         f"{' or '.join(IMU_TYPES)}; `roslam-eqf inspect` shows what it holds")
    topic = find_topic(bag, config["imu.topic"])
    if topic in candidates:
        return config.replace({"imu.type": bag.types[topic]})
    if _is_set(config, "imu.topic") or len(candidates) > 1:
        problem = (f"no IMU topic {config['imu.topic']}" if _is_set(config, "imu.topic")
                   else "several IMU topics")
        raise InputError(f"{problem} in {bag.path}; set imu.topic to one of: "
                         + ", ".join(candidates))
    return config.replace({"imu.topic": candidates[0], "imu.type": bag.types[candidates[0]]})


def choose_ranges(bag: Bag, config: Config) -> Config:
    """`config` with the range topics, type and fields, or an error that lists the choices."""
    names = config["range.topics"]
    topics = [topic for name in names if (topic := find_topic(bag, name))]
    if not topics:
        names = topics = [_only_range_topic(bag, config)]
    elif missing := [name for name in names if not find_topic(bag, name)]:
        bag.faults.note("range_topic_missing",
                        f"no messages on {', '.join(missing)}; check range.topics")
    msgtype = bag.types[topics[0]]
    changes: dict[str, Any] = {"range.topics": names, "range.type": msgtype}
    if msgtype != config["range.type"] and not _is_set(config, "range.distance_field"):
        guess = _guess(bag, topics[0]) or {}
        changes |= {name: value for name, value in guess.items() if not _is_set(config, name)}
    return config.replace(changes)


def _only_range_topic(bag: Bag, config: Config) -> str:
    typed = sorted(topic for topic, msgtype in bag.types.items() if msgtype == config["range.type"])
    by_type = typed and _is_set(config, "range.type")
    found, unreadable = (typed, []) if by_type else range_topics(bag)
    if not found:
        raise InputError("; ".join([
            f"no range topic found in {bag.path}", *unreadable,
            f"set range.topics and range.distance_field for one of: {bag.listing()}"]))
    if _is_set(config, "range.topics") or len(found) > 1:
        problem = (f"no range topic {', '.join(config['range.topics'])}"
                   if _is_set(config, "range.topics") else "several range topics")
        raise InputError(f"{problem} in {bag.path}; set range.topics (`roslam-eqf inspect` "
                         f"prints a config) from: {', '.join(found)}")
    return next(iter(found))


def _guess(bag: Bag, topic: str) -> dict[str, Any] | None:
    messages = (message for _, _, message in islice(bag.messages([topic]), _PEEK))
    return guess_fields(topic, bag.types[topic], messages)


def _is_set(config: Config, name: str) -> bool:
    return bool(config[name] != PARAMETERS[name].default)
