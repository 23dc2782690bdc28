"""The CameraInfo messages of ROS 1 and ROS 2, and what topic names say about their images."""

import re
from dataclasses import replace
from typing import Any

from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.io.formats.calibration.stated import Lens, make_lens

_RECTIFIED = re.compile("(?<![a-z])rect(ified)?(?![a-z])")


def is_rectified(image_topic: str) -> bool:
    """Whether a topic is named as image_proc and drivers name undistorted images."""
    return _RECTIFIED.search(image_topic) is not None


def lens_from_info(message: Any) -> Lens:
    """The camera of a CameraInfo, after its region of interest and binning."""
    k, d, r, p = (
        [float(value) for value in getattr(message, name if hasattr(message, name) else other)]
        for name, other in ("kK", "dD", "rR", "pP")
    )
    if not any(k):  # some drivers of rectified images fill only P
        k, d = p[0:3] + p[4:7] + p[8:11], []
    if not any(k):
        raise InputError(
            "the camera is not calibrated: K in its CameraInfo is all zero; calibrate it, or give "
            "a calibration file or `auto`"
        )
    size = int(message.width), int(message.height)
    lens = make_lens(size, k, message.distortion_model, d, r, p)
    rectified = _cropped(lens.rectified, message) if lens.rectified else None
    return replace(lens, raw=_cropped(lens.raw, message), rectified=rectified)


def _cropped(camera: Camera, message: Any) -> Camera:
    region = message.roi
    if region.width and region.height:
        cx, cy = camera.cx - region.x_offset, camera.cy - region.y_offset
        camera = replace(camera, width=int(region.width), height=int(region.height), cx=cx, cy=cy)
    across, down = max(int(message.binning_x), 1), max(int(message.binning_y), 1)
    if (across, down) != (1, 1):
        camera = camera.resized(camera.width // across, camera.height // down)
    return camera
