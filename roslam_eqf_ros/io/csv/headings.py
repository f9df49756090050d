"""What a column's heading says: which quantity it holds, and in what unit."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

# How many of each unit make the SI one.
TIME = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
LENGTH = {"m": 1.0, "dm": 10.0, "cm": 100.0, "mm": 1000.0, "ft": 1 / 0.3048}
_TURN_RATE = {"rad/s": 1.0, "deg/s": 180 / math.pi}
_FORCE = {"m/s2": 1.0, "g": 1 / 9.80665, "mg": 1000 / 9.80665}
_PRESSURE = {"pa": 1.0, "hpa": 0.01}
_ANGLE = {"deg": 1.0, "rad": math.pi / 180}
_YAW = {"rad": 1.0, "deg": 180 / math.pi}
_FIELD = {"t": 1.0, "mt": 1e3, "ut": 1e6, "nt": 1e9, "g": 1e4, "mg": 1e7}  # tesla and gauss
UNITS: dict[str, dict[str, float]] = {
    "t": TIME, "lat": _ANGLE, "lon": _ANGLE, "fluid_pressure": _PRESSURE,
    "sigma": LENGTH, "sigma_yaw": _YAW, **dict.fromkeys(("mx", "my", "mz"), _FIELD),
    **dict.fromkeys(("wx", "wy", "wz"), _TURN_RATE), **dict.fromkeys(("ax", "ay", "az"), _FORCE),
    **dict.fromkeys(("range", "x", "y", "z", "height", "alt", "sigma_h", "sigma_v", "offset",
                     "offset_sigma", "min_range", "max_range", "point_z", "translation_x",
                     "difference"),
                    LENGTH)}
_SPELLINGS = {
    "sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "millis": "ms", "milliseconds": "ms",
    "μs": "us", "usec": "us", "micros": "us", "microseconds": "us", "nsec": "ns",
    "nanosec": "ns", "nsecs": "ns",
    "nanoseconds": "ns", "meters": "m", "metres": "m", "feet": "ft", "°": "deg", "degrees": "deg",
    "rads-1": "rad/s", "rad/sec": "rad/s", "rps": "rad/s", "°/s": "deg/s", "dps": "deg/s",
    "degs-1": "deg/s", "deg/sec": "deg/s", "ms-2": "m/s2", "m/s/s": "m/s2", "mps2": "m/s2",
    "tesla": "t", "μt": "ut", "microtesla": "ut", "gauss": "g", "mgauss": "mg", "milligauss": "mg",
    "utc": "", "unix": "", "iso8601": ""}
# That may end a heading with no brackets. There, a `t` is more likely a time, as in `gps_t`.
_KNOWN_UNITS = {unit for units in UNITS.values() for unit in units} - {"t"}

# Other names of each column, best first. They may end a path, and `_` is any separator or none.
_ALIASES = {
    "t": ("header_stamp", "time|time_stamp|stamp|date_time|unix_time|seconds|millis|micros"),
    "anchor": ("(anchor|beacon|responder)(_id|_name)?", "id|address", "name|label",
               "(destination|dest|to|remote)_ids?|(anchor_)?ids", "frame_id", "id_b"),
    "other": ("other_(anchor|id)", "child_frame_id", "id_a"),
    "difference": ("tdoa(_meas)?|distance_diff",),
    "tag": ("tag_id",),
    "range": ("range|distance|dist", "ranges|distances|dis"),
    "height": ("height|altitude|alt",),
    "sigma_h": ("var(iance)?_h",),
    "sigma_v": ("var(iance)?_v",),
    "sigma": ("var(iance)?",),
    "sigma_yaw": ("var(iance)?_yaw|yaw_(sigma|var(iance)?)",),
    "lat": ("lat|latitude",),
    "lon": ("lon|lng|long|longitude",),
    "alt": ("alt|altitude|height|elevation|h|z",),
    **{f"w{axis}": (f"(imu_)?(angular_velocity|ang_vel|gyro(scope)?|gyr|omega|w_rs_s|w|g)_{axis}",)
       for axis in "xyz"},
    **{f"a{axis}": (f"(imu_)?((linear_)?acceleration|accel(erometer)?|acc|a_rs_s|a)_{axis}",)
       for axis in "xyz"},
    **{axis: (f"(position|translation|pos|p_rs_r|p)_{axis}|{compass}",)
       for axis, compass in zip("xyz", ("east(ing)?", "north(ing)?", "up|height"), strict=True)},
    **{f"m{axis}": (f"(imu_)?(magnetic_field|magnetometer|magn?|field|m|b)_{axis}", axis)
       for axis in "xyz"},
    **{f"q{axis}": (f"(orientation|rotation|quat|q_rs|q)_{axis}",) for axis in "xyzw"},
    # Fields of messages, which an export heads with their whole path.
    **{name: (name,) for name in ("status_status", "position_covariance_type", "fluid_pressure",
                                  "point_z", "data", "min_range", "max_range", "translation_x")},
    **{f"position_covariance_{k}": (rf"position_covariance_\[?{k}\]?",) for k in range(9)},
    **{f"pose_covariance_{k}": (rf"pose_covariance_\[?{k}\]?",) for k in (0, 7, 35)},
}
# Headings of a table with a column for each anchor, best first. The group is the anchor's id.
_PER_ANCHOR = (
    r"(?i)(?:.*[./])?(?:ranges?|distances?|dist|dis_arr)[ _./\[]?(\w*\d\w*|[a-f]{4}|[a-r])\]?",
    r"(?i)[dr]_(\w*\d\w*|[a-f]{4}|[a-h])", r"(?i)((?:0x)?[0-9a-f]{4,16})", r"(?i)([dr]\d+)",
    r"(\d+|[A-H])")
_NUMBERED_ANCHOR = r"(?i)((?:anchor[ _]?|an?)\d{1,2})"
_INDEX = r"[_ ./\[]?(\d+)\]?(?=\D*$)"  # the last number in a heading
_NUMBERED_ID = r"(?i)((?:anchor_?)?id_?\d+)"


class Heading(NamedTuple):
    text: str  # as in the file
    label: str  # less the unit
    unit: str


class Hints(NamedTuple):
    """What the user has said about one file, by column."""

    columns: Mapping[str, str] = {}
    units: Mapping[str, str] = {}
    range_scale: float = 1.0


@lru_cache(maxsize=1024)
def parse_heading(text: str) -> Heading:
    label = text.strip("#%\ufeff \u00a0")
    if match := re.fullmatch(r"(.+?)\s*[(\[]([^\d()\[\]][^()\[\]]*|)[)\]]", label):
        return Heading(text, match[1], spell_unit(match[2]))
    match = re.fullmatch(r"(.+?)(?:[ _/]+|(?<=[a-z])(?=[A-Z]))([^\W_]+)", label)
    if match and (unit := spell_unit(match[2])) in _KNOWN_UNITS:
        return Heading(text, match[1], unit)
    return Heading(text, label, spell_unit(label) if label.lower() in ("millis", "micros") else "")


def spell_unit(text: str) -> str:
    unit = re.sub(r"[\s^*]", "", text.casefold().replace("²", "2"))
    return _SPELLINGS.get(unit, unit)


def find_column(name: str, headings: Sequence[Heading], hints: Hints) -> list[int]:
    """The places that may hold that column; more than one is ambiguous."""
    if given := hints.columns.get(name, "").casefold():
        return [place for place, heading in enumerate(headings)
                if given in (heading.text.casefold(), heading.label.casefold())]
    aliases = ("(.*[./])?_*(" + alias.replace("_", "[_ ./-]?") + ")"
               for alias in _ALIASES.get(name, ()))
    for pattern in (name, *aliases):
        if places := [place for place, heading in enumerate(headings)
                      if re.fullmatch(pattern, heading.label, re.IGNORECASE)]:
            return places
    return []


def paired_columns(headings: Sequence[Heading], hints: Hints) -> list[tuple[str, str]]:
    """The headings of id and range, in a table that numbers them as in `id0,range0,id1,range1`."""
    groups: dict[str, list[Heading]] = {}
    for heading in headings:
        if index := re.search(_INDEX, heading.label):
            label = re.sub(_INDEX, "", heading.label)
            groups.setdefault(index[1], []).append(heading._replace(label=label))
    pairs = []
    for group in groups.values():
        anchors, ranges = (find_column(name, group, hints) for name in ("anchor", "range"))
        if len(anchors) == len(ranges) == 1:
            pairs.append((group[anchors[0]].text, group[ranges[0]].text))
    return pairs


def anchor_columns(headings: Sequence[Heading]) -> dict[str, str]:
    """By anchor id, the headings of a table that has a column of ranges for each anchor."""
    def matching(pattern: str) -> list[tuple[str, str]]:
        return [(match[1], heading.text) for heading in headings
                if (match := re.fullmatch(pattern, heading.label))]

    found = next((pairs for pairs in map(matching, _PER_ANCHOR) if len(pairs) > 1), [])
    numbered = matching(_NUMBERED_ANCHOR)
    if (found and numbered) or matching(_NUMBERED_ID):
        return {}  # pairs of id and range, in which a column is not always the same anchor
    found = found or numbered
    return dict(found) if len(dict(found)) == len(found) > 1 else {}
