"""What the report's figures share. A figure is the plain `data` and `layout` of Plotly's schema."""

import html
from typing import Any, NamedTuple

import numpy as np

from ...types import Array
from ..evaluate import Score
from .history import Saved

Figure = dict[str, Any]

BLUE, AMBER, GREEN, RED = "#1f6fb4", "#e69500", "#1a8a5a", "#d1392b"
INK, GREY, GRID = "#22272e", "#8a929b", "#dfe3e7"
PALETTE = (BLUE, AMBER, GREEN, RED, "#8456b8", "#8c5a44", "#d964ac", "#17a8ba", "#9a9a1a", GREY)
BASE_LAYOUT = {"font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
               "colorway": PALETTE, "hovermode": "closest"}


class Comparison(NamedTuple):
    """The truth that a result was scored against, in the truth's frame."""

    score: Score
    path: Array  # rows of t, x, y, z
    anchors: dict[str, Array]


def label(text: str) -> str:
    """Plotly reads tags in its labels, links among them. This keeps them as text."""
    return html.escape(text, quote=False)


def thin(rows: Array, limit: int) -> Array:
    return rows[::len(rows) // limit + 1]


def table(rows: Any, columns: int) -> Array:
    """Rows as a matrix, which keeps its columns when there are none."""
    return np.asarray(rows, dtype=float).reshape(-1, columns)


def is_settled(history: Saved, times: Array) -> np.ndarray:
    """Whether the estimator called itself converged, at its latest snapshot before each time."""
    snapshots = history["snapshots"]
    converged = np.array([False] + [shot["state"] == "converged" for shot in snapshots])
    return converged[np.searchsorted([shot["t"] for shot in snapshots], times, "right")]
