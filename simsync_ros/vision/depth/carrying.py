"""A network's depth map, carried over to a later keyframe that shows the same surfaces."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Camera
from simsync_ros.vision.depth import depth_maps
from simsync_ros.vision.records import DepthLoan

_FEWEST_POINTS = 30
_WORST_FIT = 0.15  # median error of the scaled and shifted map, as a share of the inverse depth
_ROUNDS = 4
_FINER = 2  # than the map, so that no gaps open where the view has come closer
_NEAREST_TO_INFINITY = 1e-2  # of the points' median inverse depth


def carry_over(predicted: Array, camera: Camera, loan: DepthLoan) -> Array | None:
    """The lender's inverse depths (h, w) in the borrower's view and the unit of the loan.

    NaN is what the lender did not see. None if its map does not fit its triangulated points.
    """
    smooth = depth_maps.without_jumps(predicted)
    if (fit := _scale_and_shift(depth_maps.sample(smooth, camera, loan.pixels), loan)) is None:
        return None
    height, width = smooth.shape
    fine = fit[0] * cv2.resize(smooth, None, fx=_FINER, fy=_FINER) + fit[1]
    least = _NEAREST_TO_INFINITY * float(np.median(loan.inverse_depths))
    depths = (1 / np.maximum(fine, least)).astype(np.float32)
    lens = camera.resized(width, height)
    x, y, z = depth_maps.carried(depths, camera, loan.borrower_from_lender, lens)
    x, y = np.rint(x), np.rint(y)
    lands = (x >= 0) & (x < width) & (y >= 0) & (y < height) & (z > 0)
    nearest = np.zeros(height * width, np.float32)
    np.maximum.at(nearest, (y[lands] * width + x[lands]).astype(int), 1 / z[lands])
    return np.where(nearest > 0, nearest, np.float32(np.nan)).reshape(height, width)


def _scale_and_shift(values: Array, loan: DepthLoan) -> tuple[float, float] | None:
    known = np.isfinite(values)
    if known.sum() < _FEWEST_POINTS:
        return None
    wanted = loan.inverse_depths[known]
    level = np.maximum(wanted, np.median(wanted))
    terms, weights = np.column_stack([values[known], np.ones(len(wanted))]), 1 / level
    for _ in range(_ROUNDS):
        fit = np.linalg.lstsq(terms * weights[:, None], wanted * weights, rcond=None)[0]
        errors = np.abs(terms @ fit - wanted) / level
        weights = 1 / (level * np.hypot(1, errors / (np.median(errors) + 1e-6)))
    return (float(fit[0]), float(fit[1])) if fit[0] > 0 and np.median(errors) < _WORST_FIT else None
