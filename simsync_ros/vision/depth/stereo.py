"""Depth from a second camera, by semi-global matching."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.errors import InputError
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.depth.pair import StereoPair
from simsync_ros.vision.depth.source import DepthSource
from simsync_ros.vision.preprocessing.rectify import Rectifier
from simsync_ros.vision.records import DepthKind, Frame, KeyframeCandidate

_DISPARITIES = 64
_BLOCK = 5
_SUBPIXELS = 16
_FAINTEST_GRADIENT = 2.0  # grey levels a pixel; along a plainer row the matcher only guesses
_PROBES, _FEWEST_PROBES = 150, 20
_ROUND_TRIP_PX = 0.5
_SWAPPED_PX, _SWAPPED_SHARE = -0.5, 0.8


class StereoDepth(DepthSource):
    """Too slow for every frame, but quick enough for the tracker to ask at a keyframe."""

    measures = True

    def load(self) -> DepthKind:
        return DepthKind.STEREO

    def covers(self, frame: Frame) -> bool:
        return frame.right is not None

    def measure(self, frame: Frame, rectifier: Rectifier) -> None:
        return None  # it takes the rig, so the tracker calls `match_densely`

    def inverse_depths(self, candidate: KeyframeCandidate) -> Array:
        if candidate.depth is None:
            raise InputError("depth comes from stereo, but this frame has no right image")
        return depth_maps.invert(candidate.depth)


def match_densely(pair: StereoPair, left: Array, right: Array) -> Array:
    """Inverse depths over the left camera's image, from two aligned images."""
    matcher = cv2.StereoSGBM.create(
        numDisparities=_DISPARITIES,
        blockSize=_BLOCK,
        P1=8 * _BLOCK**2,
        P2=32 * _BLOCK**2,
        disp12MaxDiff=1,
        uniquenessRatio=10,
        speckleWindowSize=60,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    # Without a margin the matcher gives up on as many columns as it tries disparities.
    padded = (
        cv2.copyMakeBorder(x, 0, 0, _DISPARITIES, 0, cv2.BORDER_REPLICATE) for x in (left, right)
    )
    found = matcher.compute(*padded)[:, _DISPARITIES:].astype(np.float32) / _SUBPIXELS
    gradient = np.abs(cv2.Sobel(left, cv2.CV_32F, 1, 0, scale=1 / 8))
    textured = cv2.dilate(gradient, np.ones((2 * _BLOCK - 1,) * 2, np.uint8)) > _FAINTEST_GRADIENT
    known = textured & (found >= 0) & (found < np.arange(left.shape[1]))
    return pair.inverse_depths(np.where(known, found, np.float32(np.nan)))


def probe(left: Array, right: Array) -> tuple[float, bool]:
    """By how much the rows of two aligned images miss each other, and whether they are swapped.

    Unlike the matcher, this search is free to go in any direction.
    """
    corners = cv2.goodFeaturesToTrack(left, _PROBES, 0.01, 10)
    if corners is None:
        return 0.0, False
    right = cv2.convertScaleAbs(right, alpha=left.mean() / max(right.mean(), 1))
    there = cv2.calcOpticalFlowPyrLK(left, right, corners, np.empty(0), winSize=(13, 13))[0]
    back = cv2.calcOpticalFlowPyrLK(right, left, there, np.empty(0), winSize=(13, 13))[0]
    sure = np.linalg.norm(back - corners, axis=2) < _ROUND_TRIP_PX
    if sure.sum() < _FEWEST_PROBES:
        return 0.0, False
    disparities, steps = (corners - there)[sure].T
    return float(np.median(np.abs(steps))), bool(
        np.mean(disparities < _SWAPPED_PX) > _SWAPPED_SHARE
    )
