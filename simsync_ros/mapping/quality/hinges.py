"""Keyframes through which alone a monocular map hands on its scale."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.mapping.state.graph import Graph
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
            seen = np.zeros((2, len(vertex.priors)), bool)
            for other in neighbours:
                rows = graph.adjacent[vertex.id][other.id].hosted_by(vertex.id).sightings.indices
                baseline = other.map_from_camera.translation - vertex.map_from_camera.translation
                parallax = vertex.camera.fx * np.linalg.norm(baseline) * vertex.inverse_depths[rows]
                seen[int(ranks[other.id] > rank), rows[parallax > _LEAST_PARALLAX_PX]] = True
            fewer, carriers = seen.sum(axis=1).min(), seen.all(axis=0).sum()
            if fewer >= _FEWEST_CARRIERS and carriers < min(_FEWEST_CARRIERS, _LEAST_SHARE * fewer):
                loose.append(vertex)
        reach = max([reach, *(ranks[other.id] for other in neighbours)])
    return loose
