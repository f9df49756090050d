"""A bag as a recording: which topics to read, and their samples."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ...factors import STREAMS
from ...parameters import PARAMETERS, Config
from ...parameters.inputs import IMU_TYPES
from ...types import Sample
from ..files import InputError
from ..messages.decode import Input, configured_inputs
from ..messages.guess import CF_TDOA, guess_fields, guess_tdoa_fields, may_hold_ranges
from ..messages.outputs import FIX_TOPIC, MAP_TOPICS
from ..messages.ranges import is_topic
from .reader import Bag

_PEEK = 100  # messages from which fields are guessed
_OUR_TOPIC = "joint_covariance"  # which no other node has
_GIVEN_POSE_TOPIC = "initialpose"  # has a pose input's type, and holds an operator's guesses


class BagRecording:
    """The configured topics of a bag, through the same decoders as the node's."""

    def __init__(self, bag: Bag, config: Config) -> None:
        self.config, self._bag = config, bag
        self._topics = set(self._decoders())
        self._read: Counter[str] = Counter()

    def samples(self) -> Iterator[Sample]:
        faults, decoders = self._bag.faults, self._decoders()
        self._read.clear()
        for topic, arrival, message in self._bag.messages(self._topics):
            self._read[topic] += 1
            for source in decoders[topic].values():
                yield from source.decode(message, topic, arrival)
        for topic in sorted(self._topics):
            if (lost := self._bag.counts[topic] - self._read[topic]) > 0:
                faults.drop("corrupt_message", f"{lost} messages on {topic} are corrupt, or do not "
                            f"fit the definition of {self._bag.types[topic]}", lost)

    def progress(self) -> float:
        return self._read.total() / max(sum(self._bag.counts[topic] for topic in self._topics), 1)

    def _decoders(self) -> dict[str, dict[str, Input]]:
        """By the bag's topic, then by input. They are new for each pass, as some keep state."""
        found: dict[str, dict[str, Input]] = {}
        for source in configured_inputs(self.config, self._bag.faults):
            if topic := find_topic(self._bag, source.topic):
                found.setdefault(topic, {})[source.name] = source
        return found


def find_topic(bag: Bag, name: str) -> str | None:
    """The bag's topic of that name, or the only one that has it under some namespace."""
    matches = [topic for topic in bag.types if is_topic(topic, name)]
    exact = [topic for topic in matches if topic.lstrip("/") == name.lstrip("/")]
    if exact or (len(matches) == 1 and not name.startswith("/")):
        return (exact or matches)[0]
    return None


def topics_for(bag: Bag, name: str) -> list[str]:
    """The topics whose type suits the IMU, or the stream of that name."""
    types = IMU_TYPES if name == "imu" else STREAMS[name].readers or bag.types.values()
    return sorted(topic for topic, msgtype in bag.types.items() if msgtype in types)


def own_outputs(bag: Bag, config: Config) -> set[str]:
    """The topics that our node published while the bag was recorded."""
    names = [FIX_TOPIC, *MAP_TOPICS, *(value for key, value in config.items()
                                       if re.fullmatch(r"output\.\w+_topic", key) and value)]
    namespaces = [topic.removesuffix(_OUR_TOPIC) for topic in bag.types
                  if is_topic(topic, _OUR_TOPIC)]
    return {name if name.startswith("/") else namespace + name
            for namespace in namespaces for name in names}


def free_topics(bag: Bag, config: Config, name: str) -> list[str]:
    """Of `topics_for`, those that could be a sensor's and that no other stream reads."""
    taken = own_outputs(bag, config) | {find_topic(bag, given) for other in STREAMS
                                        if other != name and (given := config[f"{other}.topic"])}
    return [topic for topic in topics_for(bag, name)
            if topic not in taken and not is_topic(topic, _GIVEN_POSE_TOPIC)]


