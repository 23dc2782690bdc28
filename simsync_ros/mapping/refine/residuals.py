"""The terms of bundle refinement that involve one keyframe's points, linearised.

Each point has one unknown, its inverse depth in its host keyframe. It is held by the host's own
depth, and in each keyframe that sees it by a pixel and by that keyframe's own depth there. A
keyframe has eight unknowns: translation, rotation, log scale and shift.
"""

import numpy as np
from numba import njit

from simsync_ros.arrays import Array
from simsync_ros.vision.tracking.pose import CAUCHY_CHI2, reproject

UNKNOWNS = 8
LOG_SCALE, SHIFT = 6, 7
_DEPTH_CAUCHY_CHI2 = 2.0
_BEHIND_CHI2 = 1e4


@njit(cache=True, nogil=True, fastmath=True)
def linearize(
    points: Array,
    inverse_depths: Array,
    views: Array,
    links: Array,
    matches: Array,
    with_poses: bool,
) -> tuple[float, Array, Array, Array]:
    """The robust cost and its Gauss-Newton model.

    `points` (n, 4): ray x, y, prior, its deviation. `views` (m, 18): rotation and translation from
    the host, intrinsics, exp(-log scale), shift; the host is first. `links` (k, 2): point, view.
    `matches` (k, 7): pixel, whitening, the view's prior, its deviation (0 for none).

    Returns the cost; curvature and gradient (n, 2) of the depths; their coupling (n, 8 m) to the
    views; and [H | g] (m, 8, 9) of each view, whose pose is taken relative to the host.
    """
    depth_system = np.zeros((len(points), 2))
    coupling = np.zeros((len(points) if with_poses else 0, len(views) * UNKNOWNS))
    view_systems = np.zeros((len(views), UNKNOWNS, UNKNOWNS + 1))
    rows, row = np.empty((2, 8)), np.zeros(UNKNOWNS + 1)
    cost = 0.0

    for n in range(len(points)):
        by_depth = views[0, 16] / points[n, 3]
        by_shift = (points[n, 2] - 1) / points[n, 3]
        residual = by_depth * inverse_depths[n] - points[n, 2] / points[n, 3]
        residual += by_shift * views[0, 17]
        loss = 1 + residual**2 / _DEPTH_CAUCHY_CHI2
        cost += _DEPTH_CAUCHY_CHI2 * np.log(loss)
        depth_system[n, 0] += by_depth**2 / loss
        depth_system[n, 1] += by_depth * residual / loss
        if with_poses:
            row[6], row[7], row[8] = -by_depth * inverse_depths[n], by_shift, residual
            for a in range(LOG_SCALE, UNKNOWNS):
                coupling[n, a] += row[a] * by_depth / loss
                for b in range(LOG_SCALE, UNKNOWNS + 1):
                    view_systems[0, a, b] += row[a] * row[b] / loss

    rotations = np.ascontiguousarray(views[:, :9]).reshape(-1, 3, 3)
    for k in range(len(links)):
        n, v = links[k, 0], links[k, 1]
        rho, first = inverse_depths[n], v * UNKNOWNS
        x, y, z = reproject(
            rotations[v],
            views[v, 9:12],
            views[v, 12:16],
            points[n],
            rho,
            matches[k],
            matches[k, 2:5],
            rows,
        )
        if z <= 1e-3:
            cost += CAUCHY_CHI2 * np.log(_BEHIND_CHI2)
            continue
        loss = 1 + (rows[0, 7] ** 2 + rows[1, 7] ** 2) / CAUCHY_CHI2
        cost += CAUCHY_CHI2 * np.log(loss)
        depth_system[n, 0] += (rows[0, 6] ** 2 + rows[1, 6] ** 2) / loss
        depth_system[n, 1] += (rows[0, 6] * rows[0, 7] + rows[1, 6] * rows[1, 7]) / loss
        if with_poses:
            for a in range(6):
                upper, lower = rows[0, a] / loss, rows[1, a] / loss
                coupling[n, first + a] += upper * rows[0, 6] + lower * rows[1, 6]
                view_systems[v, a, 8] += upper * rows[0, 7] + lower * rows[1, 7]
                for b in range(6):
                    view_systems[v, a, b] += upper * rows[0, b] + lower * rows[1, b]
        if matches[k, 6] == 0:
            continue

        # The point's inverse depth in the view is rho / z.
        unit = views[v, 16] / (matches[k, 6] * z)
        by_shift = (matches[k, 5] - 1) / matches[k, 6]
        residual = unit * rho - matches[k, 5] / matches[k, 6] + by_shift * views[v, 17]
        by_z = -unit * rho / z
        by_depth = unit + by_z * views[v, 11]
        loss = 1 + residual**2 / _DEPTH_CAUCHY_CHI2
        cost += _DEPTH_CAUCHY_CHI2 * np.log(loss)
        depth_system[n, 0] += by_depth**2 / loss
        depth_system[n, 1] += by_depth * residual / loss
        if with_poses:
            row[2], row[3], row[4] = by_z * rho, by_z * y, -by_z * x
            row[6], row[7], row[8] = -unit * rho, by_shift, residual
            for a in range(2, UNKNOWNS):
                weighted = row[a] / loss
                coupling[n, first + a] += weighted * by_depth
                for b in range(2, UNKNOWNS + 1):
                    view_systems[v, a, b] += weighted * row[b]
    return cost, depth_system, coupling, view_systems
