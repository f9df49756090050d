"""The messages that the node publishes, built without ROS so that a bag can hold the same ones."""

import json
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...estimator import Estimator
from ...parameters import Config
from ...types import Odometry
from .diagnostics import estimator_diagnostics
from .markers import landmark_markers
from .parts import SECOND, Fields, header, pose, xyz

# Turns a type name and nested dicts of fields into a message. Absent fields take their defaults,
# and messages that it made earlier may stand in for dicts.
Factory = Callable[[str, Fields], Any]

ODOMETRY = "nav_msgs/msg/Odometry"
TF = "tf2_msgs/msg/TFMessage"
DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"
MAP_TOPICS = {
    "path": "nav_msgs/msg/Path",
    "landmarks": "visualization_msgs/msg/MarkerArray",
    "landmark_estimates": ODOMETRY,
    "joint_covariance": "std_msgs/msg/Float64MultiArray",
}
MAP_PERIOD = 1.0  # s, for the topics above and the diagnostics
PATH_STEP = SECOND // 5


def frame_name(template: str, namespace: str) -> str:
    return template.replace("{ns}", namespace.strip("/")).lstrip("/")


class Messages:
    """Builds every output. The only state that it keeps is the path."""

    def __init__(self, config: Config, make: Factory, namespace: str = "") -> None:
        self._make = make
        self.map_frame = frame_name(config["frames.map"], namespace)
        self.odom_frame = frame_name(config["frames.odom"], namespace)
        self.body_frame = frame_name(config["frames.body"], namespace)
        self._path: deque[Any] = deque(maxlen=config["output.path_length"])
        self._path_stamp: int | None = None
        self._resets = 0

    def odometry(self, odometry: Odometry) -> Any:
        return self._make(ODOMETRY, {
            "header": header(odometry.stamp, self.map_frame),
            "child_frame_id": self.body_frame,
            "pose": {
                "pose": pose(odometry.position, odometry.orientation),
                "covariance": odometry.pose_covariance.ravel().tolist(),
            },
            "twist": {
                "twist": {"linear": xyz(odometry.velocity),
                          "angular": xyz(odometry.angular_velocity)},
                "covariance": odometry.twist_covariance.ravel().tolist(),
            },
        })

    def transform(self, stamp: int, child_frame: str, position: Sequence[float],
                  orientation: Sequence[float]) -> Any:
        return self._make(TF, {"transforms": [{
            "header": header(stamp, self.map_frame),
            "child_frame_id": child_frame,
            "transform": {"translation": xyz(position), "rotation": xyz(orientation)},
        }]})

    def extend_path(self, odometry: Odometry, estimator: Estimator) -> None:
        if self._path_stamp is not None and 0 <= odometry.stamp - self._path_stamp < PATH_STEP:
            return
        self._forget_old_frame(estimator)
        self._path_stamp = odometry.stamp
        self._path.append(self._make("geometry_msgs/msg/PoseStamped", {
            "header": header(odometry.stamp, self.map_frame),
            "pose": pose(odometry.position, odometry.orientation),
        }))

    def map_messages(self, topic: str, stamp: int, estimator: Estimator) -> list[Any]:
        """What is due on one of `MAP_TOPICS`."""
        build = getattr(self, f"_build_{topic}")
        return [self._make(MAP_TOPICS[topic], fields)
                for fields in build(header(stamp, self.map_frame), estimator)]

    def diagnostics(self, stamp: int, node: str, estimator: Estimator, *more: Fields) -> Any:
        entries = estimator_diagnostics(node, estimator.status(), estimator.landmarks())
        return self._make(DIAGNOSTICS, {"header": header(stamp, ""), "status": [*entries, *more]})

    def _forget_old_frame(self, estimator: Estimator) -> None:
        if estimator.resets != self._resets:
            self._resets = estimator.resets
            self._path.clear()

    def _build_path(self, head: Fields, estimator: Estimator) -> list[Fields]:
        self._forget_old_frame(estimator)
        return [{"header": head, "poses": list(self._path)}] if self._path.maxlen else []

    def _build_landmarks(self, head: Fields, estimator: Estimator) -> list[Fields]:
        return [{"markers": landmark_markers(head, estimator.landmarks())}]

    def _build_landmark_estimates(self, head: Fields, estimator: Estimator) -> list[Fields]:
        # Odometry is the one standard type with a stamp, a name, a mean and a covariance.
        estimates = []
        for landmark in estimator.landmarks():
            covariance = np.zeros((6, 6))
            if landmark.covariance is not None:
                covariance[:3, :3] = landmark.covariance
            estimates.append({
                "header": head, "child_frame_id": landmark.anchor,
                "pose": {"pose": pose(landmark.position),
                         "covariance": covariance.ravel().tolist()},
            })
        return estimates

    def _build_joint_covariance(self, head: Fields, estimator: Estimator) -> list[Fields]:
        anchors, covariance = estimator.joint_covariance()
        label, size = json.dumps(list(anchors)), len(covariance)
        return [{
            "layout": {"dim": [{"label": label, "size": size, "stride": size * size},
                               {"label": label, "size": size, "stride": size}]},
            "data": covariance.ravel().tolist(),
        }]
