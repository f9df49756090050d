"""The result folder of a run."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from ..parameters import Config
from ..types import Landmark, Odometry, Smoothed, Status
from .config import write_parameters
from .csv.tables import format_stamp
from .files import InputError, PathLike, write_atomically
from .map_saving import prepare_to_replace
from .maps import MAP_FILE, map_file, write_map
from .replacement import ANY, commit, fingerprint, gathering

TRAJECTORY_FILE = "trajectory.tum"
SUMMARY_FILE = "summary.json"
SMOOTHED_FOLDER = "smoothed"
BAG_FOLDER = "bag"
SMOOTHED_FILES = (f"{SMOOTHED_FOLDER}/{TRAJECTORY_FILE}", f"{SMOOTHED_FOLDER}/{MAP_FILE}")
REPORT_FILES = ("history.json", "report.html")
_PARAMETERS_FILE = "params.yaml"
_EARLIER_PART = "trajectory_before_reset_{}.tum"
_KEEP = "keep"  # in place of a fingerprint: the file is always kept
_CAUSES = {FileExistsError: "a file is in the way", BlockingIOError: "another run is writing there"}


class ResultWriter(ExitStack):
    """Streams the trajectory to disk. `finish` replaces an earlier result as a whole.

    It replaces only what an earlier `summary.json` lists, and keeps what has changed since.
    `extras` are the optional names that this run writes, so that it can refuse at the start.
    """

    def __init__(self, folder: PathLike, config: Config, extras: Sequence[str] = REPORT_FILES,
                 recording: str = "") -> None:
        super().__init__()
        self._folder, self._config = Path(folder), config
        self._extras, self._recording = extras, recording
        self._parts: list[str] = []  # the trajectories before each reset
        self._resets: int | None = None
        self.notes: list[str] = []  # for the user, on each file that was kept
        with ExitStack() as stack:
            try:
                # The new result is put together here. A caller may add a bag to it.
                self.draft = stack.enter_context(gathering(self._folder, self.notes))
            except OSError as error:
                cause = _CAUSES.get(type(error), error.strerror)
                raise InputError(f"cannot write results to {folder}: {cause}") from None
            self._earlier = _replaceable(self._folder, extras)
            self._file = self._open_trajectory()
            stack.callback(lambda: self._file.close())
            self.push(stack.pop_all())

    def add(self, odometry: Odometry, resets: int = 0) -> None:
        """Add a row. A change in `resets` means a new map frame, and so a new trajectory."""
        self._follow_resets(resets)
        self._file.write(tum_row(odometry.stamp, odometry.position, odometry.orientation))

    def finish(self, status: Status, landmarks: Sequence[Landmark],
               smoothed: Smoothed | None = None,
               draw: Callable[[Path], object] = lambda _: None) -> None:
        """Put every file in place. Before that, `draw` may add the report to the folder it gets."""
        self._follow_resets(status.resets)
        self._file.close()
        files = {name: fingerprint(self.draft / name) for name in self._write(landmarks, smoothed)}
        files |= {name: ANY for name in REPORT_FILES if name in self._extras}
        if BAG_FOLDER in self._earlier and BAG_FOLDER not in files:
            files[BAG_FOLDER] = self._earlier.pop(BAG_FOLDER)
        own_map = self._folder / MAP_FILE
        if self._is_map("map.save_to") or self._is_map("map.load_from"):
            if note := prepare_to_replace(own_map, landmarks, status.converged):
                self.notes.append(note)
            self._earlier[MAP_FILE], files[MAP_FILE] = ANY, _KEEP
        summary = {"recording": self._recording, **summarise(status, landmarks), "files": files}
        (self.draft / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
        try:
            draw(self.draft)
        except Exception as error:
            if not isinstance(error, OSError):  # as without plotly: the run is not lost for that
                self._commit(list(files))
            raise
        self._commit(list(files))

    def _write(self, landmarks: Sequence[Landmark], smoothed: Smoothed | None) -> list[str]:
        """Returns the names of all that the draft holds."""
        write_map(self.draft / MAP_FILE, landmarks)
        write_parameters(self.draft / _PARAMETERS_FILE, self._config)
        if smoothed:
            with write_atomically(self.draft / SMOOTHED_FILES[0]) as file:
                file.writelines(
                    map(tum_row, smoothed.stamps, smoothed.positions, smoothed.orientations))
            write_map(self.draft / SMOOTHED_FILES[1], smoothed.landmarks)
        return self._drafted([*self._parts, TRAJECTORY_FILE, MAP_FILE, _PARAMETERS_FILE,
                              *SMOOTHED_FILES, BAG_FOLDER])

    def _commit(self, names: list[str]) -> None:
        if self._is_map("map.save_to") and (self._folder / MAP_FILE).is_symlink():
            names.remove(MAP_FILE)  # the link stays, and saving the map writes its target
            del self._earlier[MAP_FILE]
        self.notes += commit(self._folder, self._drafted([*names, SUMMARY_FILE]), self._earlier)

    def _drafted(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if (self.draft / name).exists()]

    def _is_map(self, parameter: str) -> bool:
        """Whether this result's map is also the user's own."""
        path = self._config[parameter]
        return bool(path) and map_file(path).resolve() == (self._folder / MAP_FILE).resolve()

    def _follow_resets(self, resets: int) -> None:
        if self._resets not in (None, resets):
            self._file.close()
            self._parts.append(_EARLIER_PART.format(len(self._parts) + 1))
            (self.draft / TRAJECTORY_FILE).rename(self.draft / self._parts[-1])
            self._file = self._open_trajectory()
        self._resets = resets

    def _open_trajectory(self) -> TextIO:
        return (self.draft / TRAJECTORY_FILE).open("w", encoding="utf-8", newline="")


def _replaceable(folder: Path, extras: Sequence[str]) -> dict[str, str]:
    """The earlier result's files. Raises if any other is in the way."""
    earlier, bag = _listed_files(folder), folder / BAG_FOLDER
    if BAG_FOLDER in extras and bag.exists() and earlier.get(BAG_FOLDER) not in (
            None, _KEEP, fingerprint(bag)):
        del earlier[BAG_FOLDER]  # another bag has taken its place
    for name in (SUMMARY_FILE, TRAJECTORY_FILE, MAP_FILE, _PARAMETERS_FILE, *extras):
        if name not in earlier and (folder / name).exists():
            raise InputError(f"{folder / name} is not part of an earlier result, so it is not "
                             "replaced; move it, or choose another --out")
    return earlier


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
                               *REPORT_FILES), ANY)
                | dict.fromkeys((MAP_FILE, SMOOTHED_FILES[1], BAG_FOLDER), _KEEP))
    listed = summary["files"] if isinstance(summary.get("files"), dict) else possible
    return {SUMMARY_FILE: ANY} | {name: listed[name] for name in possible if name in listed}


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
            "sigmas": landmark.sigmas,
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
