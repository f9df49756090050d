"""Scores a result folder against the truth."""

from pathlib import Path
from typing import Any

import numpy as np

from ..ids import match_ids
from ..io.csv.truth import Truth, read_truth
from ..io.files import InputError
from ..io.maps import MAP_FILE, read_map
from ..io.results import SUMMARY_FILE, TRAJECTORY_FILE
from ..types import Array
from .evaluate import score
from .report.history import read_json
from .report.plotting import Comparison
from .time_shift import find_time_shift


def _rows(path: Truth) -> Array:
    return np.column_stack([path.stamps / 1e9, path.positions])


def _read_path(folder: Path) -> Array:
    if not (folder / TRAJECTORY_FILE).is_file():
        raise InputError(f"{folder} is not a result folder: it holds no {TRAJECTORY_FILE}")
    return _rows(read_truth(folder / TRAJECTORY_FILE))


def _read_landmarks(folder: Path) -> dict[str, Array]:
    marks = read_map(folder / MAP_FILE) if (folder / MAP_FILE).exists() else []
    return {mark.anchor: mark.position for mark in marks}


def compare(folder: Path, truth: Truth, time_shift: float = 0.0) -> Comparison:
    """Score the path in `folder`, and its map if both it and the truth have one.

    `time_shift` is added to the truth's times. The comparison holds the truth on the result's
    clock and under the result's ids.
    """
    path, landmarks, true_path = _read_path(folder), _read_landmarks(folder), _rows(truth)
    ids = match_ids(landmarks, truth.anchors)
    anchors = {ids.get(name, name): place for name, place in truth.anchors.items()}
    true_path[:, 0] += time_shift
    try:
        result = score(path, true_path, landmarks, anchors)
    except ValueError as error:
        raise InputError(f"cannot score {folder}: {error}") from None
    return Comparison(result, true_path, anchors)


def best_time_shift(folder: Path, truth: Truth) -> float:
    """The seconds which, added to the truth's times, best lay it on the path in `folder`."""
    path = _read_path(folder)
    try:
        return find_time_shift(path, _rows(truth))
    except ValueError as error:
        raise InputError(f"cannot find the time shift of {folder}: {error}") from None


def shares_no_time(folder: Path, truth: Truth) -> bool:
    times = _read_path(folder)[:, 0]
    return bool(times[-1] < truth.stamps[0] / 1e9 or times[0] > truth.stamps[-1] / 1e9)


def figures(folder: Path, comparison: Comparison) -> dict[str, Any]:
    """What `evaluate --json` prints. Whatever the folder or the truth cannot tell is None."""
    summary = read_json(folder / SUMMARY_FILE) if (folder / SUMMARY_FILE).exists() else {}
    result = comparison.score
    lengths = {name: getattr(result, name) for name in ("whole", "last40", "map", "map_std")}
    return {
        "result": str(folder),
        **{name: None if np.isnan(value) else round(value, 4) for name, value in lengths.items()},
        "converged": summary.get("converged"),
        "converged_at": summary.get("converged_at"),
        "unmapped": [name for name in comparison.anchors if name not in result.anchor_errors],
        "unsurveyed": [name for name in _read_landmarks(folder)
                       if comparison.anchors and name not in comparison.anchors],
    }
