"""Map files: `landmarks.csv` as it is saved, a survey of ids and positions, or a kit's list."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..geometry import earth
from ..parameters import Config
from ..types import MAX_ANCHORS, Array, Landmark, LandmarkState, Vector
from .csv.sources import parse_id
from .csv.tables import MissingColumns, Table, format_text
from .files import InputError, PathLike, write_atomically
from .kits import read_list

MAP_FILE = "landmarks.csv"
VERSION = 2
_AXES, _GEODETIC = ("x", "y", "z"), ("lat", "lon", "alt")
_COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
_ORIGIN = ("origin_lat", "origin_lon", "origin_alt")
_OPTIONAL = (*_COVARIANCE, "state", "offset", "offset_sigma", "version", *_ORIGIN, "joint",
             "saved_sigmas")
_NORTH = "magnetic_north"  # a plain "north" is a survey's heading for y
_UPPER = np.triu_indices(3)
_TOTALS = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?|average:?|mean:?", re.IGNORECASE)
_DEGREES_EXTENT = 0.05  # as metres too small for any site, and as degrees 5 km
_ROUNDING = 0.01  # of a standard deviation, as a spreadsheet may leave it
_TYPED_DIGITS = 4  # at most, in a variance that a person has typed; a saved one has nine


def read_map(path: PathLike, most: float = math.inf) -> list[Landmark]:
    """Read a map file, or the `landmarks.csv` in a folder, with at `most` so many anchors."""
    path = Path(path).expanduser()
    path = path / MAP_FILE if path.is_dir() else path
    try:
        table = _open(path)
    except MissingColumns:
        if (listed := read_list(path)) is None:
            raise
        if len(listed) > most:
            raise InputError(f"{path}: {_too_many(most)}") from None
        return listed
    return _read_table(table, most)


def _too_many(most: float) -> str:
    return f"the map has more than {most} anchors, which is the limit"


def _read_table(table: Table, most: float) -> list[Landmark]:
    seen: set[str] = set()
    common: dict[str, Any] = {}

    def parse(cells: Sequence[str]) -> Landmark:
        if len(seen) >= most:
            raise ValueError(_too_many(most))
        row = dict(zip(table.columns, map(str.strip, cells), strict=True))
        landmark = _landmark(row)
        if landmark.anchor in seen:
            raise ValueError(f"anchor {landmark.anchor!r} is listed twice")
        shape = None if landmark.joint is None else landmark.joint.shape
        alike = {"origin": landmark.origin, "joint": shape, _NORTH: landmark.north}
        for name, value in alike.items():
            if value is not None and common.setdefault(name, value) != value:
                raise ValueError(f"its {name} does not go with that of the rows above; are these "
                                 "the rows of two maps?")
        if landmark.joint is not None and _accuracy_was_edited(landmark, row.get("saved_sigmas")):
            landmark = replace(landmark, joint=None)
        seen.add(landmark.anchor)
        return landmark

    landmarks = [replace(mark, north=common.get(_NORTH)) for mark in list(table.rows(parse))]
    if "lat" in table.columns and landmarks:
        origin: Any = tuple(landmarks[0].position.tolist())
        return [replace(mark, position=earth.to_local(origin, mark.position), origin=origin)
                for mark in landmarks]
    return [replace(mark, origin=common.get("origin")) for mark in landmarks]


def read_known_map(config: Config) -> list[Landmark]:
    """The map at `map.load_from`, if any. One that no radio could range to is refused."""
    if not (path := config["map.load_from"]):
        return []
    if not (landmarks := read_map(path, MAX_ANCHORS)):
        raise InputError(f"the map {path} holds no anchors; to start without a map, leave "
                         "map.load_from empty")
    survey = [mark for mark in landmarks if mark.covariance is None and mark.mapped]
    if len(survey) > 2 and (problem := _implausible(survey, config["range.max"])):
        raise InputError(f"{path}: {problem}")
    return landmarks


def map_file(path: PathLike) -> Path:
    """Where a map is saved: a file, or `landmarks.csv` in a folder (any name without `.csv`)."""
    path = Path(path).expanduser()
    is_file = path.is_file() or (path.suffix.lower() == ".csv" and not path.is_dir())
    return path if is_file else path / MAP_FILE


def write_map(path: PathLike, landmarks: Iterable[Landmark]) -> None:
    """Replace whatever is at `map_file(path)`. A user's map is saved by `map_saving.save_map`."""
    with write_atomically(map_file(path)) as file:
        file.write(format_map(list(landmarks)))


def origin_of(landmarks: Sequence[Landmark]) -> Vector | None:
    return next((mark.origin for mark in landmarks if mark.origin is not None), None)


def format_map(landmarks: Sequence[Landmark]) -> str:
    origin = origin_of(landmarks)
    place = [""] * 3 if origin is None else [repr(float(value)) for value in origin]
    # Only where it is known, so that any other map is saved as earlier releases saved it.
    north = [f"{math.degrees(mark.north):.4f}" for mark in landmarks if mark.north is not None][:1]
    rows: list[Sequence[str]] = [("anchor", *_AXES, *_OPTIONAL, *[_NORTH] * len(north))]
    for mark in landmarks:
        covariance, sigma = mark.covariance, mark.offset_sigma
        rows.append((
            format_text(mark.anchor),
            *(f"{value:.6f}" for value in mark.position),
            *([""] * 6 if covariance is None else (f"{v:.9g}" for v in covariance[_UPPER])),
            "settled" if mark.mapped else mark.state,
            f"{mark.offset:.6f}",
            "" if sigma is None else f"{sigma:.6g}",
            str(VERSION),
            *place,
            *(["", ""] if mark.joint is None else map(_spaced, (mark.joint, _sigmas(mark)))),
            *north,
        ))
    return "".join(",".join(row) + "\n" for row in rows)


