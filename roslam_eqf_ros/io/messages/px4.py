"""The estimate as `px4_msgs/VehicleOdometry`, whose frames all have z down."""

import numpy as np

from ...geometry import Array, quaternion
from ...types import Odometry
from .parts import Fields

VEHICLE_ODOMETRY = "px4_msgs/msg/VehicleOdometry"
# The same in every release from 1.14 on.
LAYOUT = {
    "timestamp": "uint64", "timestamp_sample": "uint64", "pose_frame": "uint8",
    "position": "float32[3]", "q": "float32[4]", "velocity_frame": "uint8",
    "velocity": "float32[3]", "angular_velocity": "float32[3]", "position_variance": "float32[3]",
    "orientation_variance": "float32[3]", "velocity_variance": "float32[3]",
    "reset_counter": "uint8", "quality": "int8",
}
POSE_FRAME_NED, POSE_FRAME_FRD, VELOCITY_FRAME_BODY_FRD = 1, 2, 3

# Half turns, each of which is its own inverse.
_FLU_TO_FRD = (1.0, 0.0, 0.0, 0.0)
_ENU_TO_NED = (0.5**0.5, 0.5**0.5, 0.0, 0.0)


def vehicle_odometry(odometry: Odometry, is_east_north_up: bool, jumps: int) -> Fields:
    """Only a map that is placed on the earth may claim that its heading is from north."""
    to_px4 = _ENU_TO_NED if is_east_north_up else _FLU_TO_FRD
    x, y, z, w = quaternion.multiply(quaternion.multiply(to_px4, odometry.orientation), _FLU_TO_FRD)
    pose, twist = odometry.pose_covariance, odometry.twist_covariance
    arrays = {
        "position": quaternion.rotate(to_px4, odometry.position),
        "q": np.array([w, x, y, z]) / np.linalg.norm([w, x, y, z]),  # EKF2 allows 1e-5 of slack
        "velocity": quaternion.rotate(_FLU_TO_FRD, odometry.velocity),
        "angular_velocity": quaternion.rotate(_FLU_TO_FRD, odometry.angular_velocity),
        "position_variance": _variances(to_px4, pose[:3, :3]),
        "orientation_variance": _variances(odometry.orientation, pose[3:, 3:]),
        "velocity_variance": twist.diagonal()[:3],
    }
    microseconds = max(odometry.stamp, 0) // 1000
    return {
        "timestamp": microseconds, "timestamp_sample": microseconds,
        "pose_frame": POSE_FRAME_NED if is_east_north_up else POSE_FRAME_FRD,
        "velocity_frame": VELOCITY_FRAME_BODY_FRD, "reset_counter": jumps % 256,
        **{name: np.array(values, np.float32) for name, values in arrays.items()},
    }


def _variances(frame: quaternion.Quaternion, covariance: Array) -> Array:
    """Along the axes of a frame, which is given in the covariance's own."""
    axes = np.array([quaternion.rotate(frame, axis) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1))])
    return (axes @ covariance * axes).sum(1)
