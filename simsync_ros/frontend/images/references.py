"""The keyframes that the tracker has at hand, and their depths as news of them arrives.

A keyframe is usable the moment it is chosen: its points are triangulated with its parent, which
carries the scale on. Where that says little, they borrow the depths of the points tracked so far,
until the network's come. The mapper's replace them all.
"""

from dataclasses import dataclass, field, replace
from operator import is_

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.frontend.images.evidence import Evidence
from simsync_ros.frontend.images.straightening import straight_landmarks, straight_pose
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.noise import DEPTH_NOISE
from simsync_ros.vision.records import CorrectedKeyframe, Features, Keyframe
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.patches import Pyramid
from simsync_ros.vision.tracking.pose import PoseFit
from simsync_ros.vision.tracking.search import Found, polish
from simsync_ros.vision.tracking.surface import DepthImage, align, contradicts
from simsync_ros.vision.tracking.two_view import sweep, triangulated
from simsync_ros.vision.tracking.views import Landmarks, Picture, Sightings, median_depth

# Standard deviations of inverse depth, as shares of its value
_BORROWED = 0.8
_NEIGHBOURING = 0.3
_PREDICTED = 0.6
_MEASURED = 0.02

_KNOWN, _LEAST_LEFT = 0.1, 0.3
COVERED = 0.3  # share of the points
_FEWEST_MEASURED = 10
_WELL_TEXTURED = 60  # inliers


@dataclass(eq=False)
class Reference:
    """A keyframe to track against."""

    id: int
    stamp_ns: int
    map_from_camera: Sim3
    landmarks: Landmarks
    gray: Array
    pyramid: Pyramid
    evidence: Evidence
    origin: "Origin | None" = None  # until the mapper has placed it
    features: Features | None = None
    prior: Landmarks | None = None  # its own depths, once a sensor or a network has given some
    depth_image: DepthImage | None = None
    hidden: float = 0.0  # the share of its image in which something moved
    pace: Array = field(default_factory=lambda: np.zeros(6))  # in depths and radians a second
    _straight: tuple[tuple[object, ...], Landmarks] | None = None  # with what it was made of

    def locate(self, found: Found, pace: Array, calibration: Array | None) -> Sim3:
        """`map_from_camera` of a frame that saw these points while it moved at a pace."""
        if calibration is None:
            return (self.map_from_camera @ found.fit.target_from_host.inverse()).orthonormal()
        sources = self.landmarks, self.pace, calibration
        if self._straight is None or not all(map(is_, sources, self._straight[0])):
            self._straight = sources, straight_landmarks(*sources)
        pose = straight_pose(self._straight[1], found, pace, calibration)
        return (self.map_from_camera @ pose).orthonormal()

    def inverse_depths_at(self, pixels: Array) -> Array:
        """The inverse depth of the landmark nearest to each pixel."""
        return self.landmarks.inverse_depths[KDTree(self.landmarks.pixels).query(pixels)[1]]

    def loses_scale(self, found: Found) -> bool:
        """Whether the points of known depth are slipping away, though distant ones may stay."""
        known = self.landmarks.deviations < _KNOWN * self.landmarks.inverse_depths
        left = known[found.fit.sightings.indices].sum()
        return bool(known.sum() >= _WELL_TEXTURED and left < _LEAST_LEFT * known.sum())

    def follow_origin(self, calibration: Array | None = None) -> None:
        """Fit the pose to the parent's latest depths, and borrow from those."""
        if self.origin is None:
            return
        parent = self.origin.parent
        guess = self.map_from_camera.inverse() @ parent.map_from_camera
        found = self.origin.found.refit(parent.landmarks, guess)
        self.map_from_camera, fit = parent.locate(found, self.pace, calibration), found.fit
        camera, pixels = self.landmarks.camera, self.landmarks.pixels
        prior = self.prior or borrowed_landmarks(camera, pixels, parent.landmarks, fit)
        self.landmarks = self.origin.triangulated(prior, fit.target_from_host.inverse())
        parent.take_parallax(fit)

    def take_parallax(self, fit: PoseFit) -> None:
        """Triangulate with a later keyframe, if there was no earlier one to do that with."""
        if self.origin is None and not self.landmarks.known.any():
            own = self.landmarks
            self.landmarks = triangulated(own, fit.sightings, own.camera, fit.target_from_host)

    def adopt(self, keyframe: Keyframe, fixes_unit: bool, calibration: Array | None) -> None:
        """Take the source's depths, in the unit in use unless this keyframe defines it."""
        self.features = keyframe.features
        old, predicted = self.landmarks, keyframe.inverse_depths.astype(float)
        known = predicted > 0
        if not known.any():
            return
        factor = 1.0
        if not DEPTH_NOISE[keyframe.depth_kind].fixed_scale and not fixes_unit:
            factor = float(np.median(old.inverse_depths[known] / predicted[known]))
        smooth = depth_maps.without_jumps(keyframe.inverse_depth_map)
        slopes = factor * depth_maps.slopes(smooth, old.camera, old.pixels)
        if self.prior is not None:
            self.landmarks, self.prior = (replace(x, slopes=slopes) for x in (old, self.prior))
            return
        values = factor * depth_maps.fill(np.where(known, predicted, np.nan), old.pixels, 1.0)
        deviations = np.where(known, _PREDICTED, _BORROWED) * _level(values)
        self.landmarks = self.prior = Landmarks(old.camera, old.pixels, values, deviations, slopes)
        self.follow_origin(calibration)

    def correct(self, estimate: CorrectedKeyframe) -> None:
        """Take the mapper's pose and depths."""
        values = estimate.inverse_depths.astype(float)
        self.landmarks = replace(
            self.landmarks,
            inverse_depths=values,
            deviations=estimate.deviations.astype(float),
            slopes=self.landmarks.slopes * self.landmarks.median_depth / median_depth(values),
        )
        self.map_from_camera, self.origin, self.prior = (
            estimate.map_from_camera,
            None,
            self.landmarks,
        )

    def move(self, new_from_old: Sim3) -> None:
        """Follow a change of the map's frame and unit."""
        self.map_from_camera = (new_from_old @ self.map_from_camera).rigid().orthonormal()
        self.landmarks = self.landmarks.scaled(new_from_old.scale)
        self.prior = self.prior and self.prior.scaled(new_from_old.scale)


