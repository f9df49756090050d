"""Saves the live map, but never in place of a better one."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Literal, NamedTuple

from ..estimator import Estimator
from ..io.files import InputError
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

    def save(self, estimator: Estimator) -> "Future[Outcome]":
        return self._thread.submit(self._write, estimator.landmarks(), estimator.status().converged)

    def close(self) -> None:
        self._thread.shutdown()

    def _write(self, landmarks: Sequence[Landmark], converged: bool) -> Outcome:
        if self._path is None:
            return Outcome("skipped", "map not saved: set map.save_to")
        if not landmarks:
            return Outcome("skipped", "map not saved: no anchor has been heard")
        try:
            ours = self._path.is_file() and self._path.read_bytes() == self._written
            note = save_map(self._path, landmarks, converged, ours)
            self._written = self._path.read_bytes()
        except MapRefused as refusal:
            return Outcome("skipped", str(refusal), kept_old=True)
        except (OSError, InputError) as error:
            return Outcome("failed", f"map not saved: {error}. Check map.save_to")
        settled = sum(landmark.mapped for landmark in landmarks)
        saved = f"saved {len(landmarks)} anchors, {settled} settled, to {self._path}"
        return Outcome("saved", f"{saved}; {note}" if note else saved, kept_old=bool(note))
