"""A keyframe's points in the second camera, to a fraction of a pixel."""

from dataclasses import replace

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.geometry import Camera
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.pair import StereoPair
from simsync_ros.vision.depth.stereo import match_densely, probe
from simsync_ros.vision.noise import INLIER_CHI2, WIDEST_ROW_ERROR_PX
from simsync_ros.vision.records import Disparities
from simsync_ros.vision.sensors import RightCamera
from simsync_ros.vision.tracking.images import Image
from simsync_ros.vision.tracking.patches import build_pyramid
from simsync_ros.vision.tracking.pose import triangulate
from simsync_ros.vision.tracking.views import Landmarks, Picture, follow

_DENSE_WIDTH = 320  # or half the image's width, if that is more
_LEAST_DENSE_PX = 3.0  # a smaller disparity is a guess for a point, but no surface
_GUESS_PX = 4.0  # how far from the dense match a point's own may lie
_VAGUEST_PX = 1.5  # as on a contour that runs along the rows
_FARTHEST_PX = 0.02  # stands for infinity
_UNMATCHED = 0.8  # deviation of a point that borrows its depth, as a share of it
_FEWEST_MATCHED = 20
_BETTER_EXCHANGED = 0.3  # share of the rows' error that is left


class StereoMatcher:
    """Dense matches guide the points, which are then aligned in the right image as it was taken."""

    def __init__(self, left: Camera, right: RightCamera, image_size: int) -> None:
        factor = min(max(_DENSE_WIDTH / left.width, 0.5), 1.0)
        aligned = left.resized(round(factor * left.width), round(factor * left.height))
        self._pair = StereoPair(left, right, image_size, aligned)
        self._camera, self._has_matched = left, False
        self._guessed_unit = right.guessed_unit

    def match(self, image: Image, points: Array) -> tuple[Array, Disparities] | None:
        """Metres (h, w) over the image, and the points' own. None if too few points match.

        Raises InputError for a faulty pair, unless it has worked before and this frame is to blame.
        """
        assert image.frame.right is not None
        pair, camera = self._pair, self._camera
        right = pair.right.image(cv2.cvtColor(image.frame.right, cv2.COLOR_RGB2GRAY))
        aligned = pair.align(image.gray, right)
        row_error_px, swapped = probe(*aligned)
        row_error_px *= camera.width / pair.aligned.width
        if not self._has_matched:
            self._refuse_mixed_up(image, right, row_error_px, swapped)
        dense = match_densely(pair, *aligned)
        rough = depth_maps.sample(dense, camera, points)
        per_pixel = 1 / (camera.fx * pair.baseline)
        guesses = Landmarks(
            camera,
            points,
            depth_maps.fill(rough, points, 0.0),
            np.full(len(points), 10 * _GUESS_PX * per_pixel),
            depth_maps.slopes(depth_maps.without_jumps(dense), camera, points),
        )
        target = Picture(pair.right.camera, build_pyramid(right))
        guided = replace(guesses, deviations=np.zeros(len(points)))  # dense matches check them
        seen, _ = follow(guided, image.picture.pyramid, target, pair.right_from_left, (1, 0))
        values, spread, chi2 = triangulate(guesses, seen, target.camera, pair.right_from_left)
        good = (chi2 < INLIER_CHI2) & (spread < _VAGUEST_PX * per_pixel)
        good &= np.abs(values - guesses.inverse_depths[seen.indices]) < _GUESS_PX * per_pixel
        inverse_depths, deviations = np.full((2, len(points)), np.nan, np.float32)
        inverse_depths[seen.indices[good]] = np.maximum(values[good], _FARTHEST_PX * per_pixel)
        deviations[seen.indices[good]] = spread[good]
        disparities = Disparities(inverse_depths, deviations, row_error_px, self._guessed_unit)
        if swapped or good.sum() < _FEWEST_MATCHED:
            if not self._has_matched:
                _refuse_rows(row_error_px)
            return None
        self._has_matched = True
        near = dense > _LEAST_DENSE_PX / (pair.aligned.fx * pair.baseline)
        return 1 / np.where(near, dense, np.float32(np.inf)), disparities

    def _refuse_mixed_up(
        self, image: Image, right: Array, row_error_px: float, behind: bool
    ) -> None:
        """`behind` says that things lie further right in the right image than in the left."""
        assert image.frame.right is not None
        if np.array_equal(image.frame.image, image.frame.right):
            raise InputError("the left and the right image are the same; name the other camera")
        if not behind and row_error_px <= WIDEST_ROW_ERROR_PX:
            return
        # Each lens has its own centre, so raw images line up only if each is in its own place.
        error_px, still_behind = probe(*self._pair.align(right, image.gray))
        error_px *= self._camera.width / self._pair.aligned.width
        fits = max(_BETTER_EXCHANGED * row_error_px, WIDEST_ROW_ERROR_PX if behind else 0)
        if 0 < error_px < fits and not still_behind:
            raise InputError(
                "the stereo cameras are swapped: the images fit the calibration only the other "
                "way round; exchange the two topics or folders"
            )
        if behind:
            raise InputError(
                "by the stereo calibration the scene lies behind the cameras; calibrate the pair "
                "again, and check input.rectified"
            )


def _refuse_rows(row_error_px: float) -> None:
    if row_error_px > WIDEST_ROW_ERROR_PX:
        raise InputError(
            f"the rows of the stereo images miss each other by {row_error_px:.1f} px; "
            "calibrate the pair again, and check input.rectified and the cameras' trigger"
        )


def stereo_landmarks(camera: Camera, pixels: Array, disparities: Disparities) -> Landmarks:
    """New points at the depths of their disparities, borrowed where they have none."""
    values = depth_maps.fill(disparities.inverse_depths.astype(float), pixels, 1.0)
    borrowed = _UNMATCHED * np.maximum(values, np.median(values))
    deviations = np.where(np.isfinite(disparities.deviations), disparities.deviations, borrowed)
    return Landmarks(camera, pixels, values, deviations, np.zeros(pixels.shape))
