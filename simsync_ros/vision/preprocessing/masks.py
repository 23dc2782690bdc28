"""The parts of the image to ignore: what the user masks, and what moves with the camera."""

import cv2
import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.vision.preprocessing.overlays import Overlays

_ACROSS = 160  # the width at which images are compared
_CELL = 5
_LEAST_GRADIENT = 1.5  # grey levels per pixel; a plainer cell cannot tell whether it moved
_CORNER = 0.15  # least share of the gradients in the weaker direction
_STILL_PX, _MOVED_PX = 0.15, 0.4
_ALIKE = 0.15  # share of a cell's variance that may change while it stays put
_MOVED_SHARE = 0.55  # of the cells that can tell; with fewer, the camera may be standing still
_MOVED_EXTENT = 0.5  # of the image; one richly textured passer-by is not the scene
_STIRRED_SHARE = 0.3
_UNMOVED_SHARE = 0.9  # of all motions so far
_LARGE = 0.04  # share of the image from which a region that has never moved counts at once
_TURN = np.radians(3)  # what stays put through such a turn is no distant scene
_FEWEST_STEPS, _STEADY_STEPS = 4, 15
_EAGER_FRAMES, _STRIDE = 10, 3  # after the first frames, only some are looked at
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

    Until the camera turns, a distant scene does that too. So a region counts once it has outlasted
    a turn, or at once if it has never moved and is large or an overlay. A cell is released
    as soon as it changes.
    """

    def __init__(self) -> None:
        self.mask: Array | None = None  # (H, W) bool, False on those regions; None without any
        self.steady = False  # whether a region is sure enough to tell of
        self._anchor: Array | None = None  # each cell and its gradients when it last moved
        self._frames = self._stirred = 0
        self._overlays: Overlays | None = None
        self._patches, self._strokes = _Stillness(), _Stillness()

    def update(self, gray: Array, heading: Array) -> None:
        """Take in the next image, and the camera's latest orientation (3, 3) in any fixed frame."""
        self._frames += 1
        if self._frames > _EAGER_FRAMES and self._frames % _STRIDE:
            return
        columns = _ACROSS // _CELL
        rows = max(1, round(columns * gray.shape[0] / gray.shape[1]))
        small = gray
        while small.shape[1] >= 2 * _ACROSS:
            small = cv2.pyrDown(small)
        small = cv2.resize(small.astype(np.float32), (columns * _CELL, rows * _CELL))
        slopes = (cv2.Sobel(small, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
        layers = np.array([small, *slopes])
        if self._anchor is None or self._overlays is None:
            self._anchor, self._overlays = layers, Overlays(gray)
            self._patches.start((rows, columns), heading)
            self._strokes.start(self._overlays.shape, heading)
            return
        shift, telling, cornered = _shifts(self._anchor, small)
        moved = telling & (shift > _MOVED_PX)
        if moved.sum() <= _MOVED_SHARE * telling.sum() or _extent(moved) < _MOVED_EXTENT:
            # The trail that a passer-by leaves must not add up to a motion of the whole scene.
            self._stirred = self._stirred + 1 if moved.sum() > _STIRRED_SHARE * telling.sum() else 0
            if self._stirred > 1:
                self._anchor = np.where(_by_pixel(moved), layers, self._anchor)
            return
        self._stirred = 0
        patches, strokes = self._patches, self._strokes
        patches.count(telling & ~moved, shift < _STILL_PX, heading)
        self._anchor = np.where(_by_pixel(patches.steps > 0), self._anchor, layers)
        fixed = self._regions(patches.proven & (shift < _STILL_PX), cornered, moved)
        still = self._overlays.compare(gray)
        strokes.count(still, still, heading)
        covered = self._overlays.covered(strokes.steps, strokes.proven | strokes.unmoved)
        overlaid = bool(covered.any())
        self.steady = patches.steady(fixed & cornered) or (overlaid and strokes.steady(still))
        self.mask = None
        if fixed.any() or overlaid:
            size = gray.shape[::-1]
            full = cv2.resize(fixed.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST)
            self.mask = with_margin((full == 0) & ~covered)

    def _regions(self, proven: Array, cornered: Array, moved: Array) -> Array:
        """The cells to ignore. Corners must agree, as a contour along the motion looks still."""
        unmoved = self._patches.unmoved
        seeds = (proven | unmoved).astype(np.uint8)
        joined = (cv2.morphologyEx(seeds, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)) > 0) & ~moved
        count, found = cv2.connectedComponents(joined.astype(np.uint8))
        labels = np.asarray(found, int)
        sizes, corners, proofs = (
            np.bincount(labels[cells], minlength=count)
            for cells in (joined, unmoved & cornered, proven & cornered)
        )
        large = (sizes >= _LARGE * labels.size) & (4 * corners >= sizes)
        return (large | (proofs >= 2))[labels] & joined


class _Stillness:
    """For how long each cell of a grid has stayed put while the scene moved."""

    def __init__(self) -> None:
        self.start((0, 0), np.eye(3))

    def start(self, shape: tuple[int, int], heading: Array) -> None:
        """Begin with the first image."""
        self.steps: Array = np.zeros(shape, int)  # motions that each cell has outlasted
        self.unmoved: Array = np.zeros(shape, bool)  # since the first image
        self.proven: Array = np.zeros(shape, bool)  # by outlasting a turn
        self._motions = 0
        self._headings = np.tile(heading, (*shape, 1, 1))  # the camera's, when each cell last moved

    def count(self, stayed: Array, surely: Array, heading: Array) -> None:
        """Note a motion of the scene, and the cells that may have stayed and that surely have."""
        self._motions += 1
        self.steps = np.where(stayed, self.steps + surely, 0)
        self._headings[self.steps == 0] = heading
        turned = (self._headings * heading).sum(axis=(2, 3)) < 1 + 2 * np.cos(_TURN)
        self.proven = turned & (self.steps >= _FEWEST_STEPS)
        self.unmoved = self.steps >= _UNMOVED_SHARE * self._motions

    def steady(self, cells: Array) -> bool:
        """Whether some of those cells have stayed long enough to tell the user."""
        return bool(np.count_nonzero(self.steps[cells] >= _STEADY_STEPS) >= 2)


def _by_pixel(cells: Array) -> Array:
    return np.repeat(np.repeat(cells, _CELL, 0), _CELL, 1)


def _extent(cells: Array) -> float:
    """The share of the image within the convex hull of some cells."""
    return cv2.contourArea(cv2.convexHull(np.argwhere(cells).astype(np.int32))) / cells.size


def _shifts(anchor: Array, after: Array) -> tuple[Array, Array, Array]:
    """By cell: the shift that explains the change; whether it has contrast, and a corner."""

    def mean(values: Array) -> Array:
        return cv2.resize(values, None, fx=1 / _CELL, fy=1 / _CELL, interpolation=cv2.INTER_AREA)

    def covariance(first: Array, second: Array) -> Array:
        return mean(first * second) - mean(first) * mean(second)

    before, dx, dy = anchor
    aa, ab, bb = covariance(before, before), covariance(before, after), covariance(after, after)
    # The exposure may change by a factor of two, so only what no gain or offset mimics can tell.
    gain = np.clip(ab / np.maximum(bb, 1e-3), 0.5, 2)
    change = np.maximum(aa - 2 * gain * ab + gain**2 * bb, 0)
    ax, ay = (covariance(before, slope) / np.sqrt(np.abs(aa) + 1e-3) for slope in (dx, dy))
    xx, yy = covariance(dx, dx) - ax * ax, covariance(dy, dy) - ay * ay
    weakest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, covariance(dx, dy) - ax * ay)
    telling = np.minimum(xx + yy, aa / 4) > _LEAST_GRADIENT**2
    shift = np.sqrt(change / np.maximum(xx + yy, 1e-6))
    shift[change > _ALIKE * aa] = np.inf
    return shift, telling, telling & (weakest > _CORNER * (xx + yy))