@dataclass(frozen=True, eq=False)
class Origin:
    """How a keyframe was tracked before it became one."""

    parent: Reference
    found: Found
    in_parent: Sightings  # of its own points

    @classmethod
    def of(cls, parent: Reference, found: Found, prior: Landmarks, pyramid: Pyramid) -> "Origin":
        """Look for a new keyframe's points in its parent."""
        picture = Picture(parent.landmarks.camera, parent.pyramid)
        back = found.fit.target_from_host.inverse()
        return cls(parent, found, sweep(prior, pyramid, picture, back)[0])

    def triangulated(self, prior: Landmarks, parent_from_camera: Sim3) -> Landmarks:
        """The keyframe's points with the depths that its parent's view gives them."""
        return triangulated(prior, self.in_parent, prior.camera, parent_from_camera)


def with_depth(reference: Reference, image: Image, found: Found) -> Found:
    """Let depth images fix what the patches leave open."""
    host, target, fit = reference.depth_image, image.depth_image, found.fit
    if host is None or target is None:
        return found
    # The patches in the gaps between people are too close together to tell a turn from a step.
    in_gaps = reference.evidence.covered > COVERED
    if found.inliers < _WELL_TEXTURED or not found.convincing or in_gaps:
        pose, information = align(host, target, fit.target_from_host, fit.information)
        again = polish(reference.landmarks, reference.pyramid, image.picture, pose)
        pose, information = align(
            host, target, again.fit.target_from_host, again.fit.information, pose
        )
        fit = replace(again.fit, target_from_host=pose, information=information)
        found = replace(again, fit=fit, by_depth=True)
    return found


def contradicted(reference: Reference, image: Image, found: Found) -> bool:
    """Whether depth images speak against a pose."""
    host, target = reference.depth_image, image.depth_image
    return bool(host and target and contradicts(host, target, found.fit.target_from_host))


def flat_landmarks(camera: Camera, pixels: Array, depth: float) -> Landmarks:
    """New points of which nothing is known yet."""
    values = np.full(len(pixels), 1 / depth)
    return Landmarks(camera, pixels, values, _BORROWED * values, np.zeros(pixels.shape))


def borrowed_landmarks(camera: Camera, pixels: Array, lender: Landmarks, fit: PoseFit) -> Landmarks:
    """New points that take the depths of the nearest of the lender's points in their image."""
    inverse_depths = fit.target_inverse_depths(lender)
    distances, nearest = KDTree(fit.sightings.pixels).query(pixels)
    values = np.maximum(inverse_depths[nearest], 0.02 * np.median(inverse_depths) + 1e-9)
    shares = np.minimum(_NEIGHBOURING + distances / camera.fx, _BORROWED)
    return Landmarks(camera, pixels, values, shares * _level(values), np.zeros(pixels.shape))


def measured_landmarks(camera: Camera, pixels: Array, depth: Array) -> Landmarks | None:
    """New points with a sensor's depths, borrowed where it has none. None if it has hardly any."""
    measured = depth_maps.sample(depth_maps.invert(depth), camera, pixels)
    if np.isfinite(measured).sum() < _FEWEST_MEASURED:
        return None
    values = depth_maps.fill(measured, pixels, 1.0)
    deviations = np.where(np.isfinite(measured), _MEASURED, _BORROWED) * _level(values)
    return Landmarks(camera, pixels, values, deviations, np.zeros(pixels.shape))


def _level(values: Array) -> Array:
    """What an error is relative to: far points are no better known than middling ones."""
    return np.maximum(values, np.median(values))
