"""Poses without the error of a rolling shutter or a wrong lens, once the mapper has measured it."""

from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.vision.calibration import straighten
from simsync_ros.vision.tracking.pose import fit_pose
from simsync_ros.vision.tracking.search import FEWEST_INLIERS, Found
from simsync_ros.vision.tracking.views import Landmarks


def straight_landmarks(landmarks: Landmarks, pace: Array, calibration: Array) -> Landmarks:
    """A keyframe's points as the ideal camera saw them. A `pace` (6,) is in depths and radians."""
    velocity = _velocity(pace, landmarks)
    camera, depths = landmarks.camera, landmarks.inverse_depths
    return replace(
        landmarks, pixels=straighten(camera, landmarks.pixels, depths, velocity, calibration)
    )


def straight_pose(host: Landmarks, found: Found, pace: Array, calibration: Array) -> Sim3:
    """`host_from_camera` by the same sightings, against landmarks that are straight."""
    fit, camera = found.fit, host.camera
    if found.by_depth:
        return fit.target_from_host.inverse()
    depths, velocity = fit.target_inverse_depths(host), _velocity(pace, host)
    pixels = straighten(camera, fit.sightings.pixels, depths, velocity, calibration)
    again = fit_pose(
        host, replace(fit.sightings, pixels=pixels), camera, fit.target_from_host, False
    )
    return (again if len(again.sightings) >= FEWEST_INLIERS else fit).target_from_host.inverse()


def _velocity(pace: Array, landmarks: Landmarks) -> Array:
    return pace * np.repeat([landmarks.median_depth, 1], 3)
