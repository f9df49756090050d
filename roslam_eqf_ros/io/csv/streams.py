"""The columns from which the optional sensors are read: our own, or those of an exported message.

An exported message goes through the reader that the node uses, and so gives what it would live.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from typing import Any, NamedTuple

from ...factors.stream import Stream, Values
from ...types import Reading
from ..files import InputError
from .headings import Hints
from .sources import Rows, parse_id
from .tables import MissingColumns, Table

_Row = Mapping[str, float]
_COVARIANCE = tuple(f"position_covariance_{place}" for place in range(9))
_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
_POSE_COVARIANCE = tuple(f"pose_covariance_{place}" for place in (0, 7, 35))  # x, y and yaw
_STRONGEST_FIELD = 0.002  # T, where a magnetometer saturates
_VARIANCE = re.compile(r"variance|(?<![a-z])(cov|var)(?![a-z])", re.IGNORECASE)


def _fix(row: _Row) -> Any:
    return SimpleNamespace(
        latitude=row["lat"], longitude=row["lon"], altitude=row["alt"],
        status=SimpleNamespace(status=row.get("status_status", 0)),
        position_covariance=[row.get(name, 0.0) for name in _COVARIANCE],
        position_covariance_type=row.get("position_covariance_type", 1))


def _pose(row: _Row) -> Any:
    position = SimpleNamespace(**{axis: row[axis] for axis in "xyz"})
    orientation = SimpleNamespace(**{axis: row[f"q{axis}"] for axis in "xyzw"})
    return SimpleNamespace(pose=SimpleNamespace(
        pose=SimpleNamespace(position=position, orientation=orientation),
        covariance=[row.get(f"pose_covariance_{place}", 0.0) for place in range(36)]))


class _Layout(NamedTuple):
    columns: tuple[str, ...] = ()  # the stream's own, if empty
    optional: tuple[str, ...] = ()
    msgtype: str = ""  # whose reader takes the `message` of a row; none if a row holds the values
    message: Callable[[_Row], Any] = lambda row: SimpleNamespace(**row)


_OWN = _Layout()
_LAYOUTS = {  # the first whose columns are there is taken
    "gnss": (_OWN, _Layout(("lat", "lon", "alt"),
                           (*_COVARIANCE[::4], "position_covariance_type", "status_status"),
                           "sensor_msgs/msg/NavSatFix", _fix)),
    "height": (_OWN, _Layout(("fluid_pressure",), (), "sensor_msgs/msg/FluidPressure"),
               _Layout(("point_z",)), _Layout(("data",))),
    "rangefinder": (_Layout(("range", "min_range", "max_range"), (), "sensor_msgs/msg/Range"),
                    _OWN),
    "anchor_ranges": (_OWN, _Layout(("translation_x",))),
    "tdoa": (_OWN, _Layout(("translation_x",)), _Layout(("data",))),
    "pose": (_OWN, _Layout((*_POSE, *_POSE_COVARIANCE), (),
                           "geometry_msgs/msg/PoseWithCovarianceStamped", _pose),
             _Layout(_POSE, ("sigma", "sigma_yaw"))),
}


def open_stream(path: Path, hints: Hints, stream: Stream) -> Rows:
    layout, table = _find_layout(path, hints, stream)
    first = 1 + len(stream.ids)
    names = table.columns[first:]
    variances = [name for name in names
                 if name.startswith("sigma") and _VARIANCE.search(table.labels[name])]
    table.assumed += [f"{table.labels[name]} is a variance" for name in variances]
    if stream.name == "gnss" and layout is not _OWN:
        table.assumed.append(
            "position_covariance holds variances" if set(_COVARIANCE[::4]) <= set(names) else
            "the fixes have the default accuracy, as sigma_h and sigma_v are not both there")
    if unstated := [name for name in layout.optional if not layout.msgtype and name not in names]:
        table.assumed.append(f"the default stands in for {' and '.join(unstated)}")
    if stream.name == "magnetometer":
        _refuse_unless_tesla(table)
    wanted = (*(layout.columns or stream.columns), *layout.optional)

    def values(cells: Sequence[str]) -> Values:
        row = dict(zip(names, map(float, cells), strict=True))
        if layout.msgtype:
            return stream.readers[layout.msgtype](layout.message(row))
        return tuple(max(row[name], 0) ** 0.5 if name in variances else row.get(name, 0.0)
                     for name in wanted)

    return Rows(table, lambda stamp, cells: Reading(stream.name, stamp, values(cells[first:]),
                                                    tuple(map(parse_id, cells[1:first]))))


def _refuse_unless_tesla(table: Table) -> None:
    """A field of 500 could be in milligauss, or in microtesla beside a motor: none is guessed."""
    rows = table.rows(lambda cells: math.hypot(*map(float, cells[1:])), lambda _: None)
    if (strength := median(list(islice(rows, 50)) or [0])) > _STRONGEST_FIELD:
        raise InputError(
            f"{table.path}: {strength:.3g} is no field in tesla, as the earth's is about 0.00005. "
            "Give the unit in the headings, as in mx [uT] or mx [gauss], or in "
            "csv.units:=[mx=uT,my=uT,mz=uT]")


def _find_layout(path: Path, hints: Hints, stream: Stream) -> tuple[_Layout, Table]:
    errors = {}
    for layout in _LAYOUTS.get(stream.name, (_OWN,)):
        columns = ("t", *stream.ids, *(layout.columns or stream.columns))
        try:
            return layout, Table(path, columns, layout.optional, hints)
        except MissingColumns as error:
            errors[layout] = error
    raise errors[_OWN]
