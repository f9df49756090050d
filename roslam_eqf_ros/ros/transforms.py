"""Broadcasts the estimate on `/tf` as REP 105 asks, with the odometry of any `odom` of ours."""

from bisect import bisect_left
from collections import deque
from functools import reduce
from operator import itemgetter, matmul
from typing import Any, NamedTuple

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ..estimator import FaultLog
from ..geometry import quaternion
from ..io.messages.heading import about_z, yaw_of
from ..io.messages.outputs import CONTINUOUS_TOPIC, ODOMETRY, TF, Messages
from ..io.messages.parts import SECOND
from ..io.messages.wire import TransformWriter
from ..parameters import Config
from ..types import Array, Odometry
from .interfaces import message_class
from .loop import Loop

MAX_AGE = SECOND  # of the other source's transform
MAX_CHAIN = 16  # links from the body up to odom


class _Pose(NamedTuple):
    position: Array
    orientation: Any

    def __matmul__(self, other: "_Pose") -> "_Pose":
        return _Pose(self.position + quaternion.rotate(self.orientation, other.position.tolist()),
                     quaternion.multiply(self.orientation, other.orientation))

    def inverse(self) -> "_Pose":
        back = quaternion.conjugate(self.orientation)
        return _Pose(-np.array(quaternion.rotate(back, self.position.tolist())), back)


class _Track:
    """Recent poses of a frame in its parent."""

    def __init__(self, parent: str = "", is_static: bool = False) -> None:
        self.parent, self.is_static = parent, is_static
        self.poses: deque[tuple[int, _Pose]] = deque(maxlen=2000)

    def add(self, stamp: int, pose: _Pose) -> None:
        while self.poses and (self.is_static or self.poses[-1][0] >= stamp):
            self.poses.pop()
        self.poses.append((stamp, pose))

    def at(self, stamp: int) -> _Pose:
        index = bisect_left(self.poses, stamp, key=itemgetter(0))
        late_stamp, late = self.poses[min(index, len(self.poses) - 1)]
        early_stamp, early = self.poses[max(index - 1, 0)]
        share = (stamp - early_stamp) / (late_stamp - early_stamp) if late is not early else 0.0
        first, second = np.array(early.orientation), np.array(late.orientation)
        blend = (1 - share) * first + np.copysign(share, first @ second) * second
        return _Pose((1 - share) * early.position + share * late.position,
                     (blend / np.linalg.norm(blend)).tolist())


class Transforms:
    def __init__(self, node: Node, loop: Loop, config: Config, frames: Messages,
                 faults: FaultLog) -> None:
        self._frames, self._faults = frames, faults
        mode = config["output.tf"]
        self._to_odom = mode == "map_to_odom"
        # A correction stays true for a while, as AMCL's does. The pose of a body does not.
        self._lead = round(config["output.tf_lead"] * SECOND) if self._to_odom else 0
        self._is_planar = config["output.tf_planar"]
        self._turn: quaternion.Quaternion | None = None  # of the last planar transform
        self._publisher = None
        if frames.continuous:
            self._continuous = node.create_publisher(message_class(ODOMETRY), CONTINUOUS_TOPIC, 100)
        if mode == "none":
            return
        try:
            message_type = message_class(TF)
        except ImportError:
            faults.note("no_tf2_msgs", "tf2_msgs is not installed, so no TF is published. "
                        "Install it, or set output.tf to none")
            return
        self._publisher = node.create_publisher(message_type, "/tf", 100)
        self._write = TransformWriter(frames.map_frame,
                                      frames.odom_frame if self._to_odom else frames.body_frame)
        self._own = _Track()
        self._tracks: dict[str, _Track] = {}
        if self._to_odom:
            loop.subscribe(message_type, "/tf",
                           QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT),
                           lambda message, _: self._record(message, False))
            loop.subscribe(message_type, "/tf_static",
                           QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL),
                           lambda message, _: self._record(message, True))

    def publish(self, odometry: Odometry, knows_heading: bool) -> None:
        if self._frames.continuous:
            message, transforms = self._frames.continuous.follow(odometry)
            self._continuous.publish(message)
            if self._publisher:
                for transform in transforms:
                    self._publisher.publish(transform)
            return
        if self._publisher is None:
            return
        pose: Any = odometry.position, odometry.orientation
        if self._to_odom:
            self._own.add(odometry.stamp, _Pose(np.array(odometry.position), odometry.orientation))
            pose = self._map_to_odom(odometry.stamp, knows_heading)
        if pose is not None:
            self._publisher.publish(self._write(odometry.stamp + self._lead, *pose))

    def _record(self, message: Any, is_static: bool) -> None:
        for link in message.transforms:
            child, parent = link.child_frame_id.lstrip("/"), link.header.frame_id.lstrip("/")
            t, q = link.transform.translation, link.transform.rotation
            position, orientation = np.array([t.x, t.y, t.z]), np.array([q.x, q.y, q.z, q.w])
            if not (np.isfinite(position).all() and 0.9 < orientation @ orientation < 1.1):
                self._faults.note("invalid_tf", f"ignored an invalid transform to {child}")
                continue
            # Only the body's ancestors matter. Static links come once, so all of them are kept.
            if is_static or child == self._frames.body_frame or any(
                    child == track.parent for track in self._chain()):
                if child not in self._tracks or self._tracks[child].parent != parent:
                    self._tracks[child] = _Track(parent, is_static)
                stamp = link.header.stamp.sec * SECOND + link.header.stamp.nanosec
                self._tracks[child].add(stamp, _Pose(position, orientation))

    def _chain(self) -> list[_Track]:
        """The known links from the body towards odom."""
        chain: list[_Track] = []
        frame = self._frames.body_frame
        while frame != self._frames.odom_frame and frame in self._tracks and len(chain) < MAX_CHAIN:
            chain.append(self._tracks[frame])
            frame = chain[-1].parent
        return chain

    def _map_to_odom(self, now: int, knows_heading: bool) -> _Pose | None:
        chain, odom = self._chain(), self._frames.odom_frame
        # Both poses must be of one instant: the latest that every source has reached.
        stamp = min([now, *(track.poses[-1][0] for track in chain if not track.is_static)])
        if not chain or chain[-1].parent != odom or now - stamp > MAX_AGE:
            self._faults.note(
                "no_odom_tf", f"no recent transform from {odom} to {self._frames.body_frame}, so "
                "no TF is published. Check frames.odom, or set output.tf to map_to_body")
            return None
        in_map = self._own.at(stamp)
        in_odom = reduce(matmul, (track.at(stamp) for track in reversed(chain)))
        if not self._is_planar:
            return in_map @ in_odom.inverse()
        if knows_heading or self._turn is None:  # otherwise the body turns with its odometry alone
            self._turn = about_z(yaw_of(in_map.orientation) - yaw_of(in_odom.orientation))
        x, y, _ = in_map.position - quaternion.rotate(self._turn, in_odom.position.tolist())
        return _Pose(np.array([x, y, 0.0]), self._turn)
