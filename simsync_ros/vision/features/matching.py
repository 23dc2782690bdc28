"""A relative pose from descriptors alone, for when no guess is at hand."""

from collections.abc import Callable

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.features.descriptors import unit_vectors
from simsync_ros.vision.records import Features

_RATIO = 0.88
_FEWEST_INLIERS = 10
_TOLERANCE = 0.015  # of the focal length: wide, since the depths may be a network's


def match_descriptors(first: Features, second: Features) -> Array:
    """Index pairs (k, 2) of mutual nearest neighbours that stand out from the runner-up."""
    if first.kind != second.kind or min(len(first.pixels), len(second.pixels)) < 2:
        return np.zeros((0, 2), int)
    likeness = unit_vectors(first) @ unit_vectors(second).T
    rows, partners = np.arange(len(likeness)), likeness.argmax(axis=1)
    best = likeness[rows, partners]
    mutual = best >= likeness.max(axis=0)[partners]
    likeness[rows, partners] = -1
    distinct = 1 - best < _RATIO**2 * (1 - likeness.max(axis=1))
    return np.column_stack([rows, partners])[mutual & distinct]


def locate(
    host: Features,
    host_camera: Camera,
    inverse_depths_at: Callable[[Array], Array],
    target: Features,
    target_camera: Camera,
    seed: int,
) -> Sim3 | None:
    """A rough `target_from_host` by PnP with RANSAC, or None if the views share too little.

    `inverse_depths_at` takes pixels (n, 2) of the host and may answer NaN.
    """
    pairs = match_descriptors(host, target)
    if len(pairs) < _FEWEST_INLIERS:
        return None
    inverse_depths = inverse_depths_at(host.pixels[pairs[:, 0]])
    pairs, inverse_depths = pairs[inverse_depths > 0], inverse_depths[inverse_depths > 0]
    if len(pairs) < _FEWEST_INLIERS:
        return None
    points = host_camera.rays(host.pixels[pairs[:, 0]]) / inverse_depths[:, None]
    settings = cv2.UsacParams()
    settings.threshold = _TOLERANCE * target_camera.fx
    settings.maxIterations = 1000
    settings.randomGeneratorState = seed
    pixels = target.pixels[pairs[:, 1]].astype(float)
    solved, _, turn, shift, inliers = cv2.solvePnPRansac(
        points, pixels, target_camera.matrix, np.zeros(4), params=settings
    )
    if not solved or inliers is None or len(inliers) < _FEWEST_INLIERS:
        return None
    if not np.isfinite([turn, shift]).all():
        return None
    return Sim3(1.0, cv2.Rodrigues(turn)[0], shift.ravel())
