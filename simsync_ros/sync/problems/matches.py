"""Reduces any number of matches on an edge to a few numbers with the same cost.

The usual summary, a Gram matrix, squares the data: a cost far below sum w |p|^2 drowns in its
rounding. A QR factor keeps the cost a sum of squared residuals.
"""

from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.sync.sparse.cholesky import REORDER_SUMS

MIN_MATCHES = 3
# Points are collinear when their variance across a line is below this share of that along it.
_COLLINEAR = 1e-12
# Columns are padded with zeros to a multiple of this, so that vector loops leave no scalar tail.
_LANES = 16


@dataclass(frozen=True, eq=False)
class Compressed:
    """The matches of each edge; axis 1 tells node i from node j.

    With X = s R, an edge costs |X_i shape_i - X_j shape_j|^2, plus its total weight times the
    squared distance between its two centroids. A centroid is `pivot + offset`, kept apart so that
    no digit is lost far from the origin.
    """

    total_weight: Array  # (E,)
    pivot: Array  # (E, 2, 3)
    offset: Array  # (E, 2, 3)
    shape: Array  # (E, 2, 3, 6)
    spread: Array  # (E, 2) weighted sum of squared distances from the centroid
    breadth: Array  # (E, 2) variance across the points' main axis, roughly as a share of all

    def rigid(self) -> Array:
        """Which edges determine a relative pose on their own."""
        return (self.breadth[:, 0] > _COLLINEAR) & (self.breadth[:, 1] > _COLLINEAR)


def compress(offsets: Array, points_i: Array, points_j: Array, weights: Array) -> Compressed:
    """Summarise matches laid out as in a Problem."""
    count = len(offsets) - 1
    total_weight, triangles = np.zeros(count), np.zeros((count, 6, 6))
    pivot, offset = np.zeros((2, count, 2, 3))
    spread, breadth = np.zeros((2, count, 2))
    columns = np.empty((7, np.diff(offsets).max() + _LANES))
    _triangulate(
        offsets, points_i, points_j, weights, columns, total_weight, pivot, offset, triangles
    )
    shape = triangles.reshape(count, 2, 3, 6)
    _measure(shape, spread, breadth)
    return Compressed(total_weight, pivot, offset, shape, spread, breadth)


@njit(cache=True, nogil=True, fastmath=REORDER_SUMS)
def _dot(first: Array, second: Array, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += first[k] * second[k]
    return total


@njit(cache=True, nogil=True)
def _triangulate(
    offsets: Array,
    points_i: Array,
    points_j: Array,
    weights: Array,
    columns: Array,
    total_weight: Array,
    pivot: Array,
    offset: Array,
    triangles: Array,
) -> None:
    """Modified Gram-Schmidt on the columns sqrt(w) [1, p_i, p_j]; its R is backward stable."""
    for edge in range(len(offsets) - 1):
        start, count = offsets[edge], offsets[edge + 1] - offsets[edge]
        w, p, q = weights[start:], points_i[start:], points_j[start:]
        heaviest, most = 0, 0.0
        for k in range(count):
            if w[k] > most:
                heaviest, most = k, w[k]
        if most == 0:
            continue
        for k in range(count):
            columns[0, k] = np.sqrt(w[k])
        for axis in range(3):
            p0, q0 = p[heaviest, axis], q[heaviest, axis]
            pivot[edge, 0, axis], pivot[edge, 1, axis] = p0, q0
            for k in range(count):
                columns[1 + axis, k] = columns[0, k] * (p[k, axis] - p0)
                columns[4 + axis, k] = columns[0, k] * (q[k, axis] - q0)
        padded = -(-count // _LANES) * _LANES
        for a in range(7):
            for k in range(count, padded):
                columns[a, k] = 0
        for a in range(7):
            source = columns[a]
            square = _dot(source, source, padded)
            if square == 0:
                continue
            length = np.sqrt(square)
            if a == 0:
                total_weight[edge] = square
            else:
                triangles[edge, a - 1, a - 1] = length
            for b in range(a + 1, 7):
                target = columns[b]
                share = _dot(source, target, padded) / square
                for k in range(padded):
                    target[k] -= share * source[k]
                if a == 0:
                    offset[edge, (b - 1) // 3, (b - 1) % 3] = share
                else:
                    triangles[edge, b - 1, a - 1] = share * length


@njit(cache=True, nogil=True)
def _measure(shape: Array, spread: Array, breadth: Array) -> None:
    """The trace of each scatter matrix, and the second invariant of it over its trace."""
    for edge in range(len(shape)):
        for side in range(2):
            x, y, z = shape[edge, side, 0], shape[edge, side, 1], shape[edge, side, 2]
            xx, yy, zz = _dot(x, x, len(x)), _dot(y, y, len(x)), _dot(z, z, len(x))
            xy, xz, yz = _dot(x, y, len(x)), _dot(x, z, len(x)), _dot(y, z, len(x))
            trace = spread[edge, side] = xx + yy + zz
            if trace > 0:
                xx, yy, zz = xx / trace, yy / trace, zz / trace
                xy, xz, yz = xy / trace, xz / trace, yz / trace
                breadth[edge, side] = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
