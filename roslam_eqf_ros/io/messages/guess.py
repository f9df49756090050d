"""Guess from a few messages whether a topic holds ranges, and in which fields."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

from .fields import getter, leaves

# Field names that drivers use, the likeliest first, in lower case and without underscores.
_DISTANCE = ("range", "distance", "dist", "dis", "rangeraw", "distancefromtag", "ranges",
             "distances", "disarr")
_VAGUE_DISTANCE = ("value", "data")  # a distance only if the topic or the type says so
_ANCHOR = ("anchorid", "responderid", "beaconid", "toid", "macdest", "uwbid2", "anchor", "id",
           "ids", "name", "fromid", "uwbid1", "frameid")
_VALID = ("valid", "isvalid", "ra")
_ID_LIST = re.compile(r"(\w+\.)*(\w+_)?(ids?|addr(ess(es)?)?|names?|anchors?)\[\]", re.IGNORECASE)
_HINT = re.compile(r"uwb|rang|dist|dwm|twr|anchor", re.IGNORECASE)
_STANDARD = re.compile(r"(\w*std|sensor|geometry|nav|tf2?|visualization|diagnostic|rosgraph|rcl"
                       r"|rosbag2|statistics|action)(_msgs|_interfaces)?/")
CF_TDOA = "cf_msgs/msg/Tdoa"


def may_hold_ranges(topic: str, msgtype: str) -> bool:
    """Rule out by name what is not worth deserialising: images, scans, poses, logs."""
    if msgtype.startswith("std_msgs/msg/Float"):
        return bool(_HINT.search(topic))
    return msgtype == "sensor_msgs/msg/Range" or not (
        _STANDARD.match(msgtype) or msgtype.startswith("cf_msgs/"))


def guess_tdoa_fields(message: Any) -> dict[str, str]:
    """For `CF_TDOA`, whose `idA` and `idB` each port to ROS 2 has spelt in its own way."""
    paths = [path for path, _ in leaves(message)]
    return {f"tdoa.{role}_field": path
            for role, name in (("distance", "data"), ("anchor", "idb"), ("other", "ida"))
            for path in _named(paths, (name,))}


def guess_fields(topic: str, msgtype: str, messages: Sequence[Any]) -> dict[str, Any] | None:
    """The `range.*` parameters that decode these messages, or None if they hold no distance."""
    values: dict[str, set[Any]] = {}
    for message in messages:
        for path, value in leaves(message):
            values.setdefault(path, set()).add(value)
    numeric = [path for path, seen in values.items() if isinstance(next(iter(seen)), Real)]
    names = _DISTANCE + (_VAGUE_DISTANCE if _HINT.search(topic + msgtype) else ())
    # Drivers leave some fields at zero, and some topics too.
    distances = _named([path for path in numeric if any(values[path])], names)
    if not distances:
        return None
    distance = distances[0]
    beside = [path for path in values if ("[]" in path) == ("[]" in distance)
              and (path.endswith("[]") or path.partition("[]")[0] == distance.partition("[]")[0]
                   or "[]" not in path)]
    # The anchor's id varies from range to range, and the tag's does not.
    anchor = max(_named(beside, _ANCHOR), key=lambda path: len(values[path]), default=None)
    if anchor is None or (anchor.endswith("frame_id") and len(values[anchor]) == 1):
        anchor = (_ids_beside(distance, messages) or "index") if "[]" in distance else "topic"
    guess: dict[str, Any] = {"range.distance_field": distance, "range.anchor_field": anchor}
    if flags := _named(beside, _VALID):
        guess["range.valid_field"] = flags[0]
    if msgtype.startswith("px4_msgs/"):
        guess.update({"range.stamp": "timestamp", "range.stamp_scale": 1e-6})
    return guess


def _ids_beside(distances: str, messages: Sequence[Any]) -> str | None:
    """The list that has a different id for each of the `distances`, in most messages."""
    paths = dict.fromkeys(path for message in messages for path, _ in leaves(message))
    for path in filter(_ID_LIST.fullmatch, paths):
        lists = [(getter(path)(message), getter(distances)(message)) for message in messages]
        if sum(len(set(ids)) == len(ids) == len(ranges) for ids, ranges in lists) > len(lists) / 2:
            return path
    return None


def _named(paths: list[str], names: tuple[str, ...]) -> list[str]:
    """The paths that end in one of `names`, in the order of the names."""
    return [path for name in names for path in paths if path.count("[]") <= 1
            and re.sub(r"[_\[\]]", "", path.rpartition(".")[2]).lower() == name]
