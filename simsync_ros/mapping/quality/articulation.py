"""Articulation points: keyframes through which alone a monocular map propagates its scale."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.arrays import Array
from simsync_ros.geometry.rotations import nearest_rotation
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex

_LEAST_PARALLAX_PX = 4.0
_FEWEST_SHARED, _LEAST_SHARE = 30, 0.25
_LITTLE_PATH, _LITTLE_COUNT = 0.02, 0.25  # shares of the map's
_NOISE_PX, _BEYOND_A_TURN_PX, _TURN_REFITS = 0.3, 1.0, 8


def weak_articulation_points(graph: Graph, vertices: Sequence[Vertex]) -> list[Vertex]:
    """Those with parallax both ways, but hardly a point that has it both ways.

    So few may agree by chance, and then the map goes on at another scale. That is no matter
    where one side is a negligible part of the map, such as a take-off.
    """
    loose, reach = [], -1  # the newest keyframe that an older one is joined to
    ranks = {vertex.id: rank for rank, vertex in enumerate(vertices)}
    negligible = _cut_off_little(vertices)
    for rank, vertex in enumerate(vertices):
        give_way()
        neighbours = [other for other in graph.neighbours(vertex.id) if other.id in ranks]
        if reach == rank and not negligible[rank]:
            sides = [int(ranks[other.id] > rank) for other in neighbours]
            if _is_loose(vertex, neighbours, sides, graph.adjacent[vertex.id]):
                loose.append(vertex)
        reach = max([reach, *(ranks[other.id] for other in neighbours)])
    return loose


def _cut_off_little(vertices: Sequence[Vertex]) -> Array:
    """Which (n,) have little on one side. The path alone would not do, as its scale is in doubt."""
    positions = np.array([vertex.map_from_camera.translation for vertex in vertices])
    way = np.r_[0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum()]
    count = np.arange(len(vertices))
    first, last = (
        (side < _LITTLE_PATH * way[-1]) & (keyframes < _LITTLE_COUNT * len(vertices))
        for side, keyframes in ((way, count), (way[-1] - way, count[::-1]))
    )
    return np.asarray(first | last)


def _is_loose(
    vertex: Vertex, neighbours: list[Vertex], sides: list[int], edges: dict[int, Edge]
) -> bool:
    seen, confirmed, telling = np.zeros((3, 2, len(vertex.priors)), bool)
    for other, side in zip(neighbours, sides, strict=True):
        rows = _with_parallax(vertex, other, edges[other.id])
        seen[side, rows] = True
        confirmed[side, rows] |= _confirmed(vertex, other, edges[other.id], rows)
    fewer = seen.sum(axis=1).min()
    if fewer < _FEWEST_SHARED:
        return False
    shared = confirmed[0] & confirmed[1]
    for other, side in zip(neighbours, sides, strict=True):
        telling[side, _beyond_a_turn(vertex, other, edges[other.id], shared)] = True
    return bool(telling.sum(axis=1).min() < min(_FEWEST_SHARED, _LEAST_SHARE * fewer))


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


def _beyond_a_turn(vertex: Vertex, other: Vertex, edge: Edge, shared: Array) -> Array:
    """The rows of the shared points whose matches the best rotation of the camera does not explain.

    A narrow band of points at one depth moves under a step as it does under a turn. So it does not
    tell the step's length, however much parallax the map credits it with.
    """
    sightings = edge.hosted_by(vertex.id).sightings
    sightings = sightings.subset(shared[sightings.indices])
    rows = sightings.indices
    here = vertex.camera.rays(vertex.straight_points()[rows])
    there = other.camera.rays(other.straight(sightings.pixels, vertex.inverse_depths[rows]))
    here, there = (rays / np.linalg.norm(rays, axis=1, keepdims=True) for rays in (here, there))
    misses_px = np.ones(len(rows))
    for _ in range(_TURN_REFITS):
        turn = nearest_rotation((there.T / np.maximum(misses_px, _NOISE_PX)) @ here)
        misses_px = other.camera.fx * np.linalg.norm(here @ turn.T - there, axis=1)
    return rows[misses_px > _BEYOND_A_TURN_PX]
