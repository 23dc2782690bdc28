"""COLMAP's `cameras.txt` and `cameras.bin`."""

import re
import struct
from pathlib import Path

from simsync_ros.errors import InputError
from simsync_ros.io.formats.calibration.stated import (
    Calibration,
    Lens,
    make_lens,
    naming,
    pinhole_matrix,
)
from simsync_ros.io.text.decoding import number, rows, shown

# Each model's id, its count of focal lengths and of distortion terms, and whether it is a fisheye.
_MODELS = {
    "SIMPLE_PINHOLE": (0, 1, 0, False),
    "PINHOLE": (1, 2, 0, False),
    "SIMPLE_RADIAL": (2, 1, 1, False),
    "RADIAL": (3, 1, 2, False),
    "OPENCV": (4, 2, 4, False),
    "OPENCV_FISHEYE": (5, 2, 4, True),
    "FULL_OPENCV": (6, 2, 8, False),
    "SIMPLE_RADIAL_FISHEYE": (8, 1, 1, True),
    "RADIAL_FISHEYE": (9, 1, 2, True),
}
_ROW = re.compile(r'^[ \t"]*\d+[ \t,;"]+[A-Z][A-Z_]+[ \t,;"]+\d+[ \t,;"]+\d+', re.MULTILINE)
_COUNT, _RECORD = struct.Struct("<Q"), struct.Struct("<IiQQ")
PIXEL_CENTRE = 0.5  # COLMAP counts from the corner of the first pixel, ROS from its centre

_Record = tuple[str, tuple[float, ...]]  # the model; the size and the parameters


def looks_like_colmap(text: str) -> bool:
    """Whether a text has a row of `id MODEL width height ...`."""
    return _ROW.search(text) is not None


class ColmapCameras(Calibration):
    """A file whose cameras are all the same."""

    def __init__(self, content: str | bytes, path: Path | str) -> None:
        self._content, self._path = content, path

    def left(self) -> Lens:
        """The one camera."""
        content = self._content
        with naming(self._path):
            cameras = set(_unpack(content) if isinstance(content, bytes) else self._parse(content))
            if len(cameras) != 1:
                raise InputError(
                    f"it holds {len(cameras)} different cameras, and a recording has one; run "
                    "COLMAP with --ImageReader.single_camera 1, or keep one row"
                )
            return _lens(*cameras.pop())

    def _parse(self, text: str) -> list[_Record]:
        return [
            (fields[1], tuple(number(field, self._path, line) for field in fields[2:]))
            for line, fields in rows(text)
            if fields[0].isdigit() and len(fields) > 1
        ]


def _unpack(data: bytes) -> list[_Record]:
    names = {about[0]: name for name, about in _MODELS.items()}
    cameras, offset = [], _COUNT.size
    try:
        for _ in range(_COUNT.unpack_from(data)[0]):
            _, model, *size = _RECORD.unpack_from(data, offset)
            name = names.get(model, f"number {model}")
            count = _parameter_count(name)
            parameters = struct.unpack_from(f"<{count}d", data, offset + _RECORD.size)
            cameras.append((name, (*size, *parameters)))
            offset += _RECORD.size + 8 * count
    except struct.error:
        raise InputError("it is cut short, or is not COLMAP's cameras.bin") from None
    return cameras


def _parameter_count(name: str) -> int:
    if name not in _MODELS:
        raise InputError(f"the camera model {shown(name)} is not one of {', '.join(_MODELS)}")
    return _MODELS[name][1] + 2 + _MODELS[name][2]


def _lens(name: str, values: tuple[float, ...]) -> Lens:
    size, parameters = values[:2], values[2:]
    if len(parameters) != (count := _parameter_count(name)):
        raise InputError(f"{name} takes {count} parameters, found {len(parameters)}")
    _, focals, _, is_fisheye = _MODELS[name]
    cx, cy, *terms = parameters[focals:]
    k = pinhole_matrix(values[2], values[1 + focals], cx - PIXEL_CENTRE, cy - PIXEL_CENTRE)
    terms += [0.0] * (4 - len(terms))
    return make_lens(size, k, "equidistant" if is_fisheye else "", terms)
