"""The headings that `ros2 topic echo --csv` leaves out. A row's length tells its message type."""

from collections.abc import Iterable, Sequence


def _each(path: str, names: Iterable[str]) -> list[str]:
    return [f"{path}/{name}" for name in names]


def _array(path: str, length: int) -> list[str]:
    return [f"{path}[{place}]" for place in range(length)]


_HEADER = ["header/stamp/sec", "header/stamp/nanosec", "header/frame_id"]
_POSE = [*_each("pose/position", "xyz"), *_each("pose/orientation", "xyzw")]
_UNCERTAIN_POSE = [*_POSE, *_array("pose/covariance", 36)]
# Shorter messages are left out, as a row of any other table could pass for one.
_FIELDS = {
    "PoseStamped": _POSE,
    "PoseWithCovarianceStamped": _UNCERTAIN_POSE,
    "Odometry": ["child_frame_id", *_UNCERTAIN_POSE, *_each("twist/linear", "xyz"),
                 *_each("twist/angular", "xyz"), *_array("twist/covariance", 36)],
    "MagneticField": [*_each("magnetic_field", "xyz"), *_array("magnetic_field_covariance", 9)],
    "NavSatFix": ["status/status", "status/service", "latitude", "longitude", "altitude",
                  *_array("position_covariance", 9), "position_covariance_type"],
    "Imu": [heading for name, axes in (("orientation", "xyzw"), ("angular_velocity", "xyz"),
                                       ("linear_acceleration", "xyz"))
            for heading in (*_each(name, axes), *_array(f"{name}_covariance", 9))],
}


def echoed_message(cells: Sequence[str]) -> tuple[str, list[str]] | None:
    """The type and the headings of a row that starts like a message's header."""
    for name, fields in _FIELDS.items():
        if len(cells) == len(_HEADER) + len(fields):
            seconds, nanoseconds, frame = cells[:3]
            if seconds.isdigit() and nanoseconds.isdigit() and not frame.lstrip("-")[:1].isdigit():
                return name, [*_HEADER, *fields]
    return None
