"""Latitude, longitude and height on WGS 84, and the Cartesian frames of REP 105."""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry.sim3 import Sim3

_RADIUS, _FLATTENING = 6378137.0, 1 / 298.257223563
_E2 = _FLATTENING * (2 - _FLATTENING)
_ITERATIONS = 6  # each gains two digits


def to_ecef(places: Array) -> Array:
    """Rows (..., 3) of degrees north, degrees east and metres, in the Earth-centred frame."""
    latitude, longitude = np.radians(places[..., 0]), np.radians(places[..., 1])
    normal = _RADIUS / np.sqrt(1 - _E2 * np.sin(latitude) ** 2)
    across = (normal + places[..., 2]) * np.cos(latitude)
    along = (normal * (1 - _E2) + places[..., 2]) * np.sin(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), along], axis=-1)


def to_geodetic(points: Array) -> Array:
    """The inverse of `to_ecef`."""
    across, along = np.hypot(points[..., 0], points[..., 1]), points[..., 2]
    latitude = np.arctan2(along, across * (1 - _E2))
    for _ in range(_ITERATIONS):
        normal = _RADIUS / np.sqrt(1 - _E2 * np.sin(latitude) ** 2)
        latitude = np.arctan2(along + _E2 * normal * np.sin(latitude), across)
    height = across * np.cos(latitude) + along * np.sin(latitude) - _RADIUS**2 / normal
    longitude = np.arctan2(points[..., 1], points[..., 0])
    return np.stack([np.degrees(latitude), np.degrees(longitude), height], axis=-1)


def ecef_from_enu(datum: Array) -> Sim3:
    """The frame at a place (3,) whose axes point east, north and up."""
    (sin_lat, sin_lon), (cos_lat, cos_lon) = (f(np.radians(datum[:2])) for f in (np.sin, np.cos))
    east, up = (-sin_lon, cos_lon, 0), (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)
    return Sim3(1.0, np.column_stack([east, np.cross(up, east), up]), to_ecef(datum))
