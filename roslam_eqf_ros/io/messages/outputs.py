"""The messages that the node publishes, built without ROS so that a bag can hold the same ones."""

import json
from array import array
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...estimator import Estimator
from ...estimator.continuous import ContinuousOdometry, map_to_odom
from ...geometry import earth, quaternion
from ...parameters import Config
from ...types import Landmark, Odometry, Status
from .autopilot import MAVROS_TOPIC, POSITION_KNOWN, Feed
from .changes import Changes
from .diagnostics import anchor_diagnostic, diagnosed, estimator_diagnostic
from .heading import about_z, yaw_of
from .markers import Markers
from .pace import Pace
from .parts import Fields, header, pose
from .px4 import VEHICLE_ODOMETRY, vehicle_odometry
from .wire import OdometryWriter, PathWriter, TransformWriter, diagnostic_array

# Turns a type name and nested dicts of fields into a message. Absent fields take their defaults.
Factory = Callable[[str, Fields], Any]
# What is due on a topic, in portions that are each quick to build. A message may be in wire form.
Batches = Iterator[list[Any]]

ODOMETRY = "nav_msgs/msg/Odometry"
POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
TF = "tf2_msgs/msg/TFMessage"
DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"
FIX, FIX_TOPIC = "sensor_msgs/msg/NavSatFix", "estimated_fix"  # `fix` is the receiver's
CONTINUOUS_TOPIC = "odometry_continuous"
MAP_TOPICS = {
    "path": "nav_msgs/msg/Path",
    "landmarks": "visualization_msgs/msg/MarkerArray",
    "landmark_estimates": ODOMETRY,
    "joint_covariance": "std_msgs/msg/Float64MultiArray",
}
MAP_PERIOD = 1.0  # s, for the topics above and the diagnostics
PATH_PERIOD, FIX_PERIOD, POSE_PERIOD = 0.2, 0.1, 0.2  # s
STATUS_NO_FIX, STATUS_FIX, COVARIANCE_TYPE_KNOWN = -1, 0, 3  # constants of NavSatFix
_STILL, _NO_COVARIANCE = (0.0, 0.0, 0.0), np.zeros((6, 6))


def frame_name(template: str, namespace: str) -> str:
    return template.replace("{ns}", namespace.strip("/")).lstrip("/")


