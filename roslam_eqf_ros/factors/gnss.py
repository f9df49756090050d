"""Satellite fixes, which put the map in east, north, up."""

from typing import Any

import numpy as np

from ..filters.layout import Block
from ..filters.step import VALUES
from ..geometry import Array, earth, so3
from ..spec import Parameter
from .base import Factor, Residual, Settings, Source, State, of_mean
from .stream import Stream, Unusable, Values

UNSTATED_SIGMAS = 2.5, 5.0  # m, of a receiver that gives no covariance
# The errors of a plain receiver last for a minute, and those of RTK for seconds.
PLAIN_SIGMA, PLAIN_MEMORY = 1.0, 60.0  # m and s
FIXES = Source("gnss", "GNSS is {size:.2f} m from where the ranges put the vehicle, so it is left "
               "out, and its offset is estimated if that lasts. Either it has multipath, or its "
               "base station or the map's origin has changed since the map was made",
               zero="gnss_offset", patience=15.0, needs_anchors=True)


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


class Gnss(Factor):
    name, stream, memory, referenced = "gnss", STREAM, 10.0, True
    dimension, sources = 3, (FIXES,) * 3
    blocks = (Block(FIXES.zero, (0.0, 0.0, 0.0)),)
    parameters = (
        Parameter("gnss.lever_arm", (0.0, 0.0, 0.0),
                  "Position of the antenna from the IMU, in the IMU's axes.", "m", (-20, 20)),
    )

    def __init__(self, config: Settings) -> None:
        self.arm, self.origin = config["gnss.lever_arm"], config["map.origin"]

    def convert(self, stamp: int, values: Values) -> tuple[int, Values]:
        latitude, longitude, _, across, up = values
        if abs(latitude) > 90 or abs(longitude) > 360 or not (latitude or longitude):
            raise Unusable(f"{latitude:.6g}, {longitude:.6g} is no fix in degrees")
        if min(across, up) <= 0:
            across, up = UNSTATED_SIGMAS
        self.origin = self.origin or values[:3]
        return stamp, (*earth.to_local(self.origin, values[:3]).tolist(), across, across, up)

    def residual(self, at: State, rows: Array) -> Residual:
        place, jacobians = at.locate(rows)
        fix, sigma = np.split(rows[:, VALUES:], 2, axis=1)
        lasts = np.clip(PLAIN_MEMORY * sigma[:, 0] / PLAIN_SIGMA, self.memory, PLAIN_MEMORY)
        sigma, weight = of_mean(sigma, rows)
        return Residual(place + at.block(FIXES.zero) - fix, sigma,
                        {**jacobians, FIXES.zero: so3.IDENTITY}, weight * self.memory / lasts)
