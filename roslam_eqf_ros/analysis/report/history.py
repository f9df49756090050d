"""What the report shows of a run, gathered in memory that does not grow with its length."""

import heapq
import json
import re
import zlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...io.files import InputError, PathLike, write_atomically
from ...types import Landmark, Odometry, Residual, Status
from .bounded import Presence, Spans, Thinned

HISTORY_FILE = "history.json"
VERSION = 1
POLL_PERIOD = 0.5  # s
MAP_POLL_RATE = 16  # anchors a second; asking the estimator for its map is dear
MAX_ANCHORS = 4096  # beyond that, the ids heard least are forgotten
SHOWN = 16  # anchors in a chart
REASONS = 8  # the latest are kept

Saved = dict[str, Any]  # the content of `HISTORY_FILE`


class Source(Protocol):
    """The part of the estimator that a history reads."""

    @property
    def resets(self) -> int: ...

    def landmarks(self, joint: bool = True) -> list[Landmark]: ...

    def status(self) -> Status: ...


class _Anchor:
    def __init__(self, t: float, points: int) -> None:
        self.presence, self.rejections = Presence(t), 0
        self.used, self.rejected = Thinned(4 * points), Thinned(points)

    @property
    def interest(self) -> tuple[int, int]:
        """Most rejected first, but an id that was hardly heard comes last."""
        return min(self.presence.count, 20), self.rejections


class History:
    """Give it the estimator's odometry and residuals. Times are seconds from the first."""

    def __init__(self) -> None:
        self._estimator: Source | None = None
        self._clear(resets=0)

    def _clear(self, resets: int) -> None:
        self._resets = resets
        self._origin: int | None = None
        self._polled = self._map_polled = self._map_due = 0.0
        self._looks = 0
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._spans: dict[str, dict[str, Spans]] = defaultdict(partial(defaultdict, Spans))
        self._reasons: deque[tuple[float, str, str]] = deque(maxlen=REASONS)
        self._latest: Odometry | None = None
        self._odometry: Presence | None = None
        self._anchors: dict[str, _Anchor] = {}
        self._path, self._snapshots, self._totals = Thinned(4000), Thinned(300), Thinned(200)
        self._used, self._rejected, self._nis = 0, 0, 0.0

    def add_odometry(self, odometry: Odometry, estimator: Source) -> None:
        self._estimator = estimator
        if estimator.resets != self._resets:  # what came before is in another map frame
            self._clear(estimator.resets)
        self._latest, t = odometry, self._seconds(odometry.stamp)
        if self._odometry is None:
            self._odometry = Presence(t)
        self._odometry.add(t)
        if self._path.wants_next():
            self._path.rows.append((t, *odometry.position))
        if not self._reasons or t - self._polled >= POLL_PERIOD:
            self._poll(t, odometry, estimator)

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
                anchor.rejections += 1
        # Running totals, unlike means, lose nothing by being thinned.
        if t is not None and self._totals.wants_next():
            self._totals.rows.append((t, self._used, self._rejected, self._nis))

    def save(self, folder: PathLike) -> None:
        """Write `history.json`, from which the report is drawn."""
        path, snapshots, shells = self._path.rows, self._snapshots.rows, {}
        vague = []
        if self._estimator is not None and self._latest is not None:
            path = [*path, (self._seconds(self._latest.stamp), *self._latest.position)]
            t, status = path[-1][0], self._estimator.status()
            marks = self._estimator.landmarks(joint=False)
            self._note_status(t, status)
            self._note_map(t, marks)
            snapshots = [*snapshots, _snapshot(t, self._latest, status, marks)]
            shells = {mark.anchor: rounded([*mark.shell[0], mark.shell[1]])
                      for mark in marks if mark.shell is not None}
            vague = sample_of(mark.anchor for mark in marks if not mark.mapped)
        shown = set(heapq.nlargest(SHOWN, self._anchors, lambda name: self._anchors[name].interest))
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
                        for name, anchor in self._anchors.items() if name in shown},
            "heard": {name: _describe(self._anchors[name].presence)
                      for name in vague if name in self._anchors},
            "spans": {group: {name: rounded(spans.rows) for name, spans in members.items()}
                      for group, members in self._spans.items()},
            "reasons": list(self._reasons),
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
        return self._anchors.setdefault(name, _Anchor(t, 100 if len(self._anchors) < SHOWN else 25))

    def _poll(self, t: float, odometry: Odometry, estimator: Source) -> None:
        status, wanted = estimator.status(), self._snapshots.wants_next()
        self._note_status(t, status)
        if wanted or t >= self._map_due:
            marks = estimator.landmarks(joint=False)
            self._note_map(t, marks)
            if wanted:
                self._snapshots.rows.append(_snapshot(t, odometry, status, marks))

    def _note_status(self, t: float, status: Status) -> None:
        _, state, reason = self._reasons[-1] if self._reasons else (t, "", "")
        self._spans["state"][state or status.state].add(self._polled, t)
        self._spans["state"][status.state].add(t, t)
        if (state, _wording(reason)) != (status.state, _wording(status.reason)):
            # The first odometry precedes the first range, so its reason stands only if it lasts.
            is_hasty = self._looks == 1 and state == status.state
            since = self._reasons.pop()[0] if is_hasty else round(t, 1)
            self._reasons.append((since, status.state, status.reason))
        for group, counts in (("fault", Counter(status.dropped) + Counter(status.events)),
                              ("input", Counter(status.used))):
            for name in counts - self._counts[group]:
                self._spans[group][name].add(self._polled, t)
            self._counts[group] = counts
        self._polled, self._looks = t, self._looks + 1

    def _note_map(self, t: float, marks: list[Landmark]) -> None:
        for mark in marks:
            if mark.fault:
                self._spans["anchor"][mark.anchor].add(self._map_polled, t)
        self._map_polled, self._map_due = t, t + len(marks) / MAP_POLL_RATE


def sample_of(names: Iterable[str]) -> list[str]:
    """A few anchors to follow. As a map grows, one that is in its sample has always been."""
    return sorted(heapq.nsmallest(SHOWN, names, lambda name: zlib.crc32(ascii(name).encode())))


def _wording(reason: str) -> str:
    return re.sub(r"[\d.]+", "", reason)


def _snapshot(t: float, odometry: Odometry, status: Status, marks: list[Landmark]) -> Saved:
    followed = sample_of(mark.anchor for mark in marks)
    return {
        "t": round(t, 3),
        "state": status.state,
        "reseeds": status.reseeds,
        "position": rounded(odometry.position),
        "covariance": rounded(odometry.pose_covariance[:3, :3], 7),
        "bounds": status.bounds and rounded(status.bounds),
        "gyro_bias": rounded(status.gyro_bias, 6),
        "accel_bias": rounded(status.accel_bias, 4),
        "mapped": len(marks),
        "located": sum(mark.state != "unknown_bearing" for mark in marks),
        "settled": sum(mark.mapped for mark in marks),
        "landmarks": {
            mark.anchor: rounded([*mark.position,
                                  0 if mark.covariance is None else mark.covariance.trace() ** 0.5])
            for mark in marks if mark.anchor in followed},
    }


def _describe(presence: Presence) -> dict[str, Any]:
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
