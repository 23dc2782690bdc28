"""The camera that a map has estimated."""

from dataclasses import dataclass

import cv2
import numpy as np

from simsync_ros.geometry import Camera
from simsync_ros.mapping.result import LensFit, MapResult
from simsync_ros.vision.calibration import is_estimated, straighten
from simsync_ros.vision.depth.depth_maps import cell_rays

MOST_SURVEYS, SURVEY_KEYFRAMES = 3, 64  # maps that are made to find the camera, and their size

_GOOD_ENOUGH = 0.025  # deviation of the focal length; mapping itself refines it further
_FAR_FOCAL, _FAR_RADIAL = 0.25, 0.1
_LOOSEST_USABLE = 0.12  # deviation of a focal length that is no better than the guess
_SAMPLES = 15, 20


@dataclass(frozen=True)
class CameraEstimate:
    """A calibration for the images as they were recorded."""

    camera: Camera
    focal_deviation: float | None  # as a share; None if the camera is still the guess


def is_shown(lens: LensFit | None) -> bool:
    """Whether the motion has shown the focal length."""
    return lens is not None and lens.focal_deviation < _GOOD_ENOUGH


def is_far(lens: LensFit) -> bool:
    """Whether the guess was so wrong that it misled the tracker, and so the estimate itself."""
    return bool(abs(np.log(lens.focal_factor)) >= _FAR_FOCAL or abs(lens.radial) >= _FAR_RADIAL)


def estimate_camera(guess: Camera, result: MapResult) -> CameraEstimate:
    """Fit focal length, principal point and distortion to the rays that the map has found.

    `guess` is the camera with which the map's images were undistorted.
    """
    lens, pinhole = result.quality.lens, result.camera
    if lens is None or not is_estimated(lens.applied) or lens.focal_deviation > _LOOSEST_USABLE:
        return CameraEstimate(guess, None)
    guessed = cell_rays(pinhole, _SAMPLES).reshape(-1, 3)
    still, given = np.zeros(3), np.array(guess.distortion or (0.0,) * 4)
    recorded = cv2.projectPoints(guessed, still, still, guess.matrix, given)[0].ravel()
    ideal = straighten(pinhole, pinhole.project(guessed), guessed[:, 2], np.zeros(6), lens.applied)
    rays = pinhole.rays(ideal)[:, :2]

    # A pixel is linear in the principal point, the focal length, and its products with the terms.
    squares = (rays**2).sum(axis=1)[:, None, None]
    radial = rays[..., None] * squares ** np.arange(3)
    tangential = 2 * rays[..., None] * rays[:, None] + squares * np.eye(2)
    terms = np.dstack([radial, tangential]) * [[guess.fx], [guess.fy]]
    design = np.hstack([np.tile(np.eye(2), (len(rays), 1)), terms.reshape(-1, 5)])
    cx, cy, zoom, k1, k2, p2, p1 = np.linalg.lstsq(design, recorded, rcond=None)[0].tolist()
    distortion = k1 / zoom, k2 / zoom, p1 / zoom, p2 / zoom, 0.0
    focal = zoom * guess.fx, zoom * guess.fy
    camera = Camera(guess.width, guess.height, *focal, cx, cy, distortion=distortion)
    return CameraEstimate(camera, float(np.hypot(lens.focal_deviation, lens.focal_lag)))
