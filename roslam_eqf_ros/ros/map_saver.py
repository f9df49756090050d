"""Saves the live map, but never in place of a better one."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Literal, NamedTuple

from ..estimator import Estimator
from ..io.files import InputError, follow_links, sole_writer
from ..io.map_saving import MapRefused, save_map
from ..io.maps import map_file
from ..types import Landmark


class Outcome(NamedTuple):
    result: Literal["saved", "skipped", "failed"]
    message: str
    kept_old: bool = False  # beside the new map, or in its place


class MapSaver:
    """Writes in a thread of its own, since a slow card must not hold up the odometry."""

    def __init__(self, target: str) -> None:
        self._path = map_file(target) if target else None
        self._thread = ThreadPoolExecutor(1)
        self._written = b""
        self._claims = ExitStack()
        self._own: Path | None = None  # the file that no other node saves to

    def save(self, estimator: Estimator) -> "Future[Outcome]":
        return self._thread.submit(self._write, estimator.landmarks(), estimator.status().converged)

    def close(self) -> None:
        self._thread.shutdown()
        self._claims.close()

    def _write(self, landmarks: Sequence[Landmark], converged: bool) -> Outcome:
        if self._path is None:
            return Outcome("skipped", "map not saved: set map.save_to")
        if not landmarks:
            return Outcome("skipped", "map not saved: no anchor has been heard")
        first = self._own is None
        try:
            own = self._own = self._own or self._claim(self._path)
            ours = own.is_file() and own.read_bytes() == self._written
            note = save_map(own, landmarks, converged, ours)
            self._written = own.read_bytes()
        except MapRefused as refusal:
            return Outcome("skipped", str(refusal), kept_old=True)
        except (OSError, InputError) as error:
            return Outcome("failed", f"map not saved: {error}. Check map.save_to")
        if first and own != self._path:
            return Outcome("failed", f"another node saves its map to {self._path}, so this one's "
                           f"goes to {own}. Give each node its own map.save_to")
        settled = sum(landmark.mapped for landmark in landmarks)
        saved = f"saved {len(landmarks)} anchors, {settled} settled, to {own}"
        return Outcome("saved", f"{saved}; {note}" if note else saved, kept_old=bool(note))

    def _claim(self, wanted: Path) -> Path:
        """Two nodes would take turns to replace one file, so a second one saves beside it."""
        path, numbers = wanted, count(2)
        while True:
            try:
                self._claims.enter_context(sole_writer(follow_links(path)))
                return path
            except BlockingIOError:
                path = wanted.with_name(f"{wanted.stem}.node{next(numbers)}.csv")