class Messages:
    """Builds every output. It remembers the path, and what it has told of a large map.

    `odometry_topic` is that topic's name after remapping.
    """

    def __init__(self, config: Config, make: Factory, namespace: str = "",
                 odometry_topic: str = "") -> None:
        self._make = make
        self.map_frame = frame_name(config["frames.map"], namespace)
        self.odom_frame = frame_name(config["frames.odom"], namespace)
        self.body_frame = frame_name(config["frames.body"], namespace)
        self.odometry = OdometryWriter(self.map_frame, self.body_frame)
        self._path = PathWriter(self.map_frame, config["output.path_length"])
        self._path_pace, self._fix_pace = Pace(PATH_PERIOD), Pace(FIX_PERIOD)
        self._pose_pace = Pace(POSE_PERIOD)
        self._resets = 0
        self._for_autopilot = config["output.autopilot"] != "none"
        self.px4_feed = Feed(config, "px4") if config["output.px4_topic"] else None
        to_mavros = (odometry_topic or config["output.odometry_topic"]).endswith(MAVROS_TOPIC) or (
            self._for_autopilot and not self.px4_feed)
        self.mavros_feed = Feed(config, "ardupilot") if to_mavros else None
        self.continuous = None
        if config["output.tf"] == "map_to_odom_to_body":
            self.continuous = ContinuousMessages(self, config["output.tf_planar"])
        self._markers = Markers()
        self._estimates, self._diagnoses = Changes(_estimated, 256), Changes(diagnosed, 64)

    def holds_back(self, estimator: Estimator) -> bool:
        """Whether no pose of any kind is to be published just now."""
        return self._for_autopilot and estimator.state not in POSITION_KNOWN

    @property
    def holds_back_attitude(self) -> bool:
        """An autopilot's feed has just found it wrong. MAVROS can read TF and poses too."""
        return self._for_autopilot and any(
            feed.is_mount_wrong for feed in (self.px4_feed, self.mavros_feed) if feed)

    def own_odometry(self, odometry: Odometry, estimator: Estimator) -> bytes | None:
        """For `output.odometry_topic`. None if that feeds an autopilot, and nothing is safe."""
        shaped = self.mavros_feed.shape(odometry, estimator) if self.mavros_feed else odometry
        return self.odometry(shaped) if shaped else None

    def px4_odometry(self, odometry: Odometry, estimator: Estimator) -> Any:
        """None if there is no such topic, or nothing is safe to send."""
        if not (self.px4_feed and (shaped := self.px4_feed.shape(odometry, estimator))):
            return None
        return self._make(VEHICLE_ODOMETRY, vehicle_odometry(
            shaped, self.px4_feed.faces_north, estimator.jumps))

    def pose(self, odometry: Odometry, estimator: Estimator) -> Any:
        """None while the position is not known or the attitude is wrong, or no pose is due."""
        if self.holds_back_attitude:
            return None
        if not (self._pose_pace.is_due(odometry.stamp) and estimator.state in POSITION_KNOWN):
            return None
        return self._make(POSE, {
            "header": header(odometry.stamp, self.map_frame),
            "pose": {"pose": pose(odometry.position, odometry.orientation),
                     "covariance": odometry.pose_covariance.ravel().tolist()},
        })

    def fix(self, odometry: Odometry, estimator: Estimator) -> Any:
        """None while the map is not placed on the earth, or no fix is due."""
        origin = estimator.origin
        if origin is None or not self._fix_pace.is_due(odometry.stamp):
            return None
        latitude, longitude, altitude = earth.to_geodetic(origin, odometry.position)
        is_trusted = estimator.state in POSITION_KNOWN
        return self._make(FIX, {
            "header": header(odometry.stamp, self.body_frame),
            "status": {"status": STATUS_FIX if is_trusted else STATUS_NO_FIX},
            "latitude": latitude, "longitude": longitude, "altitude": altitude,
            "position_covariance": odometry.pose_covariance[:3, :3].ravel().tolist(),
            "position_covariance_type": COVARIANCE_TYPE_KNOWN,
        })

    def extend_path(self, odometry: Odometry, estimator: Estimator) -> None:
        if self._path_pace.is_due(odometry.stamp):
            self._forget_old_frame(estimator)
            self._path.add(odometry)

    def map_messages(self, topic: str, stamp: int, estimator: Estimator) -> Batches:
        """For one of `MAP_TOPICS`. A small map takes one batch."""
        return getattr(self, f"_build_{topic}")(stamp, estimator)

    def diagnostics(self, stamp: int, node: str, estimator: Estimator, *more: Fields,
                    status: Status | None = None) -> Batches:
        """The first message holds the estimator's entry, and those in `more`. A `status` is
        reported in place of the estimator's own."""
        landmarks = estimator.landmarks(joint=False)
        first = [estimator_diagnostic(node, status or estimator.status(), len(landmarks))]
        for batch in self._diagnoses.batches(landmarks):
            entries = [*first, *(anchor_diagnostic(node, mark) for mark in batch), *more]
            yield [diagnostic_array(stamp, entries)]
            first, more = [], ()

    def _forget_old_frame(self, estimator: Estimator) -> None:
        if estimator.resets != self._resets:
            self._resets = estimator.resets
            self._path.poses.clear()

    def _build_path(self, stamp: int, estimator: Estimator) -> Batches:
        self._forget_old_frame(estimator)
        if self._path.poses.maxlen:
            yield [self._path(stamp)]

    def _build_landmarks(self, stamp: int, estimator: Estimator) -> Batches:
        landmarks = estimator.landmarks(joint=False)
        for markers in self._markers.arrays(header(stamp, self.map_frame), landmarks):
            yield [self._make(MAP_TOPICS["landmarks"], {"markers": markers})]

    def _build_landmark_estimates(self, stamp: int, estimator: Estimator) -> Batches:
        for batch in self._estimates.batches(estimator.landmarks(joint=False)):
            yield [self._estimate(stamp, mark) for mark in batch]

    def _estimate(self, stamp: int, landmark: Landmark) -> bytes:
        """Odometry is the one standard type with a stamp, a name, a mean and a covariance."""
        covariance = np.zeros((6, 6))
        if landmark.covariance is not None:
            covariance[:3, :3] = landmark.covariance
        return OdometryWriter(self.map_frame, landmark.anchor)(Odometry(
            stamp, landmark.position.tolist(), quaternion.IDENTITY, _STILL, _STILL, covariance,
            _NO_COVARIANCE))

    def _build_joint_covariance(self, stamp: int, estimator: Estimator) -> Batches:
        anchors, covariance = estimator.joint_covariance()
        label, size = json.dumps(list(anchors)), len(covariance)
        yield [self._make(MAP_TOPICS["joint_covariance"], {
            "layout": {"dim": [{"label": label, "size": size, "stride": size * size},
                               {"label": label, "size": size, "stride": size}]},
            "data": array("d", covariance.astype(float).tobytes()),
        })]


class ContinuousMessages:
    """The odometry that never jumps, and the correction from the map to its frame."""

    def __init__(self, frames: Messages, is_planar: bool) -> None:
        self._is_planar, self._odometry = is_planar, ContinuousOdometry()
        self._write = OdometryWriter(frames.odom_frame, frames.body_frame)
        self._to_odom = TransformWriter(frames.map_frame, frames.odom_frame)
        self._to_body = TransformWriter(frames.odom_frame, frames.body_frame)

    def follow(self, in_map: Odometry) -> tuple[bytes, list[bytes]]:
        """For `CONTINUOUS_TOPIC`, and for TF."""
        in_odom = self._odometry.follow(in_map)
        if self._is_planar:
            in_map, in_odom = _flat(in_map), _flat(in_odom)
        return self._write(in_odom), [
            self._to_odom(in_map.stamp, *map_to_odom(in_map, in_odom)),
            self._to_body(in_map.stamp, in_odom.position, in_odom.orientation)]


def _flat(odometry: Odometry) -> Odometry:
    return odometry._replace(position=(*odometry.position[:2], 0.0),
                             orientation=about_z(yaw_of(odometry.orientation)))


def _estimated(landmark: Landmark) -> object:
    covariance = landmark.covariance
    return landmark.position.tobytes(), None if covariance is None else covariance.tobytes()
