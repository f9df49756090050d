"""The result folder of a run."""

import json
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from ..parameters import Config
from ..types import Landmark, Odometry, Smoothed, Status
from .config import write_parameters
from .csv.tables import format_stamp
from .files import PathLike, temporary_beside, write_atomically
from .maps import MAP_FILE, write_map

TRAJECTORY_FILE = "trajectory.tum"
SUMMARY_FILE = "summary.json"
SMOOTHED_FOLDER = "smoothed"
_EARLIER_PART = "trajectory_before_reset_{}.tum"
# What only some runs write, and so would otherwise outlive the run that it describes.
_OPTIONAL = (_EARLIER_PART.format("*"), f"{SMOOTHED_FOLDER}/{TRAJECTORY_FILE}",
             f"{SMOOTHED_FOLDER}/{MAP_FILE}", "history.json", "report.html")


class ResultWriter(ExitStack):
    """Streams the trajectory to disk. An earlier result stays whole until `finish`."""

    def __init__(self, folder: PathLike, config: Config) -> None:
        super().__init__()
        self._folder, self._config = Path(folder), config
        self._parts: list[Path] = []
        self._resets: int | None = None
        self._file = self._new_part()

    def add(self, odometry: Odometry, resets: int = 0) -> None:
        """Add a row. A change in `resets` means a new map frame, and so a new trajectory."""
        if resets != self._resets:
            if self._resets is not None:
                self._file.close()
                self._file = self._new_part()
            self._resets = resets
        self._file.write(tum_row(odometry.stamp, odometry.position, odometry.orientation))

    def finish(
        self, status: Status, landmarks: Sequence[Landmark], smoothed: Smoothed | None = None
    ) -> None:
        """Put every file in place. `summary.json` comes last, and marks a complete result."""
        self._file.close()
        if self._resets not in (None, status.resets):
            self._new_part().close()  # the rows so far are not in the final map's frame
        for pattern in (SUMMARY_FILE, *_OPTIONAL):
            for stale in self._folder.glob(pattern):
                stale.unlink()
        for number, part in enumerate(self._parts, 1):
            name = TRAJECTORY_FILE if part is self._parts[-1] else _EARLIER_PART.format(number)
            part.replace(self._folder / name)
        write_map(self._folder / MAP_FILE, landmarks)
        write_parameters(self._folder / "params.yaml", self._config)
        if smoothed is not None:
            with write_atomically(self._folder / SMOOTHED_FOLDER / TRAJECTORY_FILE) as file:
                file.writelines(
                    map(tum_row, smoothed.stamps, smoothed.positions, smoothed.orientations))
            write_map(self._folder / SMOOTHED_FOLDER / MAP_FILE, smoothed.landmarks)
        with write_atomically(self._folder / SUMMARY_FILE) as file:
            file.write(json.dumps(summarise(status, landmarks), indent=2) + "\n")

    def _new_part(self) -> TextIO:
        part = temporary_beside(self._folder / TRAJECTORY_FILE)
        self._parts.append(part)
        self.callback(part.unlink, missing_ok=True)
        return self.enter_context(part.open("w", encoding="utf-8", newline=""))


def tum_row(stamp: int, position: Any, orientation: Any) -> str:
    """`t x y z qx qy qz qw`, with the stamp exact."""
    (x, y, z), (qx, qy, qz, qw) = position, orientation
    return f"{format_stamp(stamp)} {x:.6f} {y:.6f} {z:.6f} {qx:.9f} {qy:.9f} {qz:.9f} {qw:.9f}\n"


def summarise(status: Status, landmarks: Sequence[Landmark]) -> dict[str, Any]:
    """The content of `summary.json`."""
    anchors = {
        landmark.anchor: {
            "state": landmark.state,
            "reason": landmark.reason,
            "sigma": None if landmark.covariance is None
            else math.sqrt(max(landmark.covariance.trace(), 0)),
            "offset": float(landmark.offset),
            "used": int(landmark.used),
            "rejected": int(landmark.rejected),
        }
        for landmark in landmarks
    }
    return {"converged": status.converged, **asdict(status), "anchors": anchors}
