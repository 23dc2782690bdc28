"""What a factor is, and how its rows add up to normal equations.

A factor belongs to one keyframe, its host. The host's points have one unknown each, their inverse
depth. The host and each keyframe that shares an edge with it are its views. A view has eight
unknowns: a translation and a rotation that are applied to `view_from_host`, log scale and shift.
The camera's calibration takes the place of one more view.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.installation.kernels import njit
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.vertex import Vertex

UNKNOWNS = 8
LOG_SCALE, SHIFT = 6, 7
NO_POINT = -1


@dataclass(frozen=True, eq=False)
class Views:
    """The present estimate of a host's views. The host is the first."""

    rotations: Array  # (m, 3, 3) view from host
    translations: Array  # (m, 3)
    affine: Array  # (m, 2) log scale and shift
    recalibration: Array | None = None  # added to the calibration, while that is estimated


class Factor(ABC):
    """All measurements of one kind that a host has."""

    unknowns: range  # those of a view that the residuals depend on
    cauchy_chi2 = 0.0  # where the robust loss bends; zero for plain least squares
    links: Array  # (k, 2) int32: each measurement's point and view; all or none have NO_POINT

    @abstractmethod
    def __init__(self, host: Vertex, others: Sequence[Vertex], edges: Sequence[Edge]) -> None:
        """Gather the measurements. `edges[v]` leads to `others[v]`, which is view `v + 1`."""

    @abstractmethod
    def rows(self, views: Views, inverse_depths: Array) -> Array:
        """Whitened rows (k, r, c), one block for each measurement.

        The columns are the derivatives by `unknowns`, by `views.recalibration` if there is one and
        the residual depends on it, and by the inverse depth. The last is the residual.
        """


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """A host's robust cost and its Gauss-Newton model."""

    cost: float
    depths: Array  # (n, 2) curvature and gradient
    coupling: Array  # (n, u) of the depths and the u = 8 (m + 1) other unknowns
    views: Array  # (u, u + 1) [H | g]


def linearize(factors: Sequence[Factor], views: Views, inverse_depths: Array) -> NormalEquations:
    """Add up a host's factors."""
    size, points, cost = UNKNOWNS * (len(views.affine) + 1), len(inverse_depths), 0.0
    sums = np.zeros((points, 2)), np.zeros((points, size)), np.zeros((size, size + 1))
    for factor in factors:
        rows, own = factor.rows(views, inverse_depths), factor.unknowns
        cost += _add(rows, factor.links, own[0], len(own), factor.cauchy_chi2, *sums)
    return NormalEquations(cost, *sums)


def depth_steps(
    factors: Sequence[Factor], views: Views, inverse_depths: Array, robust: bool = True
) -> Array:
    """The Gauss-Newton step of each inverse depth while the views are held."""
    sums = np.zeros((len(inverse_depths), 2))
    for factor in factors:
        if factor.links[0, 0] != NO_POINT:
            rows = factor.rows(views, inverse_depths)
            _add_depths(rows, factor.links, factor.cauchy_chi2 * robust, sums)
    return -sums[:, 1] / sums[:, 0]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _add_depths(rows: Array, links: Array, cauchy: float, depths: Array) -> Array:
    """Add each measurement to its point's curvature and gradient, and return its weight."""
    weights, last = np.empty(len(rows)), rows.shape[2] - 1
    for k in range(len(rows)):
        chi2 = curvature = slope = 0.0
        for r in range(rows.shape[1]):
            chi2 += rows[k, r, last] ** 2
            curvature += rows[k, r, last - 1] ** 2
            slope += rows[k, r, last - 1] * rows[k, r, last]
        weights[k] = cauchy / (cauchy + chi2) if cauchy else 1.0
        if links[k, 0] != NO_POINT:
            depths[links[k, 0], 0] += weights[k] * curvature
            depths[links[k, 0], 1] += weights[k] * slope
    return weights


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _add(
    rows: Array,
    links: Array,
    first: int,
    own: int,
    cauchy: float,
    depths: Array,
    coupling: Array,
    system: Array,
) -> float:
    weights, (count, height, columns) = _add_depths(rows, links, cauchy, depths), rows.shape
    start, width, size = 0, columns - 2, len(system)
    places = np.empty(width, np.uint64)
    for k in range(count):
        point, view = links[k, 0], links[k, 1]
        for a in range(width if k == start else 0):
            places[a] = view * UNKNOWNS + first + a if a < own else size - UNKNOWNS + a - own
        for r in range(height if point != NO_POINT else 0):
            by_depth = weights[k] * rows[k, r, width]
            for a in range(width):
                coupling[point, places[a]] += by_depth * rows[k, r, a]
        if k + 1 == count or links[k + 1, 1] != view:
            # A run of measurements in one view is one matrix product.
            weighted = np.empty((columns, (k + 1 - start) * height))
            run = rows[start : k + 1].reshape(-1, columns)
            for row in range(len(run)):
                for a in range(columns):
                    weighted[a, row] = weights[start + row // height] * run[row, a]
            product = weighted @ run
            for a in range(width):
                system[places[a], size] += product[a, width + 1]
                for b in range(width):
                    system[places[a], places[b]] += product[a, b]
            start = k + 1
    return -cauchy * np.log(weights).sum() if cauchy else (rows[:, :, width + 1] ** 2).sum()


def match_links(host: Vertex, edges: Sequence[Edge]) -> Array:
    """`Factor.links` for every match of the host's points, edge by edge."""
    points = [edge.hosted_by(host.id).sightings.indices for edge in edges]
    views = np.repeat(np.arange(1, len(edges) + 1), [len(part) for part in points])
    return np.column_stack([np.concatenate([[], *points]), views]).astype(np.int32)
