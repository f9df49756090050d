"""Turns the filter's state into what users see: body-frame odometry, and honest covariances."""

from collections import Counter

import numpy as np

from ..filters.base import CORE, landmark_rows
from ..filters.integrator import Integrator
from ..geometry import Array, se23, so3
from ..geometry.quaternion import IDENTITY, conjugate, from_rows, multiply, rotate
from ..parameters import Config
from ..types import Landmark, LandmarkState, Odometry
from .health import Anchor
from .priors import KnownMap
from .tracker import Tracker

# Standard deviations for a pose that nothing vouches for.
DOUBT_TILT, DOUBT_HEADING, DOUBT_RATE = 0.1, 1.0, 0.03
_GYRO = np.diag([0.0] * 9 + [1.0] * 3)


class Mount:
    """The IMU's pose on the body."""

    def __init__(self, config: Config) -> None:
        self.rotation = so3.from_rpy(*np.radians(config["imu.mount_rpy"]))
        self.position = np.array(config["imu.mount_position"])
        self.arm = -self.position @ self.rotation  # to the body's origin, in the IMU's axes

    def first_pose(self, accel: Array) -> Array:
        """The IMU's pose when the body is at the origin with zero yaw, tilted as `accel` says."""
        body = so3.levelling(self.rotation @ accel)
        return se23.from_parts(body @ self.rotation, np.zeros(3), body @ self.position)


