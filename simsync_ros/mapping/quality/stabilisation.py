"""Whether a video was stabilised, which makes its estimated focal length worthless.

A stabiliser moves the principal point from image to image. A map with one principal point takes
that for a turn, which it differs from only at the image's edges, and bends the focal length to fit.
"""

from collections.abc import Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.refine.bundle import Bundle
from simsync_ros.mapping.refine.factors.depth_prior import DepthPrior
from simsync_ros.mapping.refine.factors.factor import LOG_SCALE, UNKNOWNS, Views
from simsync_ros.mapping.refine.factors.reprojection import Reprojection
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.calibration import CENTRE

_SHIFT_PRIOR = 0.1  # in half diagonals of the image; the margin that stabilisers crop
_DEPTH_WEIGHT = 0.1  # enough to hold the scale, and points that no other keyframe sees
_KEYFRAMES = 40
# Share of the cost that the shifts must remove. A hand-held rolling shutter gives up to 0.05.
_LEAST_GAIN = 0.08
_DAMPING = 1e-9
_XY = np.arange(2)


class _ShiftedReprojection(Reprojection):
    """A view's last two unknowns shift its image, and the calibration's centre only the host's."""

    unknowns = range(UNKNOWNS)

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        rows, camera = super().rows(views, inverse_depths), self._host.camera
        points, seen_in = self.links.T
        near = inverse_depths[points]
        ahead = (views.rotations[seen_in, 2] * self._rays[points]).sum(axis=1)
        ahead += views.translations[seen_in, 2] * near
        # A step sideways moves a point's pixel by f * near / ahead.
        per_step = np.outer(
            ahead / near, np.hypot(camera.width, camera.height) / 2 / np.r_[camera.fx, camera.fy]
        )
        by_view = -rows[..., :2] * per_step[:, None]
        rows[..., LOG_SCALE + CENTRE + _XY] -= by_view
        return np.concatenate([rows[..., :LOG_SCALE], by_view, rows[..., LOG_SCALE:]], axis=2)


class _HeldDepthPrior(DepthPrior):
    """Its scale and shift stay, as their unknowns serve the images' shifts here."""

    def rows(self, views: Views, inverse_depths: Array) -> Array:
        rows = super().rows(views, inverse_depths) * _DEPTH_WEIGHT
        rows[..., LOG_SCALE - self.unknowns[0] + _XY] = 0
        return rows


def is_stabilised(graph: Graph, vertices: Sequence[Vertex], deviations: Array) -> bool:
    """Whether the latest keyframes fit far better if each has a principal point of its own.

    `deviations` (8,) are those of the calibration's prior.
    """
    latest = vertices[-_KEYFRAMES:]
    return shift_gain(matched_part(graph, latest), latest, deviations) > _LEAST_GAIN


def matched_part(graph: Graph, vertices: Sequence[Vertex]) -> Graph:
    """Some vertices, with the edges between them that rest on matches."""
    part = Graph()
    for vertex in vertices:
        part.add_vertex(vertex)
    for edge in graph.edges(vertices):
        if not edge.bridge:
            part.add_edge(edge)
    return part


def shift_gain(graph: Graph, vertices: Sequence[Vertex], deviations: Array) -> float:
    """The share of a small graph's cost that the shifts remove, in one Gauss-Newton step."""
    rows = {vertex.id: row for row, vertex in enumerate(vertices)}
    bundle = Bundle(graph, vertices, [], deviations, [_ShiftedReprojection, _HeldDepthPrior])
    places = np.arange((len(vertices) + 1) * UNKNOWNS).reshape(-1, UNKNOWNS)
    shifts, lens = places[:-1, LOG_SCALE:], places[-1]
    cost, H, g = 0.0, np.zeros((places.size, places.size)), np.zeros(places.size)
    for row, vertex in enumerate(vertices):
        own = places[[row, *(rows[other] for other in graph.adjacent[vertex.id]), -1]]
        own[-1, CENTRE + _XY] = shifts[row]
        part, hessian, gradient = bundle.term(row)
        cost += part
        np.add.at(H, np.ix_(own.ravel(), own.ravel()), hessian)
        np.add.at(g, own.ravel(), gradient)

    # The unknowns become a common principal point, and each keyframe's offset from it.
    T = np.eye(places.size)
    T[shifts, lens[CENTRE + _XY]] = 1
    H, g = T.T @ H @ T, T.T @ g
    H[shifts, shifts] += _SHIFT_PRIOR**-2
    estimated = lens[deviations > 0]
    H[estimated, estimated] += deviations[deviations > 0] ** -2
    steady = np.r_[places[1:-1, :LOG_SCALE].ravel(), estimated]

    def left(free: Array) -> float:
        block = H[np.ix_(free, free)]
        damped = block + np.diag(_DAMPING * block.diagonal() + _DAMPING)
        return float(cost - g[free] @ np.linalg.solve(damped, g[free]))

    return 1 - left(np.r_[steady, shifts.ravel()]) / max(left(steady), _DAMPING) if cost else 0.0
