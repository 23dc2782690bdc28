"""Which points of an image have moved since an earlier one, by optical flow."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.vision.noise import INLIER_CHI2
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.patches import align_patches
from simsync_ros.vision.tracking.pose import triangulate
from simsync_ros.vision.tracking.views import Landmarks, Picture, Sightings, follow

_CLEARLY = 3.0  # times the chi-square of an inlier
_NEAREST = 3.0  # times the inverse depth of the nearer points; nothing still is nearer
_ROUND_TRIP_PX = 1.0  # at half the resolution
_FEWEST_PROBES = 10


def flow_votes(
    probes: Landmarks, image: Image, past_gray: Array, past: Picture, past_from_camera: Sim3
) -> tuple[Array, Array]:
    """Masks (n,) of the probes that have moved, and of those that have stayed put.

    One has moved only if it is found where no still point could be.
    """
    moved, stayed = np.zeros((2, len(probes.pixels)), bool)
    if len(moved) < _FEWEST_PROBES:
        return moved, stayed
    pyramid, unmasked = image.picture.pyramid, replace(past, mask=None)
    nearest = _NEAREST * np.quantile(probes.inverse_depths, 0.9)

    def misfits(seen: Sightings) -> Array:
        inverse_depths, _, chi2 = triangulate(probes, seen, past.camera, past_from_camera)
        return np.where(inverse_depths > nearest, np.inf, chi2)

    seen, _ = follow(probes, pyramid, unmasked, past_from_camera, (2, 0))
    errors = misfits(seen)
    stayed[seen.indices[errors < INLIER_CHI2]] = True
    if stayed.sum() < _FEWEST_PROBES or stayed.all():
        return moved, stayed
    rows = np.flatnonzero(~stayed)
    guesses, returned = _flow(image.gray, past_gray, probes.pixels[rows])
    rows, guesses = rows[returned], guesses[returned]
    warps = np.tile(np.eye(2), (len(rows), 1, 1))
    points = probes.pixels[rows].astype(float)
    fits, pixels, whitening = align_patches(pyramid, past.pyramid, points, guesses, warps, 1, 1)
    seen = Sightings(rows, pixels, whitening).subset(fits > 0)
    errors = misfits(seen)
    moved[seen.indices[errors > _CLEARLY * INLIER_CHI2]] = True
    stayed[seen.indices[errors < INLIER_CHI2]] = True
    return moved, stayed


def _flow(gray: Array, other: Array, pixels: Array) -> tuple[Array, Array]:
    """Where pixels (n, 2) are in the other image, and whether the flow back returns to them."""
    first, second, start = cv2.pyrDown(gray), cv2.pyrDown(other), (pixels / 2).astype(np.float32)

    def carry(source: Array, target: Array, points: Array) -> Array:
        ends, status, _ = cv2.calcOpticalFlowPyrLK(
            source, target, np.nan_to_num(points), np.empty(0), winSize=(13, 13), maxLevel=3
        )
        return np.where(status > 0, ends, np.float32(np.nan))

    ends = carry(first, second, start)
    missed_px = np.linalg.norm(carry(second, first, ends) - start, axis=1)
    return 2 * ends.astype(float), (missed_px < _ROUND_TRIP_PX) & np.isfinite(ends[:, 0])
