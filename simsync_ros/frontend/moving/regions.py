"""The regions of a new keyframe that have moved of late, by optical flow and by free space."""

from collections import deque
from dataclasses import dataclass, replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.frontend.images.evidence import expected_pixels, in_view
from simsync_ros.frontend.images.placing import Placed
from simsync_ros.frontend.images.references import borrowed_landmarks
from simsync_ros.frontend.moving.flow import flow_votes
from simsync_ros.frontend.moving.free_space import intruders
from simsync_ros.geometry import Camera, Sim3
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.features.corners import choose_points
from simsync_ros.vision.preprocessing.masks import with_margin
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.surface import DepthImage
from simsync_ros.vision.tracking.views import Landmarks, Picture

_MEMORY_S = 2.0  # what has stayed put for so long is part of the scene
_SPACING_S = 0.2
_PROBES = 400
_MEASURED = 0.03  # deviation of a probe's inverse depth, as a share of it
_REACH = 0.035  # of the image's width, over which a probe's vote is spread
_QUORUM, _FAINTEST_VOTE = 1.5, 0.25
_LASTING_S = 0.7
_LEAST_REGION = 0.01  # of the image


@dataclass(frozen=True, eq=False)
class _Past:
    """An aligned frame, at its place on the path that the steps add up to."""

    stamp_ns: int
    path_from_camera: Sim3
    gray: Array
    picture: Picture
    depth_image: DepthImage | None


class RecentFrames:
    """The last aligned frames, and a few of the seconds before."""

    def __init__(self) -> None:
        self._latest: deque[_Past] = deque(maxlen=2)
        self._spaced: deque[_Past] = deque()
        self._told: tuple[int | None, Array | None] = None, None  # the last mask, by its stamp

    def add(self, image: Image, last_from_camera: Sim3) -> None:
        """Take in the next aligned frame."""
        stamp_ns = image.frame.stamp_ns
        pose = self._latest[-1].path_from_camera @ last_from_camera if self._latest else Sim3()
        past = _Past(stamp_ns, pose, image.gray, image.picture, image.depth_image)
        self._latest.append(past)
        if not self._spaced or stamp_ns - self._spaced[-1].stamp_ns >= 1e9 * _SPACING_S:
            self._spaced.append(past)
        while stamp_ns - self._spaced[0].stamp_ns > 1e9 * _MEMORY_S:
            self._spaced.popleft()

    def still_mask(self, placed: Placed) -> Array | None:
        """For the latest frame (H, W) bool, False on what moves. None if nothing does."""
        image = placed.image
        if len(self._latest) < 2 or self._latest[-1].gray is not image.gray:
            return None
        if self._told[0] != image.frame.stamp_ns:
            self._told = image.frame.stamp_ns, self._mask(placed)
        return self._told[1]

    def _mask(self, placed: Placed) -> Array | None:
        image, moving = placed.image, self._by_flow(placed)
        if image.depth_image is not None:
            earlier = [(p.depth_image, self._from_now(p)) for p in self._spaced if p.depth_image]
            moving |= intruders(image.depth_image, earlier)
        labels = depth_maps.regions(moving)[1]
        moving &= (np.bincount(labels.ravel()) >= _LEAST_REGION * moving.size)[labels]
        if not moving.any():
            return None
        return with_margin(cv2.resize(moving.view(np.uint8), image.gray.shape[::-1]) == 0)

    def _from_now(self, past: _Past) -> Sim3:
        return past.path_from_camera.inverse() @ self._latest[-1].path_from_camera

    def _by_flow(self, placed: Placed) -> Array:
        """The cells of a depth map around which more probes have moved than stayed.

        The frame before shows what is fast, and an earlier one what is slow.
        """
        image, (before, now) = placed.image, self._latest
        camera = image.picture.camera
        probes = _probes(placed)
        moved, stayed = np.zeros((2, len(probes.pixels)), bool)
        older = [p for p in self._spaced if now.stamp_ns - p.stamp_ns >= 0.75e9 * _SPACING_S]
        for past in dict.fromkeys([before, *older[-1:]]):
            pose = self._from_now(past)
            moves, stays = flow_votes(probes, image, past.gray, past.picture, pose)
            moved, stayed = moved | moves, stayed | stays
        unfound = ~moved & ~stayed & in_view(probes, self._from_now(before))
        showing, covered = _lasting_points(placed)
        moving, doubtful, still = (
            _density(camera, np.concatenate(pixels))
            for pixels in (
                [probes.pixels[moved]],
                [probes.pixels[unfound], covered],
                [probes.pixels[stayed & ~moved], showing],
            )
        )
        # Only points that were seen to move start a region. Those that are missing extend it.
        prevails = moving + doubtful > np.maximum(still, _FAINTEST_VOTE)
        count, labels = depth_maps.regions(prevails)
        seeds = (moving > _QUORUM) & (moving > still)
        return prevails & (np.bincount(labels[seeds], minlength=count) > 0)[labels]


def _density(camera: Camera, pixels: Array) -> Array:
    """For each cell of a depth map, the number of these pixels (n, 2) around it."""
    width, height = depth_maps.map_size(camera)
    counts, reach = np.zeros((height, width), np.float32), _REACH * width
    x, y = (pixels * (width / camera.width)).astype(int).T
    np.add.at(counts, (y.clip(0, height - 1), x.clip(0, width - 1)), 2 * np.pi * reach**2)
    return cv2.GaussianBlur(counts, (0, 0), reach)


def _lasting_points(placed: Placed) -> tuple[Array, Array]:
    """Pixels of the keyframe's points that have long stayed put: those found, and those missed."""
    assert placed.found is not None
    landmarks, evidence, fit = (
        placed.reference.landmarks,
        placed.reference.evidence,
        placed.found.fit,
    )
    pixels, lasting = expected_pixels(landmarks, fit.target_from_host), evidence.held_s > _LASTING_S
    lasting &= in_view(landmarks, fit.target_from_host)
    return pixels[lasting & (evidence.misses == 0)], pixels[lasting & (evidence.misses > 0)]


def _probes(placed: Placed) -> Landmarks:
    """Points across a frame, with measured depths or those of the tracked points nearby."""
    assert placed.found is not None
    image, camera = placed.image, placed.image.picture.camera
    pixels = choose_points(image.gray, _PROBES, image.picture.mask)
    probes = borrowed_landmarks(camera, pixels, placed.reference.landmarks, placed.found.fit)
    if image.depth_image is None:
        return probes
    measured = depth_maps.sample(image.depth_image.inverse_depths, camera, pixels)
    return replace(
        probes,
        inverse_depths=np.where(measured > 0, measured, probes.inverse_depths),
        deviations=np.where(measured > 0, _MEASURED * measured, probes.deviations),
    )
