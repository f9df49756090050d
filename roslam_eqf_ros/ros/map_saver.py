"""Saves the live map, but never in place of a better one."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ..estimator import Estimator
from ..estimator.types import Landmark
from ..io.files import InputError
from ..io.maps import MAP_FILE, read_map, write_map

Outcome = tuple[str, str]  # "saved", "skipped" or "failed", and a message


class MapSaver:
    """Writes in a thread of its own, since a slow card must not hold up the odometry."""

    def __init__(self, target: str) -> None:
        path = Path(target).expanduser()
        is_file = path.suffix.lower() == ".csv" and not path.is_dir()
        self._path = None if not target else path if is_file else path / MAP_FILE
        self._thread = ThreadPoolExecutor(1)

    def save(self, estimator: Estimator) -> "Future[Outcome]":
        return self._thread.submit(self._write, estimator.landmarks(), estimator.status().converged)

    def close(self) -> None:
        self._thread.shutdown()

    def _write(self, landmarks: Sequence[Landmark], converged: bool) -> Outcome:
        if self._path is None:
            return "skipped", "map not saved: set map.save_to"
        if not landmarks:
            return "skipped", "map not saved: no anchor has been heard"
        try:
            kept = read_map(self._path) if self._path.exists() and not converged else []
            if lost := _settled(kept) - _settled(landmarks):
                return "skipped", (f"map not saved: {self._path} has settled anchors that this "
                                   f"map does not have yet ({', '.join(sorted(lost))})")
            write_map(self._path, landmarks)
        except (OSError, InputError) as error:
            return "failed", f"map not saved: {error}. Check map.save_to"
        return "saved", (f"saved {len(landmarks)} anchors, {len(_settled(landmarks))} of them "
                         f"settled, to {self._path}")


def _settled(landmarks: Sequence[Landmark]) -> set[str]:
    return {landmark.anchor for landmark in landmarks if landmark.state == "settled"}