def range_topics(bag: Bag, config: Config) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The topics that seem to hold ranges, with their fields; and why any could not be read."""
    candidates, unreadable = {}, []
    taken = [find_topic(bag, name) for stream in STREAMS if (name := config[f"{stream}.topic"])]
    for topic, msgtype in sorted(bag.types.items()):
        if topic not in taken and msgtype not in IMU_TYPES and may_hold_ranges(topic, msgtype):
            try:
                if fields := _guess(bag, topic):
                    candidates[topic] = fields
            except InputError as error:
                unreadable.append(f"{topic}: {error}")
    return candidates, unreadable


def choose_topics(bag: Bag, config: Config) -> Config:
    """Fill in the topics and fields left at their defaults, where there is one obvious choice."""
    return choose_ranges(bag, choose_streams(bag, choose_motion(bag, config)))


def motion_source(bag: Bag, config: Config) -> str:
    """As configured, except that odometry stands in for an IMU that nobody asked for."""
    if _is_set(config, "imu.topic") or topics_for(bag, "imu") or not topics_for(bag, "odometry"):
        return str(config["motion.source"])
    return "odometry"


def choose_motion(bag: Bag, config: Config) -> Config:
    """`config` with the motion source's topic and type, or an error that lists the choices."""
    name = motion_source(bag, config)
    title, parameter = "IMU" if name == "imu" else name, f"{name}.topic"
    if not (candidates := topics_for(bag, name)):
        types = " or ".join(PARAMETERS[f"{name}.type"].choices)
        raise InputError(f"no {title} topic in {bag.path}: none has the type {types}; "
                         "`roslam-eqf inspect` shows what it holds")
    given = config[parameter]
    topic = find_topic(bag, given)
    if topic not in candidates:
        free = free_topics(bag, config, name)
        if _is_set(config, parameter) or len(free) != 1:
            problem = (f"no {title} topic {given}" if _is_set(config, parameter)
                       else f"several {title} topics" if free
                       else f"no {title} topic but another input's or our own output")
            raise InputError(f"{problem} in {bag.path}; set {parameter} to one of: "
                             + ", ".join(candidates))
        given = topic = free[0]
    return config.replace({"motion.source": name, parameter: given,
                           f"{name}.type": bag.types[topic]})


def choose_streams(bag: Bag, config: Config) -> Config:
    """`config` with the type that the bag has for each stream that is on."""
    config, types = choose_differences(bag, config), {}
    for name in STREAMS:
        if not (given := config[f"{name}.topic"]):
            continue
        if not (topic := find_topic(bag, given)):
            bag.faults.note(f"{name}_topic_missing", f"no messages on {given}; check {name}.topic")
        elif topic in topics_for(bag, name):
            types[f"{name}.type"] = bag.types[topic]
            if topic in own_outputs(bag, config):
                bag.faults.note(f"{name}_own_output", f"{name}.topic is {topic}, which is this "
                                "package's own output, and so no independent measurement")
        else:
            raise InputError(f"{name}.topic is {given}, which holds {bag.types[topic]} and not "
                             + " or ".join(STREAMS[name].readers))
    return config.replace(types)


def choose_differences(bag: Bag, config: Config) -> Config:
    """`cf_msgs/Tdoa` needs no paths. Its only topic is read if the bag has no ranges."""
    topics, given = [t for t, kind in bag.types.items() if kind == CF_TDOA], config["tdoa.topic"]
    if not given and len(topics) == 1 and not range_topics(bag, config)[0]:
        given = topics[0]
    if not given or (topic := find_topic(bag, given)) not in topics:
        return config
    fields = (guess_tdoa_fields(message) for _, _, message in bag.messages([str(topic)]))
    return config.replace({"tdoa.topic": given, **next(fields, {})})


def choose_ranges(bag: Bag, config: Config) -> Config:
    """`config` with the range topics, type and fields, or an error that lists the choices."""
    names = config["range.topics"]
    topics = [topic for name in names if (topic := find_topic(bag, name))]
    if not topics and _only_listens(bag, config):
        return config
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


def _only_listens(bag: Bag, config: Config) -> bool:
    given = config["tdoa.topic"]
    return bool(given and find_topic(bag, given)) and not _is_set(config, "range.topics")


def _only_range_topic(bag: Bag, config: Config) -> str:
    typed = sorted(topic for topic, msgtype in bag.types.items() if msgtype == config["range.type"])
    by_type = typed and _is_set(config, "range.type")
    found, unreadable = (typed, []) if by_type else range_topics(bag, config)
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
    messages = [message for _, _, message in islice(bag.messages([topic]), _PEEK)]
    return guess_fields(topic, bag.types[topic], messages)


def _is_set(config: Config, name: str) -> bool:
    return bool(config[name] != PARAMETERS[name].default)
