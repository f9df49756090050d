"""Turns the filter's state into what users see: body-frame odometry, and honest covariances."""

import math

import numpy as np

from ..filters.integrator import Integrator
from ..filters.odometer import Odometer
from ..geometry import Array, se23, so3
from ..geometry.quaternion import IDENTITY, conjugate, from_rows, multiply, rotate
from ..sensors.model import Model
from ..types import Odometry
from .monitor import LEAST_FAULT, Anchor, sensitivities
from .register import Register
from .tracker import Hold, Tracker

# Standard deviations for a pose that nothing vouches for.
DOUBT_TILT, DOUBT_HEADING, DOUBT_RATE = 0.1, 1.0, 0.03
DOUBT_PERIOD = 0.5  # s
_RATE = np.diag([0.0] * 9 + [1.0] * 3)


class Readout:
    """Holds the filter's last step in plain floats, and extends it to every IMU sample."""

    def __init__(self, model: Model, register: Register) -> None:
        self._model, self._register, self._origin = model, register, register.centre.tolist()
        mount = model.mount
        self._gravity, self._arm = -float(model.gravity[2]), mount.arm.tolist()
        self._to_body = from_rows(mount.rotation.tolist())
        # From the errors of pose and gyroscope to those of ROS's pose and twist: the fixed part.
        self._to_ros = matrix = np.zeros((12, 12))
        matrix[:3, 6:9] = matrix[3:6, :3] = so3.IDENTITY
        matrix[6:9, 9:], matrix[9:, 9:] = mount.rotation @ so3.skew(mount.arm), -mount.rotation
        self._judged: Tracker | None = None
        self._judged_at = 0.0
        self._first_ranges: dict[str, float] = {}
        # The vehicle has gone at least this far from its start.
        self.reach_variance = self._reach = 0.0

    def refresh(self, tracker: Tracker, rate_variance: float) -> None:
        """`rate_variance` is that of one gyroscope sample."""
        self._tracker, state, mount = tracker, tracker.filter, self._model.mount
        rows = state.pose.tolist()[:3]
        self._attitude = from_rows(rows)
        *_, self._velocity, (x, y, z) = zip(*rows, strict=True)
        (a, b, c), (east, north, up) = rotate(self._attitude, self._arm), self._origin
        self._position = x + east, y + north, z + up
        matrix = self._to_ros
        matrix[:3, :3] = (0, z + c, -y - b), (-z - c, 0, x + a), (y + b, -x - a, 0)  # -skew
        matrix[6:9, 3:6] = mount.rotation.dot(state.pose[:3, :3].T)
        own = state.covariance[:12, :12]
        if not self._model.inertial:  # the twist is then the odometry's own
            speed, turn = (self._model.config[f"odometry.{name}noise"] for name in ("", "turn_"))
            own = np.pad(own[:9, :9], (0, 3)) + 10 * np.diag(np.repeat([0, speed, 0, turn], 3) ** 2)
        covariance = matrix.dot(own + rate_variance * _RATE).dot(matrix.T)
        self.doubt = self._measure_doubt(tracker)
        covariance = (covariance + covariance.T) / 2 + self.doubt
        self._pose_covariance, self._twist_covariance = covariance[:6, :6], covariance[6:, 6:]

    def _measure_doubt(self, tracker: Tracker) -> Array:
        """A filter in the wrong basin is confident, so until the search vouches for it, the
        published variance is what geometry alone allows."""
        if tracker.hold in (Hold.FIRM, Hold.LOOSE):
            if tracker is not self._judged or tracker.time > self._judged_at + DOUBT_PERIOD:
                self._judged, self._judged_at = tracker, tracker.time
                self._vouched = np.zeros((12, 12))
                slack = self._register.slack(tracker.filter.pose[:3, 4], tracker.anchors)
                self._vouched[:3, :3] = tracker.doubt + slack * so3.IDENTITY + self._pull(tracker)
            return self._vouched
        _, velocity, position = se23.parts(tracker.filter.pose)
        settled = [anchor.distance for anchor in tracker.anchors.values() if anchor.grade.settled]
        for name, anchor in tracker.anchors.items():
            change = abs(anchor.distance - self._first_ranges.setdefault(name, anchor.distance))
            self._reach = max(self._reach, change)
        spread = max(settled) ** 2 if any(settled) else position @ position + self._reach**2
        sigmas = [DOUBT_TILT] * 2 + [DOUBT_HEADING]
        self.reach_variance = spread
        return np.diag(np.r_[[spread] * 3, np.square(sigmas), [velocity @ velocity + 1] * 3,
                             [DOUBT_RATE**2] * 3])

    def _in_use(self, tracker: Tracker) -> tuple[list[Anchor], Array, Array]:
        """The anchors that hold the pose just now, and their `sensitivities`."""
        pairs = [
            (slot, anchor)
            for slot, anchor in enumerate(tracker.anchors.values())
            if anchor.grade.usable and anchor.heard(tracker.time) and anchor.faulty_since is None
        ]
        state = tracker.filter
        sights = state.landmarks.take([slot for slot, _ in pairs], 0)[:, :3] - state.pose[:3, 4]
        return [anchor for _, anchor in pairs], *sensitivities(sights, self._model.level)

    def _pull(self, tracker: Tracker) -> Array:
        """Covers the way that one anchor's fault may have moved the pose without an alarm: one of
        a size that leaves no trace, or a larger if the anchor's innovations show some of it."""
        anchors, slopes, showing = self._in_use(tracker)
        chance, fault = tracker.scatter.sigma**2 / 4, tracker.scatter.fault
        ways = [[0.0] * 3]
        for anchor, slope, shown in zip(anchors, slopes.tolist(), showing.tolist(), strict=True):
            if shown > 0.1:
                excess = math.sqrt(max(anchor.bias**2 - chance, 0.0))
                size = min(max(excess / shown, LEAST_FAULT / 4), 2 * fault)
                ways.append([size * part for part in slope])
        worst = np.array(max(ways, key=lambda way: math.hypot(*way)))
        return worst[:, None] * worst

    def bounds(self) -> tuple[float, float] | None:
        """Three standard deviations, and the most that one anchor's fault could add unnoticed."""
        tracker, covariance = self._tracker, self._pose_covariance
        if not tracker.trusted:
            return None
        _, slopes, showing = self._in_use(tracker)
        ways = np.abs(slopes * (tracker.scatter.fault / 2 / showing)[:, None])
        across = np.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1])
        return (float(3 * across + np.hypot(*ways.T[:2]).max(initial=0)),
                float(3 * np.sqrt(covariance[2, 2]) + ways[:, 2].max(initial=0)))

    def odometry(self, stamp: int, since: Integrator | Odometer) -> Odometry:
        start, t = self._attitude, since.elapsed
        (x, y, z), (u, v, w) = self._position, self._velocity
        kick, shift = rotate(start, since.velocity), rotate(start, since.position)
        attitude = multiply(start, since.attitude)
        fall, arm = self._gravity * t, rotate(attitude, self._arm)
        position = (x + u * t + shift[0] + arm[0], y + v * t + shift[1] + arm[1],
                    z + (w - fall / 2) * t + shift[2] + arm[2])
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
