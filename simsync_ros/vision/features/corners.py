"""Choosing the points that other frames will track."""

import cv2
import numpy as np

from simsync_ros.arrays import Array

_MARGIN = 8
_CONTOUR_SHARE = 0.03  # lets a plain contour stand in where a cell holds no corner
_FAINTEST = 2e-5  # below this response a patch is sensor noise
_CELLS_PER_POINT = 1.25


def choose_points(gray: Array, count: int, mask: Array | None = None) -> Array:
    """At most `count` pixels (n, 2), the most distinctive of each cell of a grid, in row order."""
    half = cv2.pyrDown(gray).astype(np.float32) / 255
    dx, dy = (cv2.Sobel(half, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
    xx, xy, yy = (cv2.GaussianBlur(term, (0, 0), 1.3) for term in (dx * dx, dx * dy, dy * dy))
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    response = mean - spread + _CONTOUR_SHARE * (mean + spread)
    response[response < cv2.dilate(response, np.ones((5, 5), np.uint8))] = 0

    if mask is not None:
        response[~mask[::2, ::2]] = 0

    margin = _MARGIN // 2
    response = response[margin:-margin, margin:-margin]
    y, x = np.nonzero(response > _FAINTEST)
    strongest_first = np.argsort(-response[y, x], kind="stable")
    x, y = x[strongest_first], y[strongest_first]
    side = np.sqrt(response.size / (count * _CELLS_PER_POINT))
    cells = (y // side) * response.shape[1] + x // side
    leaders = np.zeros(len(x), bool)
    leaders[np.unique(cells, return_index=True)[1]] = True
    # Where cells are blank, the strongest runners-up of the others take their place.
    chosen = np.argsort(~leaders, kind="stable")[:count]
    chosen = chosen[np.argsort(cells[chosen], kind="stable")]
    return (2 * (np.column_stack([x[chosen], y[chosen]]) + margin)).astype(np.float32)
