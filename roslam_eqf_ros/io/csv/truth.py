"""Ground truth and finished trajectories, for scoring. Nothing that estimates reads these."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...estimator import FaultLog
from ...types import Array
from ..files import InputError, PathLike, find_file, open_text
from ..maps import read_map
from ..recording import is_csv_recording
from .tables import Table
from .times import DIGITS, Times, absurd_speed, parse_stamp, parse_time

_QUATERNION = ("qx", "qy", "qz", "qw")
_LONGEST_PERIOD = 2.5  # s
_POSE_TYPES = tuple(f"geometry_msgs/msg/{name}Stamped" for name in (
    "Pose", "PoseWithCovariance", "Transform", "Point")) + ("nav_msgs/msg/Odometry",)
_Pose = tuple[int, list[float]]  # x, y, z, and a quaternion if there is one


class Truth(NamedTuple):
    """A path in order of time, without the holes that trackers fill with NaN."""

    stamps: NDArray[np.int64]  # ns
    positions: Array
    orientations: Array | None  # x, y, z, w
    anchors: dict[str, Array]  # empty unless a folder holds anchors.csv


def read_truth(path: PathLike, topic: str | None = None) -> Truth:
    """Read a folder with `truth.csv`, such a file, a TUM file, or a topic of a bag."""
    path = Path(path).expanduser()
    anchors: dict[str, Array] = {}
    if table := find_file(path, "truth.csv"):
        poses = _csv_poses(table)
        if survey := find_file(path, "anchors.csv"):
            anchors = {landmark.anchor: landmark.position for landmark in read_map(survey)}
    elif path.suffix.lower() == ".csv":
        poses = _csv_poses(path)
    elif not path.is_file() and is_csv_recording(path):
        raise InputError(f"{path} holds no truth.csv")
    elif path.is_dir() or path.suffix in (".bag", ".active", ".mcap", ".db3", ".zstd", ".yaml"):
        poses = _bag_poses(path, topic)
    else:
        poses = _tum_poses(path)
    return _assemble(path, poses, anchors)


def _assemble(path: Path, poses: Iterable[_Pose], anchors: dict[str, Array]) -> Truth:
    rows = list(poses)
    stamps = np.array([stamp for stamp, _ in rows], np.int64)
    values = np.array([pose + [np.nan] * (7 - len(pose)) for _, pose in rows]).reshape(-1, 7)
    known = np.isfinite(values[:, :3]).all(axis=1)
    stamps, first = np.unique(stamps[known], return_index=True)
    values = values[known][first]
    if len(stamps) < 2:
        raise InputError(f"{path} holds fewer than two positions")
    oriented = np.isfinite(values[:, 3:]).all()
    return Truth(stamps, values[:, :3], values[:, 3:] if oriented else None, anchors)


def _pose(cells: Sequence[str], digits: int = 9) -> _Pose:
    return parse_stamp(cells[0], digits), [float(cell.strip() or "nan") for cell in cells[1:]]


def _csv_poses(path: Path) -> Iterable[_Pose]:
    table = Table(path, ("t", "x", "y", "z"), _QUATERNION)
    times = np.fromiter(table.rows(lambda cells: parse_time(cells[0])), float)
    # A surveyor's truth may be sparse, so its rate tells the unit only of whole numbers.
    unit = table.units.get("t") or Times(times).unit_by_rate(
        _LONGEST_PERIOD if np.array_equal(times, times.round()) else np.inf)
    poses = list(table.rows(lambda cells: _pose(cells, DIGITS[unit])))
    if unit != "s" and "t" not in table.units and (speed := absurd_speed(
            np.array([stamp / 1e9 for stamp, _ in poses]),
            np.array([pose[:3] for _, pose in poses]))):
        raise InputError(f"{path}: t looks like {unit}, but the vehicle would then move at "
                         f"{speed:.0f} m/s; head the column t [s] or t [{unit}]")
    return poses


def _tum_poses(path: Path) -> Iterator[_Pose]:
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if not (cells := line.partition("#")[0].split()):
                continue
            try:
                if len(cells) not in (4, 8):
                    raise ValueError(f"{len(cells)} values")
                yield _pose([cell.replace(",", ".") for cell in cells])
            except ValueError as error:
                raise InputError(
                    f"{path}, line {number}: expected t x y z qx qy qz qw ({error})") from None


def _bag_poses(path: Path, name: str | None) -> Iterator[_Pose]:
    from ..bags.reader import Bag  # rosbags is slow to load
    from ..bags.recording import find_topic

    bag = Bag(path, FaultLog(None))
    candidates = sorted(topic for topic, msgtype in bag.types.items() if msgtype in _POSE_TYPES)
    if not candidates:
        raise InputError(f"{path} has no topic of poses; it holds {bag.listing()}")
    topic = find_topic(bag, name) if name else candidates[0] if len(candidates) == 1 else None
    if topic is None or topic not in candidates:
        raise InputError(f"name the topic of the truth in {path}, one of: {', '.join(candidates)}")
    for _, arrival, message in bag.messages([topic]):
        stamp = message.header.stamp.sec * 1_000_000_000 + message.header.stamp.nanosec
        yield stamp or arrival, _message_pose(message)


def _message_pose(value: Any) -> list[float]:
    while hasattr(value, "pose"):
        value = value.pose
    if hasattr(value, "point"):
        return [value.point.x, value.point.y, value.point.z]
    p, q = ((value.transform.translation, value.transform.rotation) if hasattr(value, "transform")
            else (value.position, value.orientation))
    return [p.x, p.y, p.z, q.x, q.y, q.z, q.w]
