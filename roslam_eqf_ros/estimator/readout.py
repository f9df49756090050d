"""Turns the filter's state into what users see: body-frame odometry, and honest covariances."""

import math

import numpy as np

from ..factors.model import Model
from ..filters.integrator import Integrator
from ..filters.odometer import Odometer
from ..geometry import Array, se23, so3
from ..geometry.quaternion import IDENTITY, conjugate, from_rows, from_vector, multiply, rotate
from ..integrity import inflation
from ..integrity.gating import Track, Trust
from ..integrity.protection import protection_levels
from ..types import Odometry
from .anchor_table import AnchorTable
from .heading import Heading
from .tracker import Tracker

INFLATION_PERIOD = 0.5  # s; it changes slowly, and costs as much as a filter step
EASING, MOST_EASED = 1.0, 0.5  # s and m
_RATE = np.diag([0.0] * 9 + [1.0] * 3)


class Readout:
    """Holds the filter's last step in plain floats, and extends it to every IMU sample."""

    def __init__(self, model: Model, table: AnchorTable) -> None:
        self._model, self._table, self._origin = model, table, table.centre.tolist()
        mount = model.mount
        self._gravity, self._arm = -float(model.gravity[2]), mount.arm.tolist()
        self._to_body = from_rows(mount.rotation.tolist())
        # From the errors of pose and gyroscope to those of ROS's pose and twist: the fixed part.
        self._to_ros = matrix = np.zeros((12, 12))
        matrix[:3, 6:9] = matrix[3:6, :3] = so3.IDENTITY
        matrix[6:9, 9:], matrix[9:, 9:] = mount.rotation @ so3.skew(mount.arm), -mount.rotation
        self._inflated: tuple[Array | None, float] = None, 0.0  # from what, and until when
        self._lag, self._lag_time = [0.0, 0.0], 0.0  # x and y by which the output was off, and when
        self._first_ranges: dict[str, float] = {}
        self._travelled = 0.0  # m at least, by the change of the ranges
        self.reach = 0.0  # m within which an untrusted vehicle is of where it is thought to be

    def refresh(self, tracker: Tracker, rate_variance: float, heading: Heading | None) -> None:
        """`rate_variance` is that of one gyroscope sample. `heading` replaces the filter's."""
        self._tracker, state, mount = tracker, tracker.filter, self._model.mount
        rows = state.pose.tolist()[:3]
        self._attitude = from_rows(rows)
        *_, self._velocity, (x, y, z) = zip(*rows, strict=True)
        (a, b, c), (east, north, up) = rotate(self._attitude, self._arm), self._origin
        fade = math.exp(min(self._lag_time - tracker.time, 0.0) / EASING)
        lag = self._lag[0] * fade, self._lag[1] * fade
        self._position = x + east + lag[0], y + north + lag[1], z + up
        matrix = self._to_ros
        matrix[:3, :3] = (0, z + c, -y - b), (-z - c, 0, x + a), (y + b, -x - a, 0)  # -skew
        rotation, self._turn = state.pose[:3, :3], IDENTITY
        if heading:
            self._turn = from_vector(0.0, 0.0, heading.turn_from(rotation))
            rotation = so3.from_quaternion(np.array(self._turn)) @ rotation
        matrix[6:9, 3:6] = mount.rotation.dot(rotation.T)
        own = state.covariance[:12, :12]
        if not self._model.inertial:  # the twist is then the odometry's own
            speed, turn = (self._model.config[f"odometry.{name}noise"] for name in ("", "turn_"))
            own = np.pad(own[:9, :9], (0, 3)) + 10 * np.diag(np.repeat([0, speed, 0, turn], 3) ** 2)
        covariance = matrix.dot(own + rate_variance * _RATE).dot(matrix.T)
        self._inflate(tracker, covariance[:3, :3])
        covariance = (covariance + covariance.T) / 2 + self.inflation
        if math.hypot(*lag) > 1e-3:
            covariance[:2, :2] += np.outer(lag, lag)
        if heading and tracker.trust is not Trust.NONE:
            covariance += inflation.of_heading(heading.sigma, mount.tag_from_body(0.0),
                                               state.pose[:3, 3])
        self._pose_covariance, self._twist_covariance = covariance[:6, :6], covariance[6:, 6:]

    def ease(self, way: Array) -> None:
        """Begin this far off on the level, and close the gap smoothly, unless it is a large one."""
        if math.hypot(*way[:2]) < MOST_EASED:
            self._lag, self._lag_time = way[:2].tolist(), self._tracker.time

    def _inflate(self, tracker: Tracker, own: Array) -> None:
        _, velocity, position = se23.parts(tracker.filter.pose)
        if tracker.trust not in (Trust.FULL, Trust.DRIFTING):
            self._inflated, self.reach = (None, 0.0), self._reach(tracker)
            self.inflation = inflation.of_untrusted_pose(self.reach, velocity)
        elif tracker.inflation is not self._inflated[0] or tracker.time > self._inflated[1]:
            self._inflated = tracker.inflation, tracker.time + INFLATION_PERIOD
            tracks, sights = _in_use(tracker)
            added = tracker.inflation
            if tracker.turns_blindly:
                added = inflation.beyond(added, own)
            self.inflation = inflation.of_trusted_pose(
                added, self._table.map_variance(position, tracker.tracks), sights,
                [track.test.bias for track in tracks], tracker.gate.scale, self._model.level,
                tracker.listens)

    def _reach(self, tracker: Tracker) -> float:
        """In a map, the range of its anchors; without one, the way from the start."""
        for name, track in tracker.tracks.items():
            change = abs(track.distance - self._first_ranges.setdefault(name, track.distance))
            self._travelled = max(self._travelled, change)
        ranges = [track.distance for track in tracker.tracks.values() if track.grade.settled]
        return max(ranges, default=0.0) or math.hypot(*tracker.filter.pose[:3, 4], self._travelled)

    def bounds(self) -> tuple[float, float] | None:
        tracker = self._tracker
        if not tracker.has_position:
            return None
        return protection_levels(self._pose_covariance, _in_use(tracker)[1], self._model.level,
                                 tracker.gate.scale.fault, tracker.listens)

    def odometry(self, stamp: int, since: Integrator | Odometer) -> Odometry:
        start, t = self._attitude, since.elapsed
        (x, y, z), (u, v, w) = self._position, self._velocity
        kick, shift = rotate(start, since.velocity), rotate(start, since.position)
        attitude = multiply(start, since.attitude)
        fall, arm = self._gravity * t, rotate(attitude, self._arm)
        position = (x + u * t + shift[0] + arm[0], y + v * t + shift[1] + arm[1],
                    z + (w - fall / 2) * t + shift[2] + arm[2])
        if self._turn is not IDENTITY:
            attitude = multiply(self._turn, attitude)
        u, v, w = rotate(conjugate(attitude), (u + kick[0], v + kick[1], w + kick[2] - fall))
        (p, q, r), (a, b, c) = since.rate, self._arm
        x, y, z = since.pace
        velocity = x + u + q * c - r * b, y + v + r * a - p * c, z + w + p * b - q * a
        rate = since.rate
        if self._to_body != IDENTITY:
            attitude = multiply(attitude, conjugate(self._to_body))
            velocity, rate = rotate(self._to_body, velocity), rotate(self._to_body, rate)
        return Odometry(stamp, position, attitude, velocity, rate, self._pose_covariance,
                        self._twist_covariance)


def _in_use(tracker: Tracker) -> tuple[list[Track], Array]:
    """The anchors that hold the pose just now, and the lines of sight to them."""
    tracks = {slot: track for slot, track in enumerate(tracker.tracks.values())
              if track.grade.usable and track.heard(tracker.time) and not track.faulty}
    state = tracker.filter
    return list(tracks.values()), state.landmarks.take(list(tracks), 0)[:, :3] - state.pose[:3, 4]
