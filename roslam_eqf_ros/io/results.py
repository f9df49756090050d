"""The result folder of a run."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from ..parameters import Config
from ..types import Landmark, Odometry, Smoothed, Status
from .config import write_parameters
from .csv.tables import format_stamp
from .files import InputError, PathLike, keep_old, temporary_beside, write_atomically
from .map_saving import prepare_to_replace
from .maps import MAP_FILE, map_file, write_map

TRAJECTORY_FILE = "trajectory.tum"
SUMMARY_FILE = "summary.json"
SMOOTHED_FOLDER = "smoothed"
BAG_FOLDER = "bag"
SMOOTHED_FILES = (f"{SMOOTHED_FOLDER}/{TRAJECTORY_FILE}", f"{SMOOTHED_FOLDER}/{MAP_FILE}")
REPORT_FILES = ("history.json", "report.html")
_PARAMETERS_FILE = "params.yaml"
_EARLIER_PART = "trajectory_before_reset_{}.tum"
# In place of a fingerprint: a file that is drawn again from others, and one that is always kept.
_ANY, _KEEP = "any", "keep"


class ResultWriter(ExitStack):
    """Streams the trajectory to disk. An earlier result stays whole until `finish`.

    It replaces only what an earlier `summary.json` lists, and keeps what has changed since.
    `extras` are the optional names that this run writes, so that it can refuse at the start.
    """

    def __init__(self, folder: PathLike, config: Config, extras: Sequence[str] = REPORT_FILES,
                 recording: str = "") -> None:
        super().__init__()
        self._folder, self._config = Path(folder), config
        self._extras, self._recording = extras, recording
        self._parts: list[Path] = []
        self._resets: int | None = None
        self.notes: list[str] = []  # for the user, on each file that was kept
        self._earlier = _listed_files(self._folder)
        bag = self._folder / BAG_FOLDER
        if BAG_FOLDER in extras and bag.exists() and self._earlier.get(BAG_FOLDER) not in (
                None, _KEEP, _fingerprint(bag)):
            del self._earlier[BAG_FOLDER]  # another bag has taken its place
        for name in (SUMMARY_FILE, TRAJECTORY_FILE, MAP_FILE, _PARAMETERS_FILE, *extras):
            if name not in self._earlier and (self._folder / name).exists():
                raise InputError(f"{self._folder / name} is not part of an earlier result, so it "
                                 "is not replaced; move it, or choose another --out")
        try:
            self._file = self._new_part()
        except OSError as error:
            cause = ("a file is in the way" if isinstance(error, FileExistsError)
                     else error.strerror)
            raise InputError(f"cannot write results to {folder}: {cause}") from None

    def add(self, odometry: Odometry, resets: int = 0) -> None:
        """Add a row. A change in `resets` means a new map frame, and so a new trajectory."""
        if resets != self._resets:
            if self._resets is not None:
                self._file.close()
                self._file = self._new_part()
            self._resets = resets
        self._file.write(tum_row(odometry.stamp, odometry.position, odometry.orientation))

    def finish(self, status: Status, landmarks: Sequence[Landmark],
               smoothed: Smoothed | None = None, bag: Path | None = None) -> None:
        """Put every file in place, and move `bag` there. `summary.json` comes last."""
        self._file.close()
        if self._resets not in (None, status.resets):
            self._new_part().close()  # the rows so far are not in the final map's frame
        folder, files = self._folder, {}
        paths = [*map(_EARLIER_PART.format, range(1, len(self._parts))), TRAJECTORY_FILE]
        names = [*paths, MAP_FILE, _PARAMETERS_FILE, *(SMOOTHED_FILES if smoothed else ()),
                 *([BAG_FOLDER] if bag else [])]
        if self._is_map("map.save_to") or self._is_map("map.load_from"):
            if note := prepare_to_replace(folder / MAP_FILE, landmarks, status.converged):
                self.notes.append(note)
            self._earlier[MAP_FILE], files[MAP_FILE] = _ANY, _KEEP
        if not bag and BAG_FOLDER in self._earlier:
            files[BAG_FOLDER] = self._earlier.pop(BAG_FOLDER)
        self._clear(names)
        for part, name in zip(self._parts, paths, strict=True):
            part.replace(folder / name)
        write_map(folder / MAP_FILE, landmarks)
        write_parameters(folder / _PARAMETERS_FILE, self._config)
        if smoothed:
            with write_atomically(folder / SMOOTHED_FILES[0]) as file:
                file.writelines(
                    map(tum_row, smoothed.stamps, smoothed.positions, smoothed.orientations))
            write_map(folder / SMOOTHED_FILES[1], smoothed.landmarks)
        if bag:
            bag.rename(folder / BAG_FOLDER)
        files = ({name: _fingerprint(folder / name) for name in names} | files
                 | {name: _ANY for name in REPORT_FILES if name in self._extras})
        summary = {"recording": self._recording, **summarise(status, landmarks), "files": files}
        with write_atomically(folder / SUMMARY_FILE) as file:
            file.write(json.dumps(summary, indent=2) + "\n")

    def _is_map(self, parameter: str) -> bool:
        """Whether this result's map is also the user's own."""
        path = self._config[parameter]
        return bool(path) and map_file(path).resolve() == (self._folder / MAP_FILE).resolve()

    def _clear(self, names: Sequence[str]) -> None:
        """Make room for `names`, and remove what would outlive the run that it describes."""
        for name in dict.fromkeys([*self._earlier, *names]):
            if not (path := self._folder / name).exists():
                continue
            if self._earlier.get(name) not in (_ANY, _fingerprint(path)):
                self.notes.append(f"{path} may hold work of yours; it is kept as {keep_old(path)}")
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif name not in names or path.is_symlink():
                path.unlink(missing_ok=True)

    def _new_part(self) -> TextIO:
        part = temporary_beside(self._folder / TRAJECTORY_FILE)
        self._parts.append(part)
        self.callback(part.unlink, missing_ok=True)
        return self.enter_context(part.open("w", encoding="utf-8", newline=""))


def _listed_files(folder: Path) -> dict[str, str]:
    """The files of the result in `folder` with their fingerprints; none if it holds no result."""
    try:
        summary = json.loads((folder / SUMMARY_FILE).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not (isinstance(summary, dict) and {"converged", "reseeds", "anchors"} <= summary.keys()):
        return {}
    parts = [path.name for path in folder.glob(_EARLIER_PART.format("*"))
             if ".old" not in path.name]
    # The first release listed nothing, so its maps and its bag may as well be the user's.
    possible = (dict.fromkeys((TRAJECTORY_FILE, _PARAMETERS_FILE, SMOOTHED_FILES[0], *parts,
                               *REPORT_FILES), _ANY)
                | dict.fromkeys((MAP_FILE, SMOOTHED_FILES[1], BAG_FOLDER), _KEEP))
    listed = summary["files"] if isinstance(summary.get("files"), dict) else possible
    return {SUMMARY_FILE: _ANY} | {name: listed[name] for name in possible if name in listed}


def _fingerprint(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        digest.update(os.fsencode(file.name))
        if file.is_file():
            with file.open("rb") as content:
                while block := content.read(1 << 20):
                    digest.update(block)
    return digest.hexdigest()[:16]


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
            "fault": landmark.fault,
        }
        for landmark in landmarks
    }
    summary = {"converged": status.converged, **asdict(status), "anchors": anchors}
    # NumPy's numbers become plain ones, and what is not finite becomes null, as JSON demands.
    return dict(json.loads(json.dumps(summary, default=lambda value: value.tolist()),
                           parse_constant=lambda _: None))
