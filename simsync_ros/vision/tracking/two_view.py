"""What two images say by themselves: their relative pose, and the depths that follow from it."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth.depth_maps import near
from simsync_ros.vision.noise import INLIER_CHI2
from simsync_ros.vision.tracking.patches import Pyramid
from simsync_ros.vision.tracking.pose import PoseFit, fit_pose, triangulate
from simsync_ros.vision.tracking.views import Landmarks, Picture, Sightings, follow

_FEWEST_MATCHES = 15
_EPIPOLAR_PX = 1.0
_LEAST_PARALLAX_PX = 2.0
_SURE = 0.5  # a point whose deviation shrinks to this share of its prior's informs its neighbours
_OTHER_DEPTHS = 0.05, 2.0  # inverse, as multiples of the prior
_CORNER = 0.2  # determinant over squared trace of a whitening; a perfect corner has a quarter
_POSE_SHARE = 0.03  # of an inverse depth, which the uncertain pose adds to its deviation
_IN_ORDER, _CLEARLY_MORE = 0.5, 0.25  # rank correlations of triangulated with given depths
_FITS_ALIKE = 1.5  # times the cost, and up to one more against a scene that is inside out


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


def with_baseline(pose: Sim3, rays: Array, target_rays: Array, level: float) -> tuple[Sim3, float]:
    """A five-point pose scaled to a median inverse depth of `level`, and the median parallax."""
    turned = np.cross(target_rays, rays @ pose.rotation.T)
    moved = np.cross(target_rays, pose.translation)
    parallax = float(np.median(-(turned * moved).sum(axis=1) / ((moved**2).sum(axis=1) + 1e-12)))
    return replace(pose, translation=pose.translation * max(parallax, 0) / level), parallax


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
    guess, parallax = with_baseline(pose, rays[inliers], seen[inliers], 1 / landmarks.median_depth)
    if parallax * camera.fx < _LEAST_PARALLAX_PX:
        return fit
    other = fit_pose(landmarks, sightings, camera, guess, hold=False)
    return other if other.beats(fit) else fit


def in_depth_order(
    landmarks: Landmarks, sightings: Sightings, camera: Camera, fit: PoseFit
) -> PoseFit:
    """The fit, or its planar twin if only that one agrees with the landmarks on what is near.

    Over a short baseline or in a narrow view, two poses fit the matches almost alike, as they do
    for a plane. A few moving things can tip the cost to the wrong one, but not the order of depths.
    """
    given = landmarks.inverse_depths[fit.sightings.indices]
    if len(given) < _FEWEST_MATCHES or not np.ptp(given):
        return fit
    if (agreement := _agreement(landmarks, fit)) >= _IN_ORDER:
        return fit
    best, least = fit, max(_IN_ORDER, agreement + _CLEARLY_MORE)
    most_cost = (_FITS_ALIKE - min(agreement, 0)) * fit.cost
    rays, seen = landmarks.rays[sightings.indices], camera.rays(sightings.pixels)
    for guess in _planar_poses(rays, seen, landmarks.median_depth):
        twin = fit_pose(landmarks, sightings, camera, guess, hold=False)
        if twin.cost < most_cost and (theirs := _agreement(landmarks, twin)) > least:
            best, least = twin, theirs
    return best


def _agreement(landmarks: Landmarks, fit: PoseFit) -> float:
    if len(fit.sightings) < _FEWEST_MATCHES:
        return 0.0
    both = landmarks.inverse_depths[fit.sightings.indices], fit.inverse_depths
    return float(np.corrcoef(*np.argsort(np.argsort(both)))[0, 1])


def _planar_poses(rays: Array, target_rays: Array, depth: float) -> list[Sim3]:
    """Each `target_from_host` under which the matches lie by a plane so far ahead."""
    homography, _ = cv2.findHomography(rays[:, :2], target_rays[:, :2], cv2.LMEDS)
    if homography is None:
        return []
    _, *solutions = cv2.decomposeHomographyMat(homography, np.eye(3))
    return [
        Sim3(1.0, rotation, depth * normal[2] * shift.ravel())
        for rotation, shift, normal in zip(*solutions, strict=True)
        if normal[2] > 0 and np.isfinite(rotation).all() and np.isfinite(shift).all()
    ]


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


def sweep(
    prior: Landmarks, host: Pyramid, target: Picture, pose: Sim3, first: Sightings | None = None
) -> tuple[Sightings, int]:
    """Find points of uncertain depth at a known `target_from_host`, and count those in view.

    `first` are those that were found at the prior's depths. The rest are looked for at other
    depths along the epipolar line, and then where their neighbours turned out to be.
    """

    def on_line(seen: Sightings) -> Sightings:
        return seen.subset(triangulate(prior, seen, target.camera, pose)[2] < INLIER_CHI2)

    def missing(seen: Sightings) -> Array:
        return np.setdiff1d(np.arange(len(prior.pixels)), seen.indices)

    found = on_line(first or follow(prior, host, target, pose, (2, 0))[0])
    loose = prior.deviations > _SURE * prior.inverse_depths
    for factor in _OTHER_DEPTHS:
        rows = missing(found)
        moved = replace(prior, inverse_depths=factor * prior.inverse_depths)
        seen = on_line(follow(moved, host, target, pose, (2, 0), rows[loose[rows]])[0])
        # A contour fits anywhere on the line.
        xx, xy, yy = seen.whitening.T
        found = found.joined(seen.subset(xx * yy - xy * xy > _CORNER * (xx + yy) ** 2))
    # A patch's warp follows its depth, so all are aligned once more.
    better = triangulated(prior, found, target.camera, pose)
    return follow(better, host, target, pose, (1, 0))
