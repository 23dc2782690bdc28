"""The text format of Bundle Adjustment in the Large (Agarwal et al., ECCV 2010).

BAL cameras look down -z with y up. In memory everything is in optical axes, as elsewhere.
"""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry.rotations import exp_rotation
from simsync_ros.io.atomic import replacing
from simsync_ros.io.text.decoding import number
from simsync_ros.io.text.records import read_packed_text, records
from simsync_ros.io.text.tables import starts_like_number

MAX_CAMERAS = 2000
MAX_OBSERVATIONS = 2_000_000
_OPTICAL_FROM_BAL = np.array([1.0, -1.0, -1.0])
_CAMERA_VALUES = 9
_LARGEST_VALUE = 1e30


@dataclass(frozen=True, eq=False)
class Bundle:
    """Cameras, points and observations. A camera-frame point (x, y, z) with n = (x, y) / z is
    seen at `f (1 + k1 |n|^2 + k2 |n|^4) n`, in pixels from the image centre."""

    rotations: Array  # (C, 3, 3) of `camera_from_world`
    translations: Array  # (C, 3)
    intrinsics: Array  # (C, 3) f, k1, k2
    points: Array  # (P, 3) in the world
    camera_of: Array  # (O,) of each observation
    point_of: Array  # (O,)
    pixels: Array  # (O, 2)

    def in_cameras(self) -> Array:
        """Each observation's point in its camera's frame, (O, 3)."""
        turned = np.einsum("kab,kb->ka", self.rotations[self.camera_of], self.points[self.point_of])
        return turned + self.translations[self.camera_of]

    def predicted_pixels(self) -> Array:
        """Where the cameras see the observations' points, (O, 2)."""
        seen, (focal, k1, k2) = self.in_cameras(), self.intrinsics[self.camera_of].T
        normalized = seen[:, :2] / seen[:, 2:]
        square = (normalized**2).sum(axis=1)
        return (focal * (1 + square * (k1 + square * k2)))[:, None] * normalized


def read_bal(path: Path | str) -> Bundle:
    """Read a BAL file, plain or compressed."""
    return parse_bal(read_packed_text(path), path)


def parse_bal(text: str, path: Path | str) -> Bundle:
    """As `read_bal`, from the file's text. `path` is for messages."""
    rows = _numeric_rows(text, path)
    cameras, points, count = _read_counts(rows, path)
    observations, parameters = array("d"), array("d")
    for line_number, values in islice(rows, count):
        where = f"{path}, line {line_number}"
        if len(values) != 4:
            raise InputError(
                f"{where}: an observation takes 4 values (camera, point, x, y), found "
                f"{len(values)}; is the file truncated, or the count of {count} wrong?"
            )
        for name, index, limit in ("camera", values[0], cameras), ("point", values[1], points):
            if not (index.is_integer() and 0 <= index < limit):
                raise InputError(
                    f"{where}: {name} index {index:g} is out of range 0 to {limit - 1}"
                )
        observations.extend(values)
    expected = _CAMERA_VALUES * cameras + 3 * points
    for line_number, values in rows:
        parameters.extend(values)
        if len(parameters) > expected:
            raise InputError(f"{path}, line {line_number}: more values than the counts announce")
    if len(parameters) < expected:
        raise InputError(
            f"{path} is truncated: it has {len(observations) // 4} of {count} observations and "
            f"{len(parameters)} of {expected} camera and point values"
        )
    seen, flat = np.array(observations).reshape(-1, 4), np.array(parameters)
    if (largest := max(np.abs(seen).max(), np.abs(flat).max())) > _LARGEST_VALUE:
        raise InputError(
            f"{path} holds a value of {largest:g}, past the limit of {_LARGEST_VALUE:g}"
        )
    blocks = flat[: _CAMERA_VALUES * cameras].reshape(cameras, 3, 3)
    if (focal := blocks[:, 2, 0]).min() <= 0:
        raise InputError(f"{path}: camera {focal.argmin()} has a focal length of {focal.min():g}")
    return Bundle(
        _OPTICAL_FROM_BAL[:, None] * exp_rotation(blocks[:, 0]),
        _OPTICAL_FROM_BAL * blocks[:, 1],
        blocks[:, 2],
        flat[_CAMERA_VALUES * cameras :].reshape(points, 3),
        seen[:, 0].astype(np.int64),
        seen[:, 1].astype(np.int64),
        seen[:, 2:] * _OPTICAL_FROM_BAL[:2],
    )


def write_bal(path: Path | str, bundle: Bundle) -> None:
    """Write a plain BAL file."""
    turns = Rotation.from_matrix(_OPTICAL_FROM_BAL[:, None] * bundle.rotations).as_rotvec()
    cameras = np.hstack([turns, _OPTICAL_FROM_BAL * bundle.translations, bundle.intrinsics])
    pixels = (bundle.pixels * _OPTICAL_FROM_BAL[:2]).tolist()
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        print(len(cameras), len(bundle.points), len(pixels), file=file)
        for camera, point, pixel in zip(bundle.camera_of, bundle.point_of, pixels, strict=True):
            print(camera, point, *pixel, file=file)
        print(*cameras.ravel().tolist(), *bundle.points.ravel().tolist(), sep="\n", file=file)


def _numeric_rows(text: str, path: Path | str) -> Iterator[tuple[int, list[float]]]:
    begun = False
    for line_number, fields in records(text, path):
        # Titles and headers may come first. The counts guard against losing a line of data so.
        begun = begun or all(map(starts_like_number, fields))
        if begun:
            yield line_number, [number(field, path, line_number) for field in fields]


def _read_counts(rows: Iterator[tuple[int, list[float]]], path: Path | str) -> list[int]:
    _, values = next(rows, (0, []))
    if len(values) != 3 or not all(value.is_integer() and value > 0 for value in values):
        raise InputError(
            f"{path} is not a problem.npz, g2o or BAL file: a BAL file begins with its numbers of "
            "cameras, points and observations"
        )
    if values[0] > MAX_CAMERAS or values[2] > MAX_OBSERVATIONS:
        raise InputError(
            f"{path} has {values[0]:.0f} cameras and {values[2]:.0f} observations; "
            f"the limits are {MAX_CAMERAS} and {MAX_OBSERVATIONS}"
        )
    return [int(value) for value in values]
