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
SIZE = 3


def pixel_shifts(camera: Camera, pixels: Array, inverse_depths: Array, velocity: Array) -> Array:
    """How far (n, 2, SIZE) each entry moves pixels (n, 2), at the camera's `velocity` (6,)."""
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
    return shifts


def straighten(
    camera: Camera, pixels: Array, inverse_depths: Array, velocity: Array, calibration: Array
) -> Array:
    """The pixels (n, 2) of the ideal camera."""
    if not calibration.any():
        return pixels
    shifts = pixel_shifts(camera, pixels, inverse_depths, velocity).reshape(-1, SIZE)
    return pixels + (shifts @ calibration).reshape(-1, 2)
