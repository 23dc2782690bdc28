"""Turning any camera into a pinhole of bounded size."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera

_SMALLEST_SIDE = 64
_ZOOM_STEP = 1.02
_SLIGHT_SHRINK = 0.75  # down to this factor, interpolation alone leaves no aliasing to speak of
_MOST_ZOOM_STEPS = 80


def budget_factor(width: int, height: int, longer_side: int) -> float:
    """What scales an image to the area of a 4:3 image with that longer side.

    Time follows the area, and a limit on the side alone would leave a wide image too few rows.
    """
    return longer_side * float(np.sqrt(0.75 / (width * height)))


class Rectifier:
    """Shrinks and undistorts images. `camera` describes the result, which has no blank border."""

    def __init__(self, source: Camera, longer_side: int) -> None:
        if min(source.width, source.height) < _SMALLEST_SIDE:
            raise InputError(
                f"images of {source.width}x{source.height} are too small to track; "
                f"each side needs {_SMALLEST_SIDE} pixels"
            )
        self._source = source
        shrink = min(1.0, budget_factor(source.width, source.height, longer_side))
        lens = source.resized(round(source.width * shrink), round(source.height * shrink))
        self.camera = replace(lens, model="plumb_bob", distortion=())
        self._averaged = shrink < _SLIGHT_SHRINK
        self._lookup: Array | None = None
        if lens.model == "equidistant" or any(lens.distortion):
            self.camera = _without_border(lens, self.camera)
            self._lookup = _lookup(lens, self.camera)
            direct = self._lookup if self._averaged else _lookup(source, self.camera)
            self._fast_lookup = cv2.convertMaps(direct, np.empty(0), cv2.CV_16SC2)

    def image(self, image: Array) -> Array:
        """A grey or colour image of the source camera, as the pinhole sees it."""
        if image.shape[:2] != (self._source.height, self._source.width):
            raise InputError(
                f"the image is {image.shape[1]}x{image.shape[0]}, but the calibration is for "
                f"{self._source.width}x{self._source.height}"
            )
        if self._averaged:
            image = self._resized(image, cv2.INTER_AREA)
        if self._lookup is None:
            return self._resized(image, cv2.INTER_LINEAR)
        whole, fraction = self._fast_lookup
        return cv2.remap(image, whole, fraction, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def depth(self, depth: Array, size: tuple[int, int] | None = None) -> Array:
        """The same for a depth image, whose values must never be blended, at a size if given."""
        depth = self._resized(np.asarray(depth, np.float32), cv2.INTER_NEAREST_EXACT)
        if self._lookup is None:
            return cv2.resize(depth, size, interpolation=cv2.INTER_NEAREST_EXACT) if size else depth
        lookup = cv2.resize(self._lookup, size) if size else self._lookup
        return cv2.remap(depth, lookup, np.empty(0), cv2.INTER_NEAREST)

    def mask(self, mask: Array) -> Array:
        """The same for a mask. A pixel that draws on an ignored one is ignored."""
        return self.image(np.where(mask, np.uint8(255), np.uint8(0))) == 255

    def _resized(self, image: Array, interpolation: int) -> Array:
        size = self.camera.width, self.camera.height
        if image.shape[1::-1] == size:
            return image
        return cv2.resize(image, size, interpolation=interpolation)


def _lookup(lens: Camera, pinhole: Camera) -> Array:
    """For each pixel of the pinhole, the pixel (H, W, 2) of the lens that shows the same ray."""
    fisheye = lens.model == "equidistant"
    build = cv2.fisheye.initUndistortRectifyMap if fisheye else cv2.initUndistortRectifyMap
    coefficients = np.array(lens.distortion or (0.0,) * 4)
    size = pinhole.width, pinhole.height
    return np.dstack(build(lens.matrix, coefficients, np.eye(3), pinhole.matrix, size, cv2.CV_32F))


def _without_border(lens: Camera, pinhole: Camera) -> Camera:
    """Zoom in until the lens covers the pinhole's whole image."""
    for _ in range(_MOST_ZOOM_STEPS):
        lookup = _lookup(lens, pinhole)
        if (lookup >= -1).all() and (lookup <= (lens.width, lens.height)).all():
            return pinhole
        pinhole = replace(pinhole, fx=pinhole.fx * _ZOOM_STEP, fy=pinhole.fy * _ZOOM_STEP)
    raise InputError(
        f"the calibration does not fit a {lens.width}x{lens.height} image: check the principal "
        f"point ({lens.cx:g}, {lens.cy:g}) and the distortion {lens.distortion}"
    )
