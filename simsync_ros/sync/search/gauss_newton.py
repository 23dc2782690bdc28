"""A Gauss-Newton matrix that knows that turning a whole stretch of the map costs nothing.

The plain one charges for every residual that turns along, so it overrates the soft bending modes
of a long trajectory. Newton's rates them rightly only at the optimum, and is indefinite ever closer
to it as the trajectory grows. Here each residual is taken in a frame that turns with the mean of
its two nodes. The matrix is semidefinite everywhere, and as good at every length.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.sync.search.manifold import Point
from simsync_ros.sync.search.objective import MATRIX_ROUNDING, Objective
from simsync_ros.sync.sparse.cholesky import REORDER_SUMS, Factor, factorize


def corotational_factor(objective: Objective, point: Point, basis: Array) -> Factor | None:
    """Half that matrix at a point of rank d, factored."""
    d, count = objective.dimension, basis.shape[1]
    # A direction is V = G X, where G is skew for a turn and the identity for the scale.
    inverses = point.frames.swapaxes(1, 2) / point.scales[:, None, None]
    generators = (basis.reshape(len(basis), -1, d) @ inverses).reshape(basis.shape)
    diagonal = np.zeros((objective.node_count, count + d, count + d))
    coupling = np.empty((len(objective.edges), count + d, count + d))
    data = objective.edges, objective.coefficients, objective.translation_weights
    _assemble(*data, point.poses, generators, diagonal, coupling)
    entries = diagonal.reshape(len(diagonal), -1)[:, :: count + d + 1]
    entries[:, -d - 1] += 4 * objective.regularization * point.scales**4
    entries *= 1 + MATRIX_ROUNDING
    return factorize(objective.pattern, diagonal[1:], coupling)


@njit(cache=True, nogil=True, fastmath=REORDER_SUMS)
def _assemble(
    edges: Array,
    coefficients: Array,
    tau: Array,
    poses: Array,
    generators: Array,
    diagonal: Array,
    coupling: Array,
) -> None:
    _, _, d, m = coefficients.shape
    count, turns = generators.shape[1], d * (d - 1) // 2
    ends, residual = np.empty((2, d, m)), np.empty((d, m))
    jacobians = np.zeros((2, count + d, d * m))
    for edge in range(len(edges)):
        i, j, root = edges[edge, 0], edges[edge, 1], np.sqrt(tau[edge])
        for row in range(d):
            for c in range(m):
                first = second = 0.0
                for a in range(d):
                    first += poses[i, row, a] * coefficients[edge, 0, a, c]
                    second -= poses[j, row, a] * coefficients[edge, 1, a, c]
                ends[0, row, c], ends[1, row, c], residual[row, c] = first, second, first + second
            residual[row, m - 1] += root * (poses[i, row, d] - poses[j, row, d])
            jacobians[0, count + row, row * m + m - 1] = root
            jacobians[1, count + row, row * m + m - 1] = -root
        for side in range(2):
            node = edges[edge, side]
            for p in range(count):
                share = 0.5 if p < turns else 0.0
                for row in range(d):
                    for c in range(m):
                        total = 0.0
                        for a in range(d):
                            lever = ends[side, a, c] - share * residual[a, c]
                            total += generators[node, p, row, a] * lever
                        jacobians[side, p, row * m + c] = total
        for p in range(count + d):
            for q in range(count + d):
                ii = ij = jj = 0.0
                for k in range(d * m):
                    ii += jacobians[0, p, k] * jacobians[0, q, k]
                    ij += jacobians[0, p, k] * jacobians[1, q, k]
                    jj += jacobians[1, p, k] * jacobians[1, q, k]
                diagonal[i, p, q] += ii
                diagonal[j, p, q] += jj
                coupling[edge, p, q] = ij
