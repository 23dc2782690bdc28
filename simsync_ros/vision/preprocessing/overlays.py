"""Text and symbols that are burnt into the image, with the scene moving between their strokes.

No patch of such an image stays the same. But the strokes' sharp edges keep their place and their
direction, whatever passes behind them.
"""

import cv2
import numpy as np

from simsync_ros.arrays import Array

_CELL = 16
_SHARP = 12.0  # grey levels per pixel
_SAME_DIRECTION = 0.95  # cosine
_KEPT_SHARE = 0.4  # of a cell's sharp pixels; the others may be the scene's
_CORNER_PIXELS = 4.0  # across the weaker direction, as a contour along the motion looks still
_STILL_PX = 0.25
_FEWEST_CELLS = 4  # every motion leaves some spot of the image in place
_GRACE = 3  # motions for which a cell may fail, as a clock's digit does or white on white
_WORD_GAP = 3 * _CELL


class Overlays:
    """Follows the sharp edges of each cell from one motion of the scene to the next."""

    def __init__(self, gray: Array) -> None:
        rows, columns = (np.arange(side) // _CELL for side in gray.shape)
        self.shape = int(rows.max()) + 1, int(columns.max()) + 1  # of the grid of cells
        self._cells: Array = rows[:, None] * self.shape[1] + columns
        self._anchor = gray  # each cell as it was when it last changed
        self._failures = np.full(self.shape, _GRACE + 1)  # since a cell was last part of an overlay
        self._edges = self._strokes = np.zeros(gray.shape, bool)

    def compare(self, gray: Array) -> Array:
        """The cells whose edges have stayed put, in an image where the scene has moved."""
        kept, shifts, self._edges = _kept_edges(self._anchor, gray, self._cells, self.shape)
        known = self._failures < _GRACE
        still = kept & (known | (shifts < _STILL_PX))
        self._anchor = np.where(self._by_pixel(still | known), self._anchor, gray)
        return still

    def covered(self, steps: Array, proven: Array) -> Array:
        """The pixels (H, W) that overlays cover in that image.

        By cell, `steps` are the motions outlasted, and `proven` rules a distant scene out.
        """
        still, known = steps > 0, self._failures <= _GRACE
        if (self._failures < _GRACE).any():
            proven = proven | (steps > 1)  # one row of text makes another likely
        count, found = cv2.connectedComponents(cv2.dilate(still.astype(np.uint8), np.ones((1, 3))))
        labels = np.asarray(found, int)
        proofs = np.bincount(labels[still & (proven | known)], minlength=count)
        found = still & (proofs >= _FEWEST_CELLS)[labels]
        # What was seen only once may have been chance, and gets no grace.
        self._failures = np.where(found, _GRACE * (steps == 1), self._failures + 1)
        if (self._failures > _GRACE).all():
            return np.zeros_like(self._edges)
        self._strokes = self._strokes & self._by_pixel((self._failures <= _GRACE) & ~found)
        self._strokes |= self._edges & self._by_pixel(found)
        gaps = np.ones((_CELL // 2 + 1, _WORD_GAP + 1), np.uint8)
        return cv2.morphologyEx(self._strokes.view(np.uint8), cv2.MORPH_CLOSE, gaps) > 0

    def _by_pixel(self, cells: Array) -> Array:
        height, width = self._cells.shape
        return cells.repeat(_CELL, 1).repeat(_CELL, 0)[:height, :width]


def _kept_edges(
    before: Array, after: Array, cells: Array, shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """The cells whose sharp edges have kept their direction, their shifts, and those edges."""

    def sums(pixels: Array, values: Array | None = None) -> Array:
        return np.bincount(cells.take(pixels), values, shape[0] * shape[1]).reshape(shape)

    slopes = [*cv2.spatialGradient(before), *cv2.spatialGradient(after)]
    sharp = np.flatnonzero(np.abs(slopes[0]) + np.abs(slopes[1]) > 8 * _SHARP)
    x, y, new_x, new_y = (slope.take(sharp) / np.float32(8) for slope in slopes)
    old, new = np.sqrt(x * x + y * y), np.sqrt(new_x * new_x + new_y * new_y)
    same = (x * new_x + y * new_y > _SAME_DIRECTION * old * new) & (new > _SHARP / 2)
    pixels, x, y, old = sharp[same], x[same], y[same], old[same]
    xx, xy, yy = (sums(pixels, values / old**2) for values in (x * x, x * y, y * y))
    weakest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
    kept = (xx + yy >= _KEPT_SHARE * sums(sharp)) & (weakest >= _CORNER_PIXELS)
    change = after.take(pixels).astype(np.float32) - before.take(pixels)
    terms = [kept * sums(pixels, v) for v in (x * x, x * y, y * y, x * change, y * change)]
    # A brighter background moves both sides of a stroke, which cancels only over whole letters.
    shifts = np.minimum(_shifts(*terms), _shifts(*(cv2.blur(term, (3, 3)) for term in terms)))
    edges = np.zeros(before.shape, bool)
    edges.flat[pixels] = True
    return kept, shifts, edges


def _shifts(xx: Array, xy: Array, yy: Array, by_x: Array, by_y: Array) -> Array:
    """The length of the Lucas-Kanade step, from its normal equations."""
    return np.hypot(yy * by_x - xy * by_y, xx * by_y - xy * by_x) / (xx * yy - xy * xy + 1e-9)
