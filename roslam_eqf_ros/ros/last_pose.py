"""Keeps the pose from one run of the node to the next.

Vehicles are switched off without warning, so the file is written whenever the vehicle comes to rest
somewhere new. It is removed as it moves off: the ranges would refute a stale position at once, but
a stale heading only in motion.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..estimator import FaultLog
from ..io.config import read_parameters, write_parameters
from ..io.files import InputError, follow_links
from ..io.messages.autopilot import HEADING_KNOWN, POSITION_KNOWN
from ..io.messages.heading import yaw_of
from ..parameters import ConfigError
from ..types import Odometry, State

KEY = "start.pose"  # the file is a parameter file that holds only this
MOVED, TURNED = 0.25, 5.0  # m and degrees
STILL = 0.1  # m/s and rad/s

Pose = tuple[float, ...]  # x, y, z in m, and yaw in degrees


class LastPose:
    """`pose` is what the file holds. Writes in a thread, as a slow card must hold up nothing."""

    def __init__(self, path: str, faults: FaultLog) -> None:
        self._path, self._faults = Path(path).expanduser(), faults
        self.pose = _read(self._path)
        self._thread = ThreadPoolExecutor(1)

    def update(self, odometry: Odometry | None, state: State, is_final: bool = False) -> None:
        if odometry is None or state not in POSITION_KNOWN:
            return
        pose = (*odometry.position, math.degrees(yaw_of(odometry.orientation)))
        if self.pose and _is_near(pose, self.pose) and not is_final:
            return
        is_still = max(map(abs, (*odometry.velocity, *odometry.angular_velocity))) < STILL
        if state in HEADING_KNOWN and (is_still or is_final):
            self._keep(tuple(round(float(value), 3) for value in pose))
        elif self.pose and not _is_near(pose, self.pose):
            self._keep(())

    def close(self) -> None:
        self._thread.shutdown()

    def _keep(self, pose: Pose) -> None:
        self.pose = pose
        self._thread.submit(self._write, pose)

    def _write(self, pose: Pose) -> None:
        try:
            if pose:
                write_parameters(self._path, {KEY: pose})
            else:
                follow_links(self._path).unlink(missing_ok=True)
        except (OSError, InputError) as error:
            self._faults.note("pose_not_saved", f"pose not saved: {error}. Check start.pose_file")


def _read(path: Path) -> Pose:
    """Any other file is refused, since it would be replaced."""
    if not follow_links(path).exists():
        return ()
    try:
        values = read_parameters(path)
    except (ConfigError, InputError) as error:
        raise ConfigError(f"start.pose_file holds no pose ({error})") from None
    if list(values) != [KEY]:
        raise ConfigError(f"start.pose_file is {path}, which must hold {KEY} and nothing else")
    return values[KEY]


def _is_near(one: Pose, other: Pose) -> bool:
    turn = math.remainder(one[3] - other[3], 360)
    return math.dist(one[:2], other[:2]) < MOVED and abs(turn) < TURNED
