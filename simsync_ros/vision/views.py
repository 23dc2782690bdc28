"""Following a keyframe's points into another image, guided by depth and a pose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import TrackingConfig
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.patches import Pyramid, align_patches

_MOST_STRETCH = 2.6  # a patch that is enlarged or shrunk by more no longer looks like itself
_GRID = np.stack(np.meshgrid(np.arange(0.5, 12) / 12, np.arange(0.5, 9) / 9), -1).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Picture:
    """An undistorted image, ready for patch alignment."""

    camera: Camera
    pyramid: Pyramid


@dataclass(frozen=True, eq=False)
class Landmarks:
    """A keyframe's points with what is known of their depth."""

    camera: Camera
    pixels: Array  # (n, 2)
    inverse_depths: Array  # (n,)
    deviations: Array  # (n,) of the inverse depths
    slopes: Array  # (n, 2) change of inverse depth per pixel

    @cached_property
    def median_depth(self) -> float:
        """The keyframe's natural unit of length."""
        return 1 / float(np.median(self.inverse_depths))


@dataclass(frozen=True, eq=False)
class Sightings:
    """Where some of a keyframe's points appear in another image."""

    indices: Array  # (k,) rows of the keyframe's points
    pixels: Array  # (k, 2)
    whitening: Array  # (k, 3), as in TrackedFrame

    def __len__(self) -> int:
        return len(self.indices)

    def subset(self, rows: Array) -> "Sightings":
        """The sightings that a mask or an index array picks."""
        return Sightings(self.indices[rows], self.pixels[rows], self.whitening[rows])


def follow(
    landmarks: Landmarks,
    host: Pyramid,
    target: Picture,
    target_from_host: Sim3,
    levels: tuple[int, int],
    stride: int = 1,
) -> tuple[Sightings, int]:
    """Find every `stride`-th landmark in the target, from the coarsest to the finest of `levels`.

    Also returns how many should have been visible.
    """
    rows = np.arange(0, len(landmarks.pixels), stride)
    source, camera = landmarks.camera, target.camera
    rotation, translation = target_from_host.rotation, target_from_host.translation
    # Points are scaled by their inverse depth, which keeps those at infinity finite.
    points = source.rays(landmarks.pixels[rows]) @ rotation.T
    points += np.outer(landmarks.inverse_depths[rows], translation)
    ahead = points[:, 2] > 1 / _MOST_STRETCH
    rows, points = rows[ahead], points[ahead]
    guesses = camera.project(points)

    motion = rotation[:, :2] / (source.fx, source.fy)
    motion = motion + translation[:, None] * landmarks.slopes[rows, None, :]
    depth = points[:, 2, None, None]
    forward = (motion[:, :2] - points[:, :2, None] / depth * motion[:, 2:]) / depth
    forward *= np.array([[camera.fx], [camera.fy]])
    area = forward[:, 0, 0] * forward[:, 1, 1] - forward[:, 0, 1] * forward[:, 1, 0]
    length = np.sqrt((forward**2).sum(axis=(1, 2)))
    visible = _inside(guesses, camera) & (length < _MOST_STRETCH * np.minimum(area, 2**0.5) * 1.3)
    rows = rows[visible]

    found, pixels, whitening = align_patches(
        host,
        target.pyramid,
        landmarks.pixels[rows].astype(float),
        guesses[visible],
        np.linalg.inv(forward[visible]),
        *levels,
    )
    return Sightings(rows, pixels, whitening).subset(found), len(rows)


def overlaps(camera: Camera, pose: Sim3, others: Sequence[Sim3], depth: float) -> Array:
    """For each other `map_from_camera`, the smaller share of either view that the other sees.

    Each camera is taken to face a flat scene at the same depth.
    """
    rotations = pose.rotation.T @ np.array([other.rotation for other in others])
    positions = (np.array([other.translation for other in others]) - pose.translation)[:, None]
    positions = positions @ pose.rotation
    scene = depth * camera.rays(_GRID * (camera.width, camera.height))
    points = np.stack(
        [scene @ rotations.transpose(0, 2, 1) + positions, (scene - positions) @ rotations]
    )
    points[..., 2] = np.maximum(points[..., 2], 1e-9 * depth)
    return _inside(camera.project(points), camera).mean(axis=2).min(axis=0)


def novelty(
    camera: Camera, pose: Sim3, others: Sequence[Sim3], depth: float, config: TrackingConfig
) -> Array:
    """How unlike each other view this one is, by overlap and motion. Above 1 is a new view."""
    unseen = (1 - overlaps(camera, pose, others, depth)) / (1 - config.keyframe_overlap)
    offsets = np.array([other.translation for other in others]) - pose.translation
    return np.maximum(unseen, np.linalg.norm(offsets, axis=1) / (config.keyframe_baseline * depth))


def _inside(pixels: Array, camera: Camera) -> Array:
    x, y = pixels[..., 0], pixels[..., 1]
    return (x >= 0) & (y >= 0) & (x <= camera.width - 1) & (y <= camera.height - 1)
