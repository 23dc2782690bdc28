"""What two images say by themselves: their relative pose, and the depths that follow from it."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth.depth_maps import near
from simsync_ros.vision.noise import INLIER_CHI2
from simsync_ros.vision.tracking.pose import PoseFit, fit_pose, triangulate
from simsync_ros.vision.tracking.views import Landmarks, Sightings

_FEWEST_MATCHES = 15
_EPIPOLAR_PX = 1.0
_LEAST_PARALLAX_PX = 2.0
_BETTER = 0.85  # share of the cost below which another valley wins; a tie goes to the depths
_SURE = 0.5  # a point whose deviation shrinks to this share of its prior's informs its neighbours
_POSE_SHARE = 0.03  # of an inverse depth, which the uncertain pose adds to its deviation


def essential_pose(
    rays: Array, target_rays: Array, tolerance: float, seed: int = 0
) -> tuple[Sim3, Array] | None:
    """`target_from_host` with a baseline of one by the five-point method, and its inliers (k,)."""
    if len(rays) < _FEWEST_MATCHES:
        return None
    settings = cv2.UsacParams()
    settings.threshold, settings.maxIterations, settings.confidence = tolerance, 300, 0.999
    settings.randomGeneratorState = seed
    first, second, unit, plain = (
        rays[:, :2].copy(),
        target_rays[:, :2].copy(),
        np.eye(3),
        np.zeros(4),
    )
    essential, inliers = cv2.findEssentialMat(first, second, unit, unit, plain, plain, settings)
    if essential is None or essential.shape != (3, 3) or not np.isfinite(essential).all():
        return None
    found = cv2.recoverPose(essential, first, second, unit, distanceThresh=1e4, mask=inliers.copy())
    return Sim3(1.0, found[1], found[2].ravel()), inliers.ravel() > 0


def second_opinion(
    landmarks: Landmarks, sightings: Sightings, camera: Camera, fit: PoseFit, seed: int
) -> PoseFit:
    """A pose that owes nothing to the landmarks' depths, if it is clearly better than the fit.

    Wrong depths can lead a fit to trade rotation for translation, and it never finds its way back.
    """
    rays, seen = landmarks.rays[sightings.indices], camera.rays(sightings.pixels)
    estimate = essential_pose(rays, seen, _EPIPOLAR_PX / camera.fx, seed)
    if estimate is None:
        return fit
    pose, inliers = estimate
    turned, moved = (
        np.cross(seen[inliers], v) for v in (rays[inliers] @ pose.rotation.T, pose.translation)
    )
    inverse_depths = -(turned * moved).sum(axis=1) / ((moved * moved).sum(axis=1) + 1e-12)
    level = float(np.median(inverse_depths))
    if level * camera.fx < _LEAST_PARALLAX_PX:
        return fit
    guess = replace(pose, translation=pose.translation * level * landmarks.median_depth)
    other = fit_pose(landmarks, sightings, camera, guess, hold=False)
    return other if other.cost < _BETTER * fit.cost else fit


def triangulated(
    prior: Landmarks, sightings: Sightings, camera: Camera, target_from_host: Sim3
) -> Landmarks:
    """The landmarks with what a second view adds. Those it missed follow their neighbours."""
    values, deviations, chi2 = triangulate(prior, sightings, camera, target_from_host)
    sure = (chi2 < INLIER_CHI2) & (deviations < _SURE * prior.deviations[sightings.indices])
    if sure.sum() < _FEWEST_MATCHES:
        return prior
    rows, values = sightings.indices[sure], values[sure]
    errors = near(values - prior.inverse_depths[rows], prior.pixels[rows], prior.pixels)
    level = np.median(prior.inverse_depths)
    # A prior that is sure of itself gives way less.
    errors = np.clip(errors, -2 * prior.deviations, 2 * prior.deviations)
    inverse_depths, spread = prior.inverse_depths + errors, prior.deviations.copy()
    inverse_depths[rows], spread[rows] = values, np.hypot(deviations[sure], _POSE_SHARE * values)
    return replace(
        prior, inverse_depths=np.maximum(inverse_depths, 1e-3 * level), deviations=spread
    )
