"""Latitude, longitude and height on WGS 84, and east, north, up about an origin."""

from collections.abc import Sequence

import numpy as np

from . import Array, so3

_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3

Place = Sequence[float] | Array  # degrees, degrees, and metres above the ellipsoid


def _prime_radius(latitude: float) -> float:
    return _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)


def _centred(place: Place) -> Array:
    latitude, longitude = np.radians(place[:2])
    radius, height = _prime_radius(latitude), place[2]
    across = (radius + height) * np.cos(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude),
                     (radius * (1 - _ECCENTRICITY_SQUARED) + height) * np.sin(latitude)])


def _axes(origin: Place) -> Array:
    """East, north and up, as columns in earth-centred axes."""
    latitude, longitude = np.radians(origin[:2])
    return so3.from_rpy(np.pi / 2 - latitude, 0.0, np.pi / 2 + longitude)


def to_local(origin: Place, place: Place) -> Array:
    return (_centred(place) - _centred(origin)) @ _axes(origin)


def to_geodetic(origin: Place, point: Place) -> tuple[float, float, float]:
    x, y, z = _centred(origin) + _axes(origin) @ point
    across, latitude = np.hypot(x, y), np.radians(origin[0])
    for _ in range(5):  # each pass gains two digits
        lift = _ECCENTRICITY_SQUARED * _prime_radius(latitude) * np.sin(latitude)
        latitude = np.arctan2(z + lift, across)
    height = np.hypot(across, z + lift) - _prime_radius(latitude)
    return float(np.degrees(latitude)), float(np.degrees(np.arctan2(y, x))), float(height)
