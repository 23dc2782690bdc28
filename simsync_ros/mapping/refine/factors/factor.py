"""What a factor is, and how its rows add up to normal equations.

A factor belongs to one keyframe, its host. The host's points have one unknown each, their inverse
depth. The host and each keyframe that shares an edge with it are its views. A view has eight
unknowns: a translation and a rotation that are applied to `view_from_host`, log scale and shift.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from simsync_ros.arrays import Array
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


class Factor(ABC):
    """All measurements of one kind that a host has."""

    unknowns: range  # those of a view that the residuals depend on
    cauchy_chi2 = 0.0  # where the robust loss bends; zero for plain least squares
    links: Array  # (k, 2) int32: each measurement's point or NO_POINT, and its view

    @abstractmethod
    def __init__(self, host: Vertex, others: Sequence[Vertex], edges: Sequence[Edge]) -> None:
        """Gather the measurements. `edges[v]` leads to `others[v]`, which is view `v + 1`."""

    @abstractmethod
    def rows(self, views: Views, inverse_depths: Array) -> Array:
        """Whitened (k, r, u + 2): derivatives by `unknowns` and by depth, then the residual."""


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """A host's robust cost and its Gauss-Newton model."""

    cost: float
    depths: Array  # (n, 2) curvature and gradient
    coupling: Array  # (n, 8 m) of depths and views
    views: Array  # (m, 8, 9) [H | g]


def linearize(
    factors: Sequence[Factor], views: Views, inverse_depths: Array, with_views: bool = True
) -> NormalEquations:
    """Add up a host's factors. Without `with_views`, only cost and depths are filled in."""
    count, points = len(views.affine) * with_views, len(inverse_depths)
    sums = np.zeros((points, 2)), np.zeros((points, count * UNKNOWNS))
    systems = np.zeros((count, UNKNOWNS, UNKNOWNS + 1))
    cost = sum(
        _add(f.rows(views, inverse_depths), f.links, f.unknowns[0], f.cauchy_chi2, *sums, systems)
        for f in factors
        if len(f.links)
    )
    return NormalEquations(cost, *sums, systems)


@njit(cache=True, nogil=True, fastmath=True)
def _add(
    rows: Array,
    links: Array,
    first: int,
    cauchy: float,
    depths: Array,
    coupling: Array,
    systems: Array,
) -> float:
    cost, width = 0.0, rows.shape[2] - 2
    for k in range(len(rows)):
        point, view, chi2 = links[k, 0], links[k, 1], 0.0
        for r in range(rows.shape[1]):
            chi2 += rows[k, r, width + 1] ** 2
        weight = 1 / (1 + chi2 / cauchy) if cauchy else 1.0
        cost += -cauchy * np.log(weight) if cauchy else chi2
        for r in range(rows.shape[1]):
            by_depth, residual = rows[k, r, width], rows[k, r, width + 1]
            if point != NO_POINT:
                depths[point, 0] += weight * by_depth * by_depth
                depths[point, 1] += weight * by_depth * residual
            for a in range(width if len(systems) else 0):
                weighted, row = weight * rows[k, r, a], np.uint64(first + a)
                if point != NO_POINT:
                    coupling[point, view * UNKNOWNS + first + a] += weighted * by_depth
                systems[view, row, UNKNOWNS] += weighted * residual
                for b in range(width):
                    systems[view, row, np.uint64(first + b)] += weighted * rows[k, r, b]
    return cost


def match_links(host: Vertex, edges: Sequence[Edge]) -> Array:
    """`Factor.links` for every match of the host's points, edge by edge."""
    points = [edge.hosted_by(host.id).sightings.indices for edge in edges]
    views = np.repeat(np.arange(1, len(edges) + 1), [len(part) for part in points])
    return np.column_stack([np.concatenate([[], *points]), views]).astype(np.int32)
