"""What the report shows of a run, gathered in memory that does not grow with its length."""

import heapq
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...io.files import InputError, PathLike, write_atomically
from ...types import Landmark, Odometry, Residual, Status

HISTORY_FILE = "history.json"
VERSION = 1
POLL_PERIOD = 500_000_000  # ns; asking the estimator for its map is dear
MAX_ANCHORS = 256  # beyond that, the ids heard least are forgotten
MAX_GAPS = 40  # per stream; the longest are kept
MIN_GAP = 0.06  # s

Saved = dict[str, Any]  # the content of `HISTORY_FILE`


class Source(Protocol):
    """The part of the estimator that a history reads."""

    @property
    def resets(self) -> int: ...

    def landmarks(self) -> list[Landmark]: ...

    def status(self) -> Status: ...


class _Thinned:
    """Every k-th of the rows offered, where k doubles whenever `limit` is reached."""

    def __init__(self, limit: int) -> None:
        self.rows: list[Any] = []
        self._limit, self._stride, self._offered = limit, 1, -1

    def wants_next(self) -> bool:
        self._offered += 1
        if len(self.rows) >= self._limit:
            del self.rows[1::2]
            self._stride *= 2
        return self._offered % self._stride == 0


class _Presence:
    """When a stream began and ended, and its longest silences."""

    def __init__(self, t: float) -> None:
        self.first, self.last, self.count = t, t, 1
        self.gaps: list[tuple[float, float]] = []  # a heap of length and start

    def add(self, t: float) -> None:
        if t - self.last > MIN_GAP:
            keep = heapq.heappush if len(self.gaps) < MAX_GAPS else heapq.heappushpop
            keep(self.gaps, (t - self.last, self.last))
        self.last, self.count = max(t, self.last), self.count + 1


class _Anchor:
    def __init__(self, t: float) -> None:
        self.presence = _Presence(t)
        self.used, self.rejected = _Thinned(400), _Thinned(100)


class History:
    """Give it the estimator's odometry and residuals. Times are seconds from the first."""

    def __init__(self) -> None:
        self._estimator: Source | None = None
        self._clear(resets=0)

    def _clear(self, resets: int) -> None:
        self._resets = resets
        self._origin: int | None = None
        self._polled: int | None = None
        self._latest: Odometry | None = None
        self._odometry: _Presence | None = None
        self._anchors: dict[str, _Anchor] = {}
        self._path, self._snapshots, self._totals = _Thinned(4000), _Thinned(300), _Thinned(200)
        self._used, self._rejected, self._nis = 0, 0, 0.0

    def add_odometry(self, odometry: Odometry, estimator: Source) -> None:
        self._estimator = estimator
        if estimator.resets != self._resets:  # what came before is in another map frame
            self._clear(estimator.resets)
        self._latest, t = odometry, self._seconds(odometry.stamp)
        if self._odometry is None:
            self._odometry = _Presence(t)
        self._odometry.add(t)
        if self._path.wants_next():
            self._path.rows.append((t, *odometry.position))
        if self._polled is None or odometry.stamp - self._polled >= POLL_PERIOD:
            self._polled = odometry.stamp
            if self._snapshots.wants_next():
                self._snapshots.rows.append(self._snapshot(odometry, estimator))

    def add_residuals(self, residuals: Iterable[Residual]) -> None:
        t = None
        for stamp, name, innovation, variance, used in residuals:
            t = self._seconds(stamp)
            anchor = self._anchors.get(name) or self._new_anchor(name, t)
            anchor.presence.add(t)
            points = anchor.used if used else anchor.rejected
            if points.wants_next():
                points.rows.append((t, innovation))
            if used:
                self._used += 1
                self._nis += innovation**2 / variance
            else:
                self._rejected += 1
        # Running totals, unlike means, lose nothing by being thinned.
        if t is not None and self._totals.wants_next():
            self._totals.rows.append((t, self._used, self._rejected, self._nis))

    def save(self, folder: PathLike) -> None:
        """Write `history.json`, from which the report is drawn."""
        path, snapshots, shells = self._path.rows, self._snapshots.rows, {}
        if self._estimator is not None and self._latest is not None:
            path = [*path, (self._seconds(self._latest.stamp), *self._latest.position)]
            snapshots = [*snapshots, self._snapshot(self._latest, self._estimator)]
            shells = {mark.anchor: rounded([*mark.shell[0], mark.shell[1]])
                      for mark in self._estimator.landmarks() if mark.shell is not None}
        content = {
            "version": VERSION,
            "origin": self._origin or 0,
            "path": rounded(path),
            "snapshots": snapshots,
            "shells": shells,
            "totals": rounded(self._totals.rows),
            "odometry": self._odometry and _describe(self._odometry),
            "anchors": {name: {**_describe(anchor.presence), "used": rounded(anchor.used.rows),
                               "rejected": rounded(anchor.rejected.rows)}
                        for name, anchor in self._anchors.items()},
        }
        with write_atomically(Path(folder) / HISTORY_FILE) as file:
            file.write(json.dumps(content, separators=(",", ":")))

    def _seconds(self, stamp: int) -> float:
        if self._origin is None:
            self._origin = stamp
        return (stamp - self._origin) / 1e9

    def _new_anchor(self, name: str, t: float) -> _Anchor:
        if len(self._anchors) >= MAX_ANCHORS:
            del self._anchors[min(self._anchors, key=lambda n: self._anchors[n].presence.count)]
        return self._anchors.setdefault(name, _Anchor(t))

    def _snapshot(self, odometry: Odometry, estimator: Source) -> dict[str, Any]:
        status, marks = estimator.status(), estimator.landmarks()
        rows = [(*mark.position, 0 if mark.covariance is None else mark.covariance.trace() ** 0.5)
                for mark in marks]
        return {
            "t": round(self._seconds(odometry.stamp), 3),
            "state": status.state,
            "reseeds": status.reseeds,
            "position": rounded(odometry.position),
            "covariance": rounded(odometry.pose_covariance[:3, :3], 7),
            "gyro_bias": rounded(status.gyro_bias, 6),
            "accel_bias": rounded(status.accel_bias, 4),
            "landmarks": dict(zip((mark.anchor for mark in marks), rounded(rows), strict=True)),
        }


def _describe(presence: _Presence) -> dict[str, Any]:
    return {"span": rounded([presence.first, presence.last]), "count": presence.count,
            "gaps": rounded(sorted((start, length) for length, start in presence.gaps))}


def rounded(values: Any, decimals: int = 3) -> Any:
    """Nested lists of short numbers, which keep the JSON small."""
    return np.round(np.asarray(values, dtype=float), decimals).tolist()


def read_history(folder: PathLike) -> Saved:
    """Read what `History.save` wrote."""
    path = Path(folder) / HISTORY_FILE
    history = read_json(path)
    if history.get("version") != VERSION:
        raise InputError(f"{path} is from another release; run the recording again")
    return history


def read_json(path: Path) -> dict[str, Any]:
    """Read one of a result folder's JSON files."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is damaged: it does not hold a JSON object")
    return content
