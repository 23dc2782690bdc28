"""What the map has found out about the camera, beyond the calibration that it was given.

A calibration here is a vector. Each entry moves a pixel in proportion to its value, to where an
ideal pinhole with the given intrinsics and a global shutter would have seen the same point.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera

READOUT = 0  # seconds from the first row to the last; negative if the last is read first
ZOOM = 1  # the given focal length over the true one, less 1
RADIAL = 2  # the share by which the image's corners move outwards
# These are estimated only for an unknown camera.
CENTRE = [3, 4]  # the given principal point less the true one, in half diagonals of the image
BEND = 5  # a second radial term, which is nil at the centre and in the corners
TANGENTIAL = [6, 7]  # which also moves the centre of a radial distortion
SIZE = 8

_MOST_GIVEN_ERROR = 0.05
_UNKNOWN_DEVIATIONS = np.array([0.04, 0.04, 0.1, 0.01, 0.01])  # from CENTRE on


def is_unknown(lens_error: float) -> bool:
    """Whether that value of `mapping.lens_error` makes the camera a guess, to be estimated."""
    return lens_error > _MOST_GIVEN_ERROR


def is_guess(camera: Camera, lens_error: float) -> bool:
    """The same for a camera as recorded, if its model is one that an estimate can replace."""
    return is_unknown(lens_error) and camera.model != "equidistant"


def is_estimated(calibration: Array) -> bool:
    """Whether it has been refined as that of an unknown camera."""
    return bool(calibration[CENTRE[0] :].any())


def prior_deviations(readout_s: float, zoom: float, radial: float, unknown: bool) -> Array:
    """Those (SIZE,) of a calibration about zero. An entry with none is held."""
    return np.array([readout_s, zoom, radial, *_UNKNOWN_DEVIATIONS * unknown])


def pixel_shifts(
    camera: Camera, pixels: Array, inverse_depths: Array, velocity: Array, unknown: bool = True
) -> Array:
    """How far (n, 2, SIZE) each entry moves pixels (n, 2), at the camera's `velocity` (6,).

    Without `unknown`, the entries of an unknown camera are left at zero, which saves time.
    """
    offsets = pixels - (camera.cx, camera.cy)
    x, y = offsets[:, 0] / camera.fx, offsets[:, 1] / camera.fy
    tx, ty, tz, wx, wy, wz = velocity
    ahead = wx * y - wy * x + tz * inverse_depths
    row = pixels[:, 1] / camera.height - 0.5
    shifts = np.zeros((len(pixels), 2, SIZE))
    shifts[:, 0, READOUT] = camera.fx * (wy - wz * y + tx * inverse_depths - x * ahead) * row
    shifts[:, 1, READOUT] = camera.fy * (wz * x - wx + ty * inverse_depths - y * ahead) * row
    shifts[..., ZOOM] = offsets
    squares = (offsets[:, 0] ** 2 + offsets[:, 1] ** 2) * (4 / (camera.width**2 + camera.height**2))
    shifts[..., RADIAL] = offsets * squares[:, None]
    if unknown:
        corner = np.hypot(camera.width, camera.height) / 2
        shifts[:, [0, 1], CENTRE] = corner
        shifts[..., BEND] = offsets * (squares * (squares - 1))[:, None]
        shifts[..., TANGENTIAL] = tangential(offsets) / corner
    return shifts


def tangential(points: Array) -> Array:
    """How far (n, 2, 2) Brown's tangential terms, p2 and p1, move points (n, 2)."""
    outer = points[:, :, None] * points[:, None]
    return 2 * outer + (outer[:, 0, 0] + outer[:, 1, 1])[:, None, None] * np.eye(2)


def straighten(
    camera: Camera, pixels: Array, inverse_depths: Array, velocity: Array, calibration: Array
) -> Array:
    """The pixels (n, 2) of the ideal camera."""
    if not calibration.any():
        return pixels
    shifts = pixel_shifts(camera, pixels, inverse_depths, velocity, is_estimated(calibration))
    return pixels + (shifts.reshape(-1, SIZE) @ calibration).reshape(-1, 2)
