"""Depth as the colour camera would have seen it."""

import re

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.io.formats.calibration.stated import fit_camera

CURE = (
    "record or publish its CameraInfo and the TF between the two frames, or use the driver's "
    "aligned depth"
)

_REGISTERED = re.compile("aligned|registered")
_ASPECT_TOLERANCE = 0.03
_PLAUSIBLE_MEDIAN = (0.05, 100.0)  # m
# Points are dropped into pixels a little larger than their own, so that none stays empty.
_COARSENING = 0.85
_WIDEST_RAY = 4.0  # tangent of the angle from the axis; no depth camera sees further out
_UNDISTORTION_STEPS = (cv2.TERM_CRITERIA_COUNT, 20, 0.0)


def is_registered(depth_topic: str, depth_frame: str, image_frame: str) -> bool:
    """Whether depth is that of the image's own pixels, by its frame or the name of its topic."""
    frames = {depth_frame.lstrip("/"), image_frame.lstrip("/")}
    return len(frames) == 1 or "" in frames or _REGISTERED.search(depth_topic) is not None


def check_shape(depth: Array, camera: Camera) -> None:
    """Refuse depth that would have to be stretched to cover the image."""
    height, width = depth.shape
    if abs(width * camera.height / (height * camera.width) - 1) > _ASPECT_TOLERANCE:
        raise InputError(
            f"depth of {width}x{height} is not registered to the {camera.width}x{camera.height} "
            f"images; {CURE}"
        )


def implausible_median(depth: Array) -> float | None:
    """The median of a depth image in metres, if it suggests that the unit is wrong."""
    sample = depth[::8, ::8]
    if not (sample > 0).any():
        return None
    median = float(np.median(sample[sample > 0]))
    return None if _PLAUSIBLE_MEDIAN[0] < median < _PLAUSIBLE_MEDIAN[1] else median


class Registration:
    """Moves depth into another camera. Where several points meet, the nearest is kept."""

    def __init__(self, depth_camera: Camera, camera: Camera, camera_from_depth: Sim3) -> None:
        self._depth_camera, self._camera_from_depth = depth_camera, camera_from_depth
        self._directions = np.empty((3, 0, 0), np.float32)
        shrink = min(1.0, depth_camera.fx / camera.fx)
        self._target = camera.resized(round(camera.width * shrink), round(camera.height * shrink))
        # The points go into a pinhole's grid, from which each pixel of the lens takes its ray's.
        rays = _rays(self._target).clip(-_WIDEST_RAY, _WIDEST_RAY)
        self._focal = _COARSENING * self._target.fx
        self._corner = rays.min(axis=(0, 1))
        columns, rows = (
            np.rint((rays - self._corner) * self._focal).astype(np.intp).transpose(2, 0, 1)
        )
        self._width, self._height = columns.max() + 1, rows.max() + 1
        self._cells = rows * self._width + columns

    def __call__(self, depth: Array) -> Array:
        """Metres (H, W) over the camera's whole image, with 0 where the sensor saw nothing."""
        if self._directions.shape[1:] != depth.shape:
            rays = _rays(fit_camera(self._depth_camera, depth.shape[1], depth.shape[0]))
            directions = (
                np.dstack([rays, np.ones(depth.shape)]) @ self._camera_from_depth.rotation.T
            )
            self._directions = directions.transpose(2, 0, 1).astype(np.float32, order="C")
        shift = self._camera_from_depth.translation.astype(np.float32)
        x, y, z = self._directions * depth + shift[:, None, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            columns = np.rint((x / z - float(self._corner[0])) * self._focal)
            rows = np.rint((y / z - float(self._corner[1])) * self._focal)
        seen = (depth > 0) & (z > 0) & (columns >= 0) & (rows >= 0)
        seen &= (columns < self._width) & (rows < self._height)
        cells = rows[seen].astype(np.intp) * self._width + columns[seen].astype(np.intp)
        nearest = np.full(self._width * self._height, np.inf, np.float32)
        np.minimum.at(nearest, cells, z[seen])
        nearest[nearest == np.inf] = 0
        return nearest[self._cells]


def _rays(camera: Camera) -> Array:
    """x / z and y / z of every pixel (H, W, 2)."""
    pixels = np.dstack(np.meshgrid(np.arange(camera.width), np.arange(camera.height))).astype(float)
    listed, terms = pixels.reshape(-1, 1, 2), np.array(camera.distortion or (0.0,) * 4)
    if camera.model == "equidistant":
        return cv2.fisheye.undistortPoints(listed, camera.matrix, terms).reshape(pixels.shape)
    if not camera.distortion:
        return camera.rays(pixels)[..., :2]
    same = np.eye(3)
    rays = cv2.undistortPointsIter(listed, camera.matrix, terms, same, same, _UNDISTORTION_STEPS)
    return rays.reshape(pixels.shape)
