"""Satellite fixes from messages and files."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.text.decoding import MEGABYTE, number, read_text, shown
from simsync_ros.io.text.tables import stamp_ns, table
from simsync_ros.vision.sensors import Fix

ANY = "auto"  # in place of a topic: the input's own fixes

_USUAL_M, _BEST_M, _UNKNOWN_M = 2.0, 0.02, 1e3  # deviations
_VERTICAL = 1.5  # times the horizontal deviation, if only that is stated
_HIGHEST_M, _FARTHEST_ANTENNA_M = 1e5, 20.0
_NO_FIX = -1  # a driver that sets no status leaves 0, or -2 since Jazzy
_ACCURACY, _HEADER = "accuracy", 1000  # a column, and the characters in which it is looked for
_COLUMNS = (
    "timestamp|time|stamp|t",
    "latitude|lat",
    "longitude|lon|long|lng",
    "altitude|alt|height",
)


def fix_of(
    stamp: int, place: Iterable[float], horizontal: float = 0.0, vertical: float = 0.0
) -> Fix | None:
    """None for what a receiver sends without a fix. A deviation of 0 is not stated."""
    latitude, longitude, height = map(float, place)
    if not (abs(latitude) <= 90 and abs(longitude) <= 360) or latitude == longitude == 0:
        return None
    horizontal = horizontal if horizontal > 0 else _USUAL_M
    vertical = vertical if vertical > 0 else _VERTICAL * horizontal
    if not abs(height) < _HIGHEST_M:
        height, vertical = 0.0, _UNKNOWN_M
    deviations = np.clip([horizontal, vertical], _BEST_M, _UNKNOWN_M).tolist()
    return Fix(int(stamp), (latitude, longitude, height), *deviations)


def fix_in(message: Any, stamp: int) -> Fix | None:
    """That of a sensor_msgs/NavSatFix."""
    if message.status.status == _NO_FIX:
        return None
    east, north, up = np.nan_to_num(np.array(message.position_covariance)[::4]).clip(0, 1e12)
    stated = (math.sqrt((east + north) / 2), math.sqrt(up)) * bool(message.position_covariance_type)
    return fix_of(stamp, (message.latitude, message.longitude, message.altitude), *stated)


def read_fixes(path: Path | str) -> Iterator[Fix | None]:
    """Rows of `timestamp latitude longitude altitude`, and `accuracy` if a header names that."""
    text = read_text(path, 256 * MEGABYTE)
    columns = (*_COLUMNS, _ACCURACY) if _ACCURACY in text[:_HEADER].lower() else _COLUMNS
    for line, fields in table(text, path, columns, further_columns=True):
        values = [number(field, path, line) for field in fields[1:]]
        if abs(values[0]) > 90 or abs(values[1]) > 360:
            raise InputError(f"{path}, line {line}: the latitude and longitude must be degrees")
        yield fix_of(stamp_ns(fields[0], path, line), values[:3], *values[3:])


def parse_antenna(text: str) -> Array | None:
    """The position (3,) in `x y z`; None for an empty text."""
    if not (fields := text.replace(",", " ").strip("[] ").split()):
        return None
    try:
        if len(fields) == 3 and all(abs(float(field)) < _FARTHEST_ANTENNA_M for field in fields):
            return np.array(fields, float)
    except ValueError:
        pass
    raise InputError(f"input.antenna takes x y z in metres from the camera, got {shown(text)}")
