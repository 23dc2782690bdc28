"""Holding a view's depths against those of its neighbours."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.layers.views import View, projection
from simsync_ros.mapping.state.turns import give_way

_FEWEST_AGREEING = 2
# Of the views that see a place. A sensor that disagrees has seen a change; a network may just err.
_MEASURED_SHARE, _PREDICTED_SHARE = 0.5, 0.33


def compare(view: View, others: Sequence[View], tolerance: float) -> tuple[Array, Array]:
    """Depths (h, w) averaged with the others that agree, and whether enough of them do.

    The tolerance is a share of the depth.
    """
    sums = np.zeros((4, *view.depths.shape), np.float32)
    for other in others:
        give_way()
        _add_votes(view.depths, other.depths, projection(other, view), tolerance, sums)
    agreeing, seeing, weights, excess = sums
    share = _MEASURED_SHARE if view.vertex.noise.fixed_scale else _PREDICTED_SHARE
    confirmed = (agreeing >= min(_FEWEST_AGREEING, len(others))) & (agreeing >= share * seeing)
    return view.depths * (1 + excess / (weights + 1)), confirmed


@njit(cache=True, nogil=True, error_model="numpy")
def carried_row(depths: Array, y: int, matrix: Array, there: Array) -> None:
    """Fill (3, w) with x, y and depth in another view of a row of cells, by a `projection`."""
    for axis in range(3):
        along, start = matrix[axis, 0], matrix[axis, 1] * np.float32(y) + matrix[axis, 2]
        for x in range(depths.shape[1]):
            there[axis, x] = (along * np.float32(x) + start) * depths[y, x] + matrix[axis, 3]
    for axis in range(2):
        for x in range(depths.shape[1]):
            there[axis, x] /= there[2, x]


@njit(cache=True, nogil=True, error_model="numpy")
def _add_votes(depths: Array, theirs: Array, matrix: Array, tolerance: float, sums: Array) -> None:
    (height, width), there = theirs.shape, np.empty((3, depths.shape[1]), np.float32)
    for y in range(depths.shape[0]):
        carried_row(depths, y, matrix, there)
        for x in range(depths.shape[1]):
            u, v, z = there[0, x], there[1, x], there[2, x]
            if not (z > 0 and 0 <= u < width - 1 and 0 <= v < height - 1):
                continue
            left, top = np.uint32(u), np.uint32(v)
            right, below = np.uint32(left + 1), np.uint32(top + 1)
            across, down = u - np.float32(left), v - np.float32(top)
            upper = theirs[top, left] + across * (theirs[top, right] - theirs[top, left])
            lower = theirs[below, left] + across * (theirs[below, right] - theirs[below, left])
            difference = (upper + down * (lower - upper) - z) / depths[y, x]
            if difference > -tolerance:  # a nearer surface only hides the point
                sums[1, y, x] += 1
                if difference < tolerance:
                    weight = (depths[y, x] / z) ** 4  # depth errors grow with distance squared
                    sums[0, y, x] += 1
                    sums[2, y, x] += weight
                    sums[3, y, x] += weight * difference
