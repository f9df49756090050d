"""Satellite fixes, which put the map in east, north, up."""

from typing import Any

from .stream import Stream, Unusable, Values

UNSTATED_SIGMAS = 2.5, 5.0  # m, of a receiver that gives no covariance


def _read(message: Any) -> Values:
    if message.status.status < 0:
        raise Unusable("the receiver has no fix")
    east, north, up = (float(value) for value in message.position_covariance[::4])
    stated = message.position_covariance_type and min(east, north, up) > 0
    sigmas = (max(east, north) ** 0.5, up**0.5) if stated else UNSTATED_SIGMAS
    return message.latitude, message.longitude, message.altitude, *sigmas


def _write(values: Values) -> dict[str, Any]:
    latitude, longitude, altitude, across, up = values
    return {"status": {"status": 0, "service": 1}, "latitude": latitude, "longitude": longitude,
            "altitude": altitude, "position_covariance_type": 2,
            "position_covariance": [across**2, 0.0, 0.0, 0.0, across**2, 0.0, 0.0, 0.0, up**2]}


STREAM = Stream("gnss", "a GNSS receiver", ("lat", "lon", "alt", "sigma_h", "sigma_v"),
                {"sensor_msgs/msg/NavSatFix": _read}, _write)
