"""Scores a result folder against the truth."""

from pathlib import Path
from typing import Any

import numpy as np

from ..io.csv.truth import Truth, read_truth
from ..io.files import InputError
from ..io.maps import MAP_FILE, read_map
from ..io.results import SUMMARY_FILE, TRAJECTORY_FILE
from ..types import Array
from .evaluate import score
from .report.history import read_json
from .report.plotting import Comparison


def _rows(path: Truth) -> Array:
    return np.column_stack([path.stamps / 1e9, path.positions])


def compare(folder: Path, truth: Truth) -> Comparison:
    """Score the path in `folder`, and its map if both it and the truth have one."""
    if not (folder / TRAJECTORY_FILE).is_file():
        raise InputError(f"{folder} is not a result folder: it holds no {TRAJECTORY_FILE}")
    path = _rows(read_truth(folder / TRAJECTORY_FILE))
    marks = read_map(folder / MAP_FILE) if (folder / MAP_FILE).exists() else []
    try:
        result = score(path, _rows(truth), {mark.anchor: mark.position for mark in marks},
                       truth.anchors)
    except ValueError as error:
        raise InputError(f"cannot score {folder}: {error}") from None
    return Comparison(result, _rows(truth), truth.anchors)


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
    }
