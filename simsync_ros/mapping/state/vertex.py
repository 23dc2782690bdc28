"""A keyframe in the map: what was measured, and what is currently believed."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from operator import is_
from typing import NamedTuple

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.mapping.state.paged_keyframe import PagedKeyframe
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.state.shelf import fingerprint
from simsync_ros.vision.calibration import SIZE, straighten
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.noise import DEPTH_NOISE, DepthNoise
from simsync_ros.vision.records import CorrectedKeyframe, Keyframe
from simsync_ros.vision.tracking.views import Landmarks, median_depth, pose_matrix

_UNKNOWN = 1.0  # deviation of an inverse depth that the source did not give, as a share of it
_TRIANGULATED = 0.3  # share of its prior deviation
_FEWEST_TRIANGULATED = 15
_NEAREST_TO_INFINITY = 1e-3  # of the median inverse depth
_REVISIONS = itertools.count(1)  # shared, so that a vertex and its copy never draw the same


class Estimate(NamedTuple):
    """These objects are replaced and never changed, so `is` tells whether a vertex has changed."""

    map_from_camera: Sim3
    inverse_depths: Array
    velocity: Array
    calibration: Array


@dataclass(eq=False)
class Vertex:
    """The keyframe's own inverse depth d stands for `exp(log_scale) * (d + shift * (1 - d))`.

    That is a scale and a shift, arranged to turn about d = 1, a relative map's median. Written as
    a plain sum, a shift of -1 and a huge scale would fit any depths at all.
    """

    keyframe: PagedKeyframe
    order: int  # of arrival
    map_from_camera: Sim3
    priors: Array  # (n,) d at the points
    prior_deviations: Array
    prior_slopes: Array  # (n, 2)
    inverse_depths: Array  # (n,) in the map's unit
    deviations: Array
    log_scale: float = 0.0
    shift: float = 0.0
    velocity: Array = field(default_factory=lambda: np.zeros(6))  # linear and angular
    calibration: Array = field(default_factory=lambda: np.zeros(SIZE))
    revision: int = 0  # names a refinement, for those who cache what follows from the depths
    prior_weight: float = 1.0  # divides the priors' deviations in refinement; it is not stored
    _median: tuple[Array | None, float] = field(default=(None, 0.0), init=False, repr=False)
    _matrix: tuple[Sim3 | None, Array] = field(default=(None, np.zeros(0)), init=False, repr=False)
    _print: tuple[tuple[object, ...], int] = field(default=((None,), 0), init=False, repr=False)

    @classmethod
    def of(cls, keyframe: Keyframe, order: int) -> Vertex:
        """A vertex at the origin that believes its keyframe's depths."""
        camera, pixels = keyframe.camera, keyframe.points
        known = keyframe.inverse_depths > 0
        rough = depth_maps.sample(keyframe.inverse_depth_map.astype(np.float32), camera, pixels)
        priors = depth_maps.fill(np.where(known, keyframe.inverse_depths, rough), pixels, 1.0)
        priors = np.maximum(priors, _NEAREST_TO_INFINITY * (np.median(priors) or 1.0))
        spread = np.where(known, DEPTH_NOISE[keyframe.depth_kind].point, _UNKNOWN)
        deviations = spread * np.maximum(priors, np.median(priors))
        smooth = depth_maps.without_jumps(keyframe.inverse_depth_map)
        slopes = depth_maps.slopes(smooth, camera, pixels)
        seen = keyframe.disparities
        believed = deviations if seen is None else np.fmin(deviations, seen.deviations)
        paged = PagedKeyframe.of(keyframe)
        return cls(paged, order, Sim3(), priors, deviations, slopes, priors, believed)

    @property
    def id(self) -> int:
        """The keyframe's id."""
        return self.keyframe.id

    @property
    def session(self) -> int:
        """The run of a tracker that made the keyframe."""
        return session_of(self.keyframe.id)

    @property
    def camera(self) -> Camera:
        """The keyframe's pinhole."""
        return self.keyframe.camera

    @property
    def noise(self) -> DepthNoise:
        """How far the keyframe's own depths are trusted."""
        return DEPTH_NOISE[self.keyframe.depth_kind]

    @property
    def median_depth(self) -> float:
        """The keyframe's natural unit of length."""
        if self._median[0] is not self.inverse_depths:
            self._median = self.inverse_depths, median_depth(self.inverse_depths)
        return self._median[1]

    @property
    def pose_matrix(self) -> Array:
        """`map_from_camera` as [R | t]. Do not change it."""
        if self._matrix[0] is not self.map_from_camera:
            self._matrix = self.map_from_camera, pose_matrix(self.map_from_camera)
        return self._matrix[1]

    @property
    def fingerprint(self) -> int:
        """Of the keyframe and what refinement believes of it. A solve leaves it as it is."""
        sources = self.inverse_depths, self.velocity, self.calibration, self.keyframe
        if not all(map(is_, sources, self._print[0])):
            unit = np.exp(self.log_scale)
            # In single precision, since every change of the map's unit rounds the last digits
            depths = (self.inverse_depths / unit).astype(np.float32)
            velocity = (self.velocity * (unit, unit, unit, 1, 1, 1)).astype(np.float32)
            parts = depths, velocity, self.calibration, float(self.shift)
            self._print = sources, fingerprint(self.keyframe.fingerprint, *parts)
        return self._print[1]

    @property
    def estimate(self) -> Estimate:
        """What is believed now."""
        return Estimate(self.map_from_camera, self.inverse_depths, self.velocity, self.calibration)

    def revise(self) -> None:
        """Note that the depths have been refined."""
        self.revision = next(_REVISIONS)

    @property
    def triangulated(self) -> Array:
        """Which points (n,) owe their depth to parallax more than to the depth source."""
        return self.deviations < _TRIANGULATED * self.prior_spread

    @property
    def prior_spread(self) -> Array:
        """The deviations (n,) that the depth source alone leaves, in the map's unit."""
        return np.exp(self.log_scale) * (1 - self.shift) / self.prior_weight * self.prior_deviations

    def in_map_unit(self, own_inverse_depths: Array) -> Array:
        """Values of the keyframe's depth map, with its scale and shift applied."""
        return float(np.exp(self.log_scale)) * (self.shift + (1 - self.shift) * own_inverse_depths)

    def landmarks(self) -> Landmarks:
        """The points as they are believed now."""
        slopes = np.exp(self.log_scale) * (1 - self.shift) * self.prior_slopes
        pixels = self.keyframe.points
        return Landmarks(self.camera, pixels, self.inverse_depths, self.deviations, slopes)

    def inverse_depths_at(self, pixels: Array) -> Array:
        """The depth map at pixels (n, 2), bent as the nearest triangulated points are."""
        own = self.keyframe.inverse_depth_map.astype(np.float32)
        values = self.in_map_unit(depth_maps.sample(own, self.camera, pixels))
        sure = self.triangulated
        if sure.sum() < _FEWEST_TRIANGULATED or not len(pixels):
            return values
        errors = (self.inverse_depths - self.in_map_unit(self.priors))[sure]
        return values + depth_maps.near(errors, self.keyframe.points[sure], pixels)

    def straight(self, pixels: Array, inverse_depths: Array) -> Array:
        """Pixels of this keyframe without the rolling shutter's shear or the lens's error."""
        return straighten(self.camera, pixels, inverse_depths, self.velocity, self.calibration)

    def straight_points(self) -> Array:
        """The same for its own points."""
        return self.straight(self.keyframe.points, self.inverse_depths)

    def straight_landmarks(self) -> Landmarks:
        """The landmarks at those pixels."""
        return replace(self.landmarks(), pixels=self.straight_points())

    def place(self, map_from_camera: Sim3) -> None:
        """Take a new pose, whose scale goes into the depths."""
        scale = map_from_camera.scale
        self.map_from_camera = map_from_camera.rigid().orthonormal()
        if scale == 1:
            return
        self.inverse_depths, self.deviations = self.inverse_depths / scale, self.deviations / scale
        self.log_scale -= float(np.log(scale))
        self.velocity = self.velocity * np.repeat([scale, 1], 3)

    @property
    def own_inverse_depths(self) -> Array:
        """The believed ones (n,) with the scale and shift undone, to compare with the priors."""
        return (self.inverse_depths * np.exp(-self.log_scale) - self.shift) / (1 - self.shift)

    def forget_depths(self) -> None:
        """Believe the keyframe's own depths again, at the present scale."""
        self.shift = 0.0
        self.inverse_depths = self.in_map_unit(self.priors)

    def summary(self) -> Vertex:
        """A copy whose prior is the present belief, to stand for this vertex without its edges."""
        deviations = self.prior_deviations * self.deviations / self.prior_spread
        return replace(self, priors=self.own_inverse_depths, prior_deviations=deviations)

    def corrected(self) -> CorrectedKeyframe:
        """What the tracker needs to know."""
        depths, deviations = self.inverse_depths, self.deviations
        return CorrectedKeyframe(
            self.id, self.map_from_camera, depths.astype(np.float32), deviations.astype(np.float32)
        )


def relative_pose(target: Vertex, host: Vertex) -> Sim3:
    """`target_from_host` as the map has it."""
    return target.map_from_camera.inverse() @ host.map_from_camera
