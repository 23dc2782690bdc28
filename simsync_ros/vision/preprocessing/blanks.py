"""The regions of a keyframe's image that were masked when it was made."""

import cv2
import numpy as np

from simsync_ros.arrays import Array

BLANK = 128  # the grey that they are painted in
_JPEG_ERROR = 3
_SPECK = np.ones((3, 3), np.uint8)


def unblanked(gray: Array, inverse_depth_map: Array) -> Array | None:
    """(H, W) bool, False where a keyframe is blank and has no depth. None if it is so nowhere."""
    off = cv2.absdiff(gray, np.full_like(gray, BLANK))
    off = cv2.resize(off, inverse_depth_map.shape[::-1], interpolation=cv2.INTER_AREA)
    blank = (off <= _JPEG_ERROR) & np.isnan(inverse_depth_map)
    regions = cv2.morphologyEx(blank.view(np.uint8), cv2.MORPH_OPEN, _SPECK)
    if not regions.any():
        return None
    return cv2.resize(cv2.dilate(regions, _SPECK), gray.shape[::-1]) == 0
