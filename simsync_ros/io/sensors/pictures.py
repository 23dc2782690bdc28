"""Camera images that decode well and yet mislead tracking."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.io.sensors.depth_or_picture import Content, content_by_values
from simsync_ros.io.sensors.faults import Warn

FRAMES_BETWEEN_LOOKS = 30

_WIDTH = 640
_AROUND_DOT = np.pad(np.zeros((5, 5), np.uint8), 1, constant_values=1)
_CONTRAST = 12  # grey levels
_CELLS = 4
_LEAST_DOTS = 0.003  # to a pixel; streets with trees give 0.002
_LEAST_EXCESS = 3  # over the dark spots, which natural texture has too
_LEAST_COVER = 0.75  # share of the cells


def check_picture(recorded: Array, image: Array, warn: Warn) -> None:
    """Look at an RGB image, as it was recorded and in 8 bits."""
    if recorded.dtype == np.uint16 and content_by_values(recorded[..., 0]) is Content.DEPTH:
        warn("not a picture", "the camera's images look like depth; check the image topic")
    elif _shows_dots(image):
        warn(
            "projector",
            "the images are covered in bright dots, as from a depth camera's projector. They move "
            "with the camera and mislead tracking, so switch it off (on a RealSense, "
            "depth_module.emitter_enabled), or use the colour images",
        )


def _shows_dots(image: Array) -> bool:
    """Whether small bright spots cover most of an 8-bit RGB image that has no colour."""
    if (image[::16, ::16, 0] != image[::16, ::16, 1]).any():
        return False
    grey = np.ascontiguousarray(image[..., 0])
    if (shrink := _WIDTH / grey.shape[1]) < 1:
        grey = cv2.resize(grey, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    bright, dark = _spots(grey), _spots(255 - grey)
    needed = np.maximum(_LEAST_DOTS * grey.size / _CELLS**2, _LEAST_EXCESS * dark)
    return bool(np.mean(bright > needed) >= _LEAST_COVER)


def _spots(grey: Array) -> Array:
    """For each cell of the image, how many peaks stand above the whole ring around them."""
    above = cv2.subtract(grey, cv2.dilate(grey, _AROUND_DOT)) > _CONTRAST
    rows, columns = np.nonzero(above & (grey == cv2.dilate(grey, np.ones((3, 3), np.uint8))))
    return np.histogram2d(rows, columns, _CELLS, [(0, side) for side in grey.shape])[0]
