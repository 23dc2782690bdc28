"""The parts of the image to ignore: what the user masks, and what moves with the camera."""

import cv2
import numpy as np

from simsync_ros.arrays import Array

_ACROSS = 160  # the width at which images are compared
_CELL = 5
_LEAST_GRADIENT = 2.0  # grey levels per pixel; a plainer cell cannot tell whether it moved
_STILL_PX, _MOVED_PX = 0.15, 0.4
_MOVED_SHARE = 0.55  # of the cells that can tell; with fewer, the camera may be standing still
_LARGE = 0.04  # share of the image from which a region at its border counts at once
_STEADY_STEPS = 12  # any other must outlast so many motions
_MARGIN_PX = 8  # no patch reaches across the mask's outline


def allowed(mask: Array, pixels: Array) -> Array:
    """Which of the pixels (n, 2) a mask lets through."""
    x, y = np.clip(pixels.astype(int), 0, (mask.shape[1] - 1, mask.shape[0] - 1)).T
    return mask[y, x]


def with_margin(mask: Array) -> Array:
    """The mask with its ignored regions grown by a patch."""
    return cv2.erode(mask.astype(np.uint8), np.ones((2 * _MARGIN_PX + 1,) * 2, np.uint8)) > 0


class FixedRegions:
    """Finds what stays put in the image while most of the image moves.

    A cell is released as soon as it changes, so a distant scene that was taken for part of the
    robot comes back at the next turn.
    """

    def __init__(self) -> None:
        self.mask: Array | None = None  # (H, W) bool, False on those regions; None without any
        self.steady = False  # whether a region has lasted long enough to be worth telling of
        self._anchor: Array | None = None  # each cell as it was when it last moved
        self._steps = np.zeros((0, 0), int)

    def update(self, gray: Array) -> None:
        """Take in the next image."""
        columns = _ACROSS // _CELL
        rows = max(1, round(columns * gray.shape[0] / gray.shape[1]))
        small = cv2.resize(gray, (columns * _CELL, rows * _CELL), interpolation=cv2.INTER_AREA)
        small = cv2.GaussianBlur(small.astype(np.float32), (3, 3), 0.8)
        if self._anchor is None:
            self._anchor, self._steps = small, np.zeros((rows, columns), int)
            return
        shift, telling, cornered = _shifts(self._anchor, small)
        moved = telling & (shift > _MOVED_PX)
        if moved.sum() <= _MOVED_SHARE * telling.sum():
            return
        still = telling & (shift < _STILL_PX)
        self._steps = np.where(telling & ~moved, self._steps + still, 0)
        kept = np.kron(self._steps > 0, np.ones((_CELL, _CELL), bool))
        self._anchor = np.where(kept, self._anchor, small)
        fixed = self._regions(cornered, moved)
        self.mask = None
        if fixed.any():
            full = cv2.resize(
                fixed.astype(np.uint8), gray.shape[::-1], interpolation=cv2.INTER_NEAREST
            )
            self.mask = with_margin(full == 0)

    def _regions(self, cornered: Array, moved: Array) -> Array:
        """The cells to ignore. Corners must agree, as a contour along the motion looks still."""
        still = (self._steps > 0).astype(np.uint8)
        joined = (cv2.morphologyEx(still, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)) > 0) & ~moved
        count, labels = cv2.connectedComponents(joined.astype(np.uint8))
        sizes, corners, veterans = (
            np.bincount(labels[cells], minlength=count)
            for cells in (
                joined,
                (self._steps > 0) & cornered,
                (self._steps >= _STEADY_STEPS) & cornered,
            )
        )
        at_border = np.isin(
            np.arange(count), np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]
        )
        large = at_border & (sizes >= _LARGE * labels.size) & (4 * corners >= sizes)
        self.steady = bool((at_border & (veterans >= 2))[1:].any())
        return (large | (veterans >= 2))[np.asarray(labels, int)] & joined


def _shifts(before: Array, after: Array) -> tuple[Array, Array, Array]:
    """By cell: the shift that explains the change; whether it has contrast, and a corner."""

    def mean(values: Array) -> Array:
        return cv2.resize(values, None, fx=1 / _CELL, fy=1 / _CELL, interpolation=cv2.INTER_AREA)

    dx, dy = (cv2.Sobel(before, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
    xx, xy, yy = mean(dx * dx), mean(dx * dy), mean(dy * dy)
    a, b = mean(before), mean(after)
    aa, ab, bb = mean(before * before) - a * a, mean(before * after) - a * b, mean(after**2) - b * b
    # The exposure may change by a factor of two.
    gain = np.clip(ab / np.maximum(bb, 1e-3), 0.5, 2)
    change = np.maximum(aa - 2 * gain * ab + gain**2 * bb, 0)
    weakest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
    telling = xx + yy > _LEAST_GRADIENT**2
    return np.sqrt(change / (xx + yy + 1e-6)), telling, telling & (weakest > 0.1 * (xx + yy))