def _spaced(values: Array) -> str:
    return " ".join(f"{value:.6g}" for value in values.ravel().tolist())


def _sigmas(mark: Landmark) -> Array:
    """Of x, y, z and the offset; NaN where none is given. Rounded, to be the same once re-read."""
    variances = [math.nan] * 3 if mark.covariance is None else mark.covariance.diagonal().clip(0)
    offset = math.nan if mark.offset_sigma is None else float(f"{mark.offset_sigma:.6g}")
    return np.array([*(math.sqrt(float(f"{value:.9g}")) for value in variances), offset])


def _accuracy_was_edited(mark: Landmark, saved_sigmas: str | None) -> bool:
    """Whether `cov_*` or `offset_sigma` has changed since `joint`, which would overrule them, was
    saved. Without `saved_sigmas`, the sign of that is a typed variance well above the joint's."""
    if saved_sigmas:
        saved = np.array(saved_sigmas.split(), float)
        return saved.shape != (4,) or not np.allclose(_sigmas(mark), saved, _ROUNDING,
                                                      equal_nan=True)
    if mark.covariance is None or mark.joint is None:
        return False
    # Width alone is no sign: the covariance includes the frame's error, and the joint does not.
    pairs = zip(mark.covariance.diagonal(), (mark.joint[:3] ** 2).sum(axis=1), strict=True)
    return any(stated > 4 * joint and stated == float(f"{stated:.{_TYPED_DIGITS}g}")
               for stated, joint in pairs)


def _open(path: Path) -> Table:
    try:
        return Table(path, ("anchor", *_AXES), (*_OPTIONAL, _NORTH))
    except MissingColumns as error:
        try:
            return Table(path, ("anchor", *_GEODETIC), (*_OPTIONAL, _NORTH))
        except MissingColumns:
            raise MissingColumns(f"{error} or anchor,{','.join(_GEODETIC)}") from None


def _implausible(survey: Sequence[Landmark], reach: float) -> str | None:
    points = np.array([mark.position for mark in survey])
    *others, last = survey
    if (last.anchor.isalpha() and not any(mark.anchor.isalpha() for mark in others)
            and len(others) > 3 and np.allclose(points[:-1].sum(axis=0), last.position, atol=0.05)):
        return f"the last row, {last.anchor!r}, is the sum of the others; remove that row of totals"
    extent = np.ptp(points[:, :2], axis=0).max()
    if 0 < extent < _DEGREES_EXTENT and np.abs(points[:, :2]).max() <= 180:
        return (f"all anchors lie within {extent * 1000:.2g} mm horizontally, so x and y are "
                "probably degrees; head the columns lat, lon and alt")
    spacing = np.median([np.partition(np.linalg.norm(points - point, axis=1), 1)[1]
                         for point in points[::1 + len(points) // 50]])
    if spacing > 2 * reach:
        return (f"neighbouring anchors are {spacing / 1000:.1f} km apart, which ranges of up to "
                f"{reach:g} m (range.max) cannot span, so the map is probably in mm or cm; give "
                "it in metres, or head the columns as in x [mm]")
    return None


def _joint(cell: str) -> Array:
    try:
        joint = np.array(cell.split(), float).reshape(4, -1)
        if joint.shape[1] >= 4 and np.isfinite(joint).all():
            return joint
    except ValueError:
        pass
    raise ValueError("joint is not four rows of four or more finite numbers")


def _landmark(row: dict[str, str]) -> Landmark:
    def number(name: str) -> float:
        if not row.get(name):
            raise ValueError(f"{name} is missing")
        if not math.isfinite(value := float(row[name])):
            raise ValueError(f"{name} is {row[name]}, which is not finite")
        return value

    if row.get("version") and number("version") > VERSION:
        raise ValueError(f"this is a version {row['version']} map, and this release reads up to "
                         f"version {VERSION}; update roslam_eqf_ros")
    if not row.get("version") and _TOTALS.fullmatch(row["anchor"]):
        raise ValueError(f"{row['anchor']!r} is a row of totals, not an anchor; remove it")
    if not row["anchor"]:
        raise ValueError("the anchor id is missing; if this is a row of totals, remove it")
    state: Any = row.get("state", "").lower() or "settled"
    if state not in get_args(LandmarkState):
        raise ValueError(f"state is {state!r}, not one of {', '.join(get_args(LandmarkState))}")
    covariance = None
    if any(row.get(name) for name in _COVARIANCE):
        covariance = np.zeros((3, 3))
        covariance[_UPPER] = covariance.T[_UPPER] = [number(name) for name in _COVARIANCE]
        spectrum = np.linalg.eigvalsh(covariance)
        if spectrum[0] < -1e-3 * spectrum[2]:  # allows for a spreadsheet's rounding
            raise ValueError("the covariance is not positive semidefinite")
    sigma = number("offset_sigma") if row.get("offset_sigma") else None
    if sigma is not None and sigma < 0:
        raise ValueError("offset_sigma is negative")
    position = np.array([number(axis) for axis in (_GEODETIC if "lat" in row else _AXES)])
    origin: Any = tuple(map(number, _ORIGIN)) if any(map(row.get, _ORIGIN)) else None
    place = position if "lat" in row else origin
    if place is not None and (abs(place[0]) > 90 or abs(place[1]) > 360):
        raise ValueError(f"{place[0]:g}, {place[1]:g} is no latitude and longitude in degrees")
    return Landmark(parse_id(row["anchor"]), position, covariance, state,
                    number("offset") if row.get("offset") else 0.0, sigma,
                    joint=_joint(row["joint"]) if row.get("joint") else None, origin=origin,
                    north=math.radians(number(_NORTH)) if row.get(_NORTH) else None)
