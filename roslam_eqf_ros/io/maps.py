"""Map files: `landmarks.csv` as it is saved, or a survey with only `anchor,x,y,z`."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from ..types import Landmark, LandmarkState
from .csv.tables import Table, format_text, parse_text
from .files import PathLike, write_atomically

MAP_FILE = "landmarks.csv"
VERSION = 1
_REQUIRED = ("anchor", "x", "y", "z")
_COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
_OPTIONAL = (*_COVARIANCE, "state", "offset", "offset_sigma", "version")
_UPPER = np.triu_indices(3)


def read_map(path: PathLike) -> list[Landmark]:
    """Read a map file, or the `landmarks.csv` in a folder."""
    path = Path(path).expanduser()
    table = Table(path / MAP_FILE if path.is_dir() else path, _REQUIRED, _OPTIONAL)
    seen: set[str] = set()

    def parse(cells: Sequence[str]) -> Landmark:
        landmark = _landmark(dict(zip(table.columns, map(str.strip, cells), strict=True)))
        if landmark.anchor in seen:
            raise ValueError(f"anchor {landmark.anchor!r} is listed twice")
        seen.add(landmark.anchor)
        return landmark

    return list(table.rows(parse))


def map_file(path: PathLike) -> Path:
    """Where a map is saved: a file, or `landmarks.csv` in a folder (any name without `.csv`)."""
    path = Path(path).expanduser()
    is_file = path.is_file() or (path.suffix.lower() == ".csv" and not path.is_dir())
    return path if is_file else path / MAP_FILE


def save_map(path: PathLike, landmarks: Sequence[Landmark], converged: bool) -> str | None:
    """Write the map, unless it has not converged and would replace a better one: then say so."""
    saved = read_map(map_file(path)) if not converged and map_file(path).exists() else []
    lost = sorted({mark.anchor for mark in saved if mark.state == "settled"}
                  - {mark.anchor for mark in landmarks if mark.state == "settled"})
    if lost:
        return (f"map not saved: {path} has settled anchors that this map does not have yet "
                f"({', '.join(lost)})")
    write_map(path, landmarks)
    return None


def write_map(path: PathLike, landmarks: Iterable[Landmark]) -> None:
    """Replace the map at `map_file(path)`."""
    with write_atomically(map_file(path)) as file:
        file.write(",".join(_REQUIRED + _OPTIONAL) + "\n")
        for landmark in landmarks:
            covariance, sigma = landmark.covariance, landmark.offset_sigma
            cells = [
                format_text(landmark.anchor),
                *(f"{value:.6f}" for value in landmark.position),
                *([""] * 6 if covariance is None else (f"{v:.9g}" for v in covariance[_UPPER])),
                landmark.state,
                f"{landmark.offset:.6f}",
                "" if sigma is None else f"{sigma:.6g}",
                str(VERSION),
            ]
            file.write(",".join(cells) + "\n")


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
    if not (anchor := parse_text(row["anchor"])):
        raise ValueError("the anchor id is missing")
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
    return Landmark(anchor, np.array([number(axis) for axis in "xyz"]), covariance, state,
                    number("offset") if row.get("offset") else 0.0, sigma)
