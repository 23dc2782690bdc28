"""Our two-view solver beside OpenCV's, on the same matches and with the same threshold."""

from collections.abc import Iterator, Mapping
from typing import Any

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.estimators import TwoView
from simsync_ros.experiments.estimation._estimation import MAX_ROTATION_ERROR_DEG, Judge, compare
from simsync_ros.experiments.framework import Row, timed
from simsync_ros.geometry import Camera, Sim3

_BOUND_PIXELS = 1.5
_MAX_DIRECTION_ERROR_DEG = 10.0
_CONFIDENCE = 0.999
_BASELINES = {"OpenCV RANSAC": cv2.RANSAC, "OpenCV MAGSAC++": cv2.USAC_MAGSAC}

TRANSLATION = "direction error (deg)"
NOTE = (
    f"Every method has a threshold of {_BOUND_PIXELS} px; OpenCV's use the five-point solver. A "
    f"success is within {MAX_ROTATION_ERROR_DEG:g} degrees in rotation and "
    f"{_MAX_DIRECTION_ERROR_DEG:g} in the direction of translation."
)


def compare_with_opencv(
    camera: Camera,
    pixels: tuple[Array, Array],
    first_from_second: Sim3,
    methods: Mapping[str, Mapping[str, Any]],
) -> Iterator[Row]:
    """A row for each of our methods and of OpenCV's, on undistorted pixels of the two views."""
    direction = first_from_second.translation / np.linalg.norm(first_from_second.translation)
    judge = Judge(
        first_from_second.rotation,
        lambda pose: np.degrees(np.arccos(np.clip(pose.translation @ direction, -1, 1))),
        _MAX_DIRECTION_ERROR_DEG,
    )
    yield from compare(
        TwoView(*map(camera.rays, pixels)), _BOUND_PIXELS / camera.fx, judge, methods
    )
    for label, flag in _BASELINES.items():
        pose, seconds = timed(_five_point, camera, *pixels, flag)
        yield {"method": label, **judge.verdict(pose), "seconds": seconds}


def _five_point(camera: Camera, first: Array, second: Array, flag: int) -> Sim3 | None:
    if len(first) < TwoView.minimum_matches:
        return None
    essential, mask = cv2.findEssentialMat(
        second, first, camera.matrix, flag, _CONFIDENCE, _BOUND_PIXELS
    )
    if essential is None:
        return None
    _, rotation, translation, _ = cv2.recoverPose(
        essential[:3], second, first, camera.matrix, mask=mask
    )
    return Sim3(1.0, rotation, translation[:, 0])
