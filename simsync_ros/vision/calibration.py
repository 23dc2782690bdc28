"""What the map has found out about the camera, beyond the calibration that it was given.

A calibration here is a vector. Each entry moves a pixel in proportion to its value, to where an
ideal pinhole with the given intrinsics and a global shutter would have seen the same point.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.installation.kernels import njit

READOUT = 0  # seconds from the first row to the last; negative if the last is read first
ZOOM = 1  # the given focal length over the true one, less 1
RADIAL = 2  # the share by which the image's corners move outwards
# The entries from here on are estimated only for an unknown camera.
CENTRE = 3  # x and y: the given principal point less the true one, in half diagonals of the image
BEND = 5  # a second radial term, which is nil at the centre and in the corners
TANGENTIAL = 6  # x and y: Brown's p2 and p1, which also move the centre of a radial distortion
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
    return bool(calibration[CENTRE:].any())


def prior_deviations(readout_s: float, zoom: float, radial: float, unknown: bool) -> Array:
    """Those about zero of the entries that are estimated, which are the first ones."""
    return np.array([readout_s, zoom, radial, *(_UNKNOWN_DEVIATIONS if unknown else ())])


def pixel_shifts(
    camera: Camera, pixels: Array, inverse_depths: Array, velocity: Array, size: int = SIZE
) -> Array:
    """How far (n, 2, size) the first entries move pixels (n, 2), at the camera's `velocity` (6,).

    `size` is CENTRE or SIZE.
    """
    return _shifts(size, *_arguments(camera, pixels, inverse_depths, velocity))


def straighten(
    camera: Camera, pixels: Array, inverse_depths: Array, velocity: Array, calibration: Array
) -> Array:
    """The pixels (n, 2) of the ideal camera."""
    if not calibration.any():
        return pixels
    size = SIZE if is_estimated(calibration) else CENTRE
    arguments = _arguments(camera, pixels, inverse_depths, velocity)
    return _straightened(np.array(calibration[:size], float), *arguments)


def _arguments(camera: Camera, *arrays: Array) -> list[Array]:
    lens = camera.fx, camera.fy, camera.cx, camera.cy, camera.width, camera.height
    return [np.array(one, float, order="C") for one in (lens, *arrays)]


@njit(cache=True, nogil=True, fastmath=True)
def _straightened(
    calibration: Array, lens: Array, pixels: Array, inverse_depths: Array, velocity: Array
) -> Array:
    """Moves the pixels in place."""
    shifts = _shifts(len(calibration), lens, pixels, inverse_depths, velocity)
    for k in range(len(pixels)):
        for a in range(2):
            for c in range(len(calibration)):
                pixels[k, a] += shifts[k, a, c] * calibration[c]
    return pixels


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _shifts(size: int, lens: Array, pixels: Array, inverse_depths: Array, velocity: Array) -> Array:
    fx, fy, cx, cy, width, height = lens
    tx, ty, tz, wx, wy, wz = velocity
    corner = np.hypot(width, height) / 2
    shifts = np.zeros((len(pixels), 2, size))
    for k in range(len(pixels)):
        offset, near = (pixels[k, 0] - cx, pixels[k, 1] - cy), inverse_depths[k]
        x, y, row = offset[0] / fx, offset[1] / fy, pixels[k, 1] / height - 0.5
        ahead = wx * y - wy * x + tz * near
        shifts[k, 0, READOUT] = fx * (wy - wz * y + tx * near - x * ahead) * row
        shifts[k, 1, READOUT] = fy * (wz * x - wx + ty * near - y * ahead) * row
        square = (offset[0] ** 2 + offset[1] ** 2) / corner**2
        for a in range(2):
            shifts[k, a, ZOOM], shifts[k, a, RADIAL] = offset[a], offset[a] * square
            if size > CENTRE:
                shifts[k, a, CENTRE + a] = corner
                shifts[k, a, BEND] = offset[a] * square * (square - 1)
                for b in range(2):
                    shifts[k, a, TANGENTIAL + b] = 2 * offset[a] * offset[b] / corner
                shifts[k, a, TANGENTIAL + a] += corner * square
    return shifts
