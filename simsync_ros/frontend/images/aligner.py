"""An image's pose against the keyframes at hand: a measurement, with its noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.frontend.estimator.measurements import ImageStep
from simsync_ros.frontend.estimator.state import log
from simsync_ros.frontend.images.local_map import LocalMap
from simsync_ros.frontend.images.placing import Guess, Placed, place_best
from simsync_ros.frontend.images.references import Reference
from simsync_ros.frontend.images.step_noise import StepNoise
from simsync_ros.geometry import Sim3
from simsync_ros.vision.features.descriptors import make_extractor
from simsync_ros.vision.features.matching import locate
from simsync_ros.vision.preprocessing.masks import with_margin
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.search import FEWEST_INLIERS, Found, carry_by_flow

_RECALLED_PER_FRAME = 4
_RECENT_MISSES = 5
_STILL = 1e-4  # deviation of an image that has not changed, in depths and radians


class Aligner:
    """Tries ever costlier guesses: the estimator's, optical flow, and descriptors."""

    def __init__(self, config: Config, local_map: LocalMap) -> None:
        self._map, self._seed = local_map, config.seed
        self._extract, self._noise = make_extractor(config), StepNoise()

    def align(self, image: Image, steps: Sequence[Sim3], misses: int) -> Placed | None:
        """Place an image, given guesses of `last_from_camera`, after so many that were not."""
        last = self._map.last
        assert last is not None
        by_descriptors = self._by_descriptors(image, last.reference, misses)
        placed = place_best(image, self._by_motion(image, last, steps), by_descriptors, misses)
        # Depth images fit one wall as well as another, so they need a recent pose to start from.
        is_thin = placed and placed.found and placed.found.inliers < FEWEST_INLIERS
        return None if is_thin and misses > _RECENT_MISSES else placed

    def measure(self, placed: Placed) -> ImageStep:
        """The step from the last image to one that was aligned."""
        assert placed.found is not None and self._map.last is not None
        step = self._map.last.map_from_camera.inverse() @ placed.map_from_camera
        depth = placed.reference.landmarks.median_depth
        # In depths, so that the noise is learned across changes of the unit.
        units = np.repeat([depth, 1], 3)
        motion, scales = np.r_[step.translation, log(step.rotation)] / units, np.outer(units, units)
        noise = self._noise.of(motion, placed.found.fit.covariance / scales)
        return ImageStep(step, noise * scales, depth)

    def _by_motion(self, image: Image, last: Placed, steps: Sequence[Sim3]) -> Iterator[Guess]:
        for step in steps:
            predicted = last.map_from_camera @ step
            nearest, _ = self._map.nearest(predicted, last.reference)
            yield nearest, predicted.inverse() @ nearest.map_from_camera
        reference = last.reference
        start = (last.found or Found.itself(reference.landmarks)).fit
        yield reference, carry_by_flow(reference.landmarks, start, last.image.gray, image.gray)
        # What covers the points of one keyframe may leave those of another free.
        predicted = last.map_from_camera @ steps[0]
        for other in self._map.alternatives(predicted, reference):
            yield other, predicted.inverse() @ other.map_from_camera

    def _by_descriptors(self, image: Image, current: Reference, misses: int) -> Iterator[Guess]:
        features = self._extract(image.gray)
        for recalled in [current, *self._recalled(current, misses)]:
            recalled.features = recalled.features or self._extract(recalled.gray)
            camera, depths = image.picture.camera, recalled.inverse_depths_at
            guess = locate(recalled.features, camera, depths, features, camera, self._seed)
            if guess is not None:
                yield recalled, guess

    def _recalled(self, current: Reference, misses: int) -> list[Reference]:
        """Once tracking is lost, each frame tries a few more of the other keyframes."""
        others = [one for one in reversed(self._map.references.values()) if one is not current]
        if not misses or not others:
            return []
        start = (misses - 1) * _RECALLED_PER_FRAME % len(others)
        return (others[start:] + others[:start])[:_RECALLED_PER_FRAME]


def masked(image: Image, rectifier: Rectifier) -> Image:
    """The image without what its frame's own mask hides."""
    if image.frame.mask is None or image.frame.mask.all():
        return image
    return within(image, with_margin(rectifier.mask(image.frame.mask)))


def within(image: Image, mask: Array) -> Image:
    """The image with a further mask (H, W), and without the depths that this hides."""
    depth = image.depth_image
    mask = mask if image.picture.mask is None else mask & image.picture.mask
    if depth is not None:
        kept = cv2.resize(mask.view(np.uint8), depth.inverse_depths.shape[::-1]) > 0
        depth = replace(depth, inverse_depths=np.where(kept, depth.inverse_depths, np.nan))
    picture = replace(image.picture, mask=mask, mask_moves=image.picture.mask is None)
    return replace(image, picture=picture, depth_image=depth)


def no_step(last: Placed) -> ImageStep:
    """The step to an image that is the same as the last."""
    depth = last.reference.landmarks.median_depth
    return ImageStep(Sim3(), np.diag(np.repeat([_STILL * depth, _STILL], 3) ** 2), depth)
