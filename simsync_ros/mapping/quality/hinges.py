"""Keyframes through which alone a monocular map hands on its scale."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex

_LEAST_PARALLAX_PX = 4.0
_FEWEST_CARRIERS, _LEAST_SHARE = 30, 0.25


def loose_hinges(graph: Graph, vertices: Sequence[Vertex]) -> list[Vertex]:
    """Those with parallax both ways, but hardly a point that has it both ways.

    So few may agree by chance, and then the map goes on at another scale.
    """
    loose, reach = [], -1  # the newest keyframe that an older one is joined to
    ranks = {vertex.id: rank for rank, vertex in enumerate(vertices)}
    for rank, vertex in enumerate(vertices):
        give_way()
        neighbours = [other for other in graph.neighbours(vertex.id) if other.id in ranks]
        if reach == rank:
            seen, confirmed = np.zeros((2, 2, len(vertex.priors)), bool)
            for other in neighbours:
                edge, side = graph.adjacent[vertex.id][other.id], int(ranks[other.id] > rank)
                rows = _with_parallax(vertex, other, edge)
                seen[side, rows] = True
                confirmed[side, rows] |= _confirmed(vertex, other, edge, rows)
            fewer, carriers = seen.sum(axis=1).min(), confirmed.all(axis=0).sum()
            if fewer >= _FEWEST_CARRIERS and carriers < min(_FEWEST_CARRIERS, _LEAST_SHARE * fewer):
                loose.append(vertex)
        reach = max([reach, *(ranks[other.id] for other in neighbours)])
    return loose


def _with_parallax(vertex: Vertex, other: Vertex, edge: Edge) -> Array:
    """The rows of the vertex's points whose depth the edge shows."""
    rows = edge.hosted_by(vertex.id).sightings.indices
    baseline = other.map_from_camera.translation - vertex.map_from_camera.translation
    parallax = vertex.camera.fx * np.linalg.norm(baseline) * vertex.inverse_depths[rows]
    return rows[parallax > _LEAST_PARALLAX_PX]


def _confirmed(vertex: Vertex, other: Vertex, edge: Edge, rows: Array) -> Array:
    """Which of those points have one of the other keyframe's beside them.

    A contour that the other keyframe never saw still finds a match somewhere on its epipolar line,
    at a false depth. Then no match leads back to that part of the image.
    """
    camera, points = vertex.camera, vertex.keyframe.points
    spacing_px = np.sqrt(camera.width * camera.height / len(points))
    return KDTree(edge.hosted_by(other.id).sightings.pixels).query(points[rows])[0] < spacing_px
