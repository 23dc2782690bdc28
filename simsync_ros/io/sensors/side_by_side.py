"""Stereo cameras that deliver both images in one frame, the left one on the left."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.io.formats.calibration.stated import Calibration, Lens, Size, size_of

_FEWEST_MATCHES = 20
_MOST_SHIFT = 0.3, 0.06  # between the halves, as shares of their width and height
_DISTINCT = 0.75  # Lowe's ratio


def is_for_halves(calibration: Calibration, image: Array) -> bool:
    """Whether a calibration is for one half of an image, and not for the whole."""

    def fitting(size: Size) -> Lens | None:
        try:
            lens = calibration.for_size(size).left()
            lens.camera(size, rectified=False)
        except InputError:
            return None
        return lens

    width, height = size_of(image)
    if width % 2 or fitting((width, height)) or not (lens := fitting((width // 2, height))):
        return False
    # Half of an image that was cropped can have the calibration's shape, but not its size.
    return not lens.is_sized or lens.raw.width == width // 2 or shows_pair(image)


def shows_pair(image: Array) -> bool:
    """Whether the halves of a wide RGB image show the same things in about the same places."""
    height, width = image.shape[:2]
    if width % 2 or width < 2 * height:
        return False
    grey = cv2.normalize(image[..., 1], np.empty(0), 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    orb = cv2.ORB.create()
    (lefts, queries), (rights, known) = (
        orb.detectAndCompute(half(grey, side), None) for side in (0, 1)
    )
    if min(len(lefts), len(rights)) < _FEWEST_MATCHES:
        return False
    shifts = [
        np.subtract(lefts[best.queryIdx].pt, rights[best.trainIdx].pt)
        for best, second in cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(queries, known, 2)
        if best.distance < _DISTINCT * second.distance
    ]
    near = sum((np.abs(shift) / (width / 2, height) < _MOST_SHIFT).all() for shift in shifts)
    return bool(near >= max(_FEWEST_MATCHES, len(shifts) / 2))


def half(image: Array, side: int) -> Array:
    """The left image for side 0, and the right one for 1."""
    return np.ascontiguousarray(np.array_split(image, 2, axis=1)[side])