class Readout:
    """Holds the filter's last step in plain floats, and extends it to every IMU sample."""

    def __init__(self, config: Config, origin: Array) -> None:
        self._origin = origin.tolist()
        self.mount = mount = Mount(config)
        self._gravity, self._arm = config["gravity"], mount.arm.tolist()
        self._to_body = from_rows(mount.rotation.tolist())
        # From the errors of pose and gyroscope to those of ROS's pose and twist: the fixed part.
        self._to_ros = matrix = np.zeros((12, 12))
        matrix[:3, 6:9] = matrix[3:6, :3] = so3.IDENTITY
        matrix[6:9, 9:], matrix[9:, 9:] = mount.rotation @ so3.skew(mount.arm), -mount.rotation
        self._first_ranges: dict[str, float] = {}
        self._reach = 0.0  # the vehicle has gone at least this far from its start

    def refresh(self, tracker: Tracker, rate_variance: float) -> None:
        """`rate_variance` is that of one gyroscope sample."""
        self._tracker, state, mount = tracker, tracker.filter, self.mount
        rows = state.pose.tolist()[:3]
        self._attitude = from_rows(rows)
        *_, self._velocity, (x, y, z) = zip(*rows, strict=True)
        (a, b, c), (east, north, up) = rotate(self._attitude, self._arm), self._origin
        self._position = x + east, y + north, z + up
        matrix = self._to_ros
        matrix[:3, :3] = (0, z + c, -y - b), (-z - c, 0, x + a), (y + b, -x - a, 0)  # -skew
        matrix[6:9, 3:6] = mount.rotation @ state.pose[:3, :3].T
        covariance = matrix @ (state.covariance[:12, :12] + rate_variance * _GYRO) @ matrix.T
        covariance = (covariance + covariance.T) / 2
        self._vouched = tracker.placed and tracker.locked
        self._doubt = self._measure_doubt(tracker)
        covariance.ravel()[::13] += self._doubt
        self._pose_covariance, self._twist_covariance = covariance[:6, :6], covariance[6:, 6:]

    def _measure_doubt(self, tracker: Tracker) -> Array:
        """A filter in the wrong basin is confident, so until the search vouches for it, the
        published variance is what geometry alone allows."""
        if self._vouched:
            spreads = [anchor.spread for anchor in tracker.anchors.values() if anchor.settled]
            return np.array([min(spreads, default=0.0) ** 2] * 3 + [0.0] * 9)
        _, velocity, position = se23.parts(tracker.filter.pose)
        settled = [anchor.distance for anchor in tracker.anchors.values() if anchor.settled]
        for name, anchor in tracker.anchors.items():
            change = abs(anchor.distance - self._first_ranges.setdefault(name, anchor.distance))
            self._reach = max(self._reach, change)
        spread = max(settled) ** 2 if any(settled) else position @ position + self._reach**2
        sigmas = [DOUBT_TILT] * 2 + [DOUBT_HEADING]
        return np.r_[[spread] * 3, np.square(sigmas), [velocity @ velocity + 1] * 3,
                     [DOUBT_RATE**2] * 3]

    def odometry(self, stamp: int, since: Integrator) -> Odometry:
        start, t = self._attitude, since.elapsed
        (x, y, z), (u, v, w) = self._position, self._velocity
        kick, shift = rotate(start, since.velocity), rotate(start, since.position)
        attitude = multiply(start, since.attitude)
        fall, arm = self._gravity * t, rotate(attitude, self._arm)
        position = (x + u * t + shift[0] + arm[0], y + v * t + shift[1] + arm[1],
                    z + (w - fall / 2) * t + shift[2] + arm[2])
        u, v, w = rotate(conjugate(attitude), (u + kick[0], v + kick[1], w + kick[2] - fall))
        (p, q, r), (a, b, c) = since.rate, self._arm
        velocity = u + q * c - r * b, v + r * a - p * c, w + p * b - q * a
        rate = since.rate
        if self._to_body != IDENTITY:
            attitude = multiply(attitude, conjugate(self._to_body))
            velocity, rate = rotate(self._to_body, velocity), rotate(self._to_body, rate)
        return Odometry(stamp, position, attitude, velocity, rate, self._pose_covariance,
                        self._twist_covariance)

    def joint_covariance(self) -> Array:
        tracker = self._tracker
        belief, count = tracker.filter.belief(), len(tracker.anchors)
        rows = np.r_[6:9, :6, landmark_rows(np.arange(count), 3).ravel()]
        matrix = np.eye(len(belief.covariance))[rows]
        matrix[:3, :3] = -so3.skew(belief.pose[:3, :3] @ self.mount.arm)
        doubts = [self._anchor_doubt(anchor) for anchor in tracker.anchors.values()]
        return matrix @ belief.covariance @ matrix.T + np.diag(
            np.r_[self._doubt[:9], np.repeat(doubts, 3)]
        )

    def _anchor_doubt(self, anchor: Anchor) -> float:
        if anchor.settled and not anchor.doubted:
            return anchor.spread**2
        anywhere = 4 / 3 * anchor.distance**2  # on a sphere, seen from a point of it
        if not self._vouched:
            return anywhere + self._doubt[0]
        return anywhere if anchor.doubted else min(anywhere, anchor.spread**2)

    def landmarks(
        self, known: KnownMap, used: Counter[str], rejected: Counter[str]
    ) -> list[Landmark]:
        tracker = self._tracker
        belief, landmarks = tracker.filter.belief(), []
        for slot, (name, anchor) in enumerate(tracker.anchors.items()):
            rows = slice(CORE + 4 * slot, CORE + 4 * slot + 4)
            mean, own = belief.landmarks[slot], belief.covariance[rows, rows]
            if not self._vouched and name in known.anchors:  # a lost filter may have bent the map
                kept = known.only([name])
                mean, own = kept.landmarks[0], kept.covariance[9:, 9:]
            state: LandmarkState = "settled" if anchor.settled else "unsettled"
            reason, shell = anchor.reason, None
            if anchor.doubted:
                state, reason = "unsettled", "its ranges disagree with the map: moved or blocked?"
            elif anchor.heard_from is not None and anchor.spread > anchor.distance / 2:
                state, shell = (
                    "unknown_bearing",
                    (anchor.heard_from + self._origin, anchor.distance),
                )
            landmarks.append(Landmark(
                name, mean[:3] + self._origin,
                own[:3, :3] + self._anchor_doubt(anchor) * so3.IDENTITY, state,
                float(mean[3]), float(np.sqrt(abs(own[3, 3]))), reason, shell,
                used[name], rejected[name],
            ))
        return landmarks
