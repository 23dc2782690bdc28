"""Deciding which loops to believe.

A loop is accepted if the gap that it closes is no more than odometry could have drifted. One that
the graph contradicts only because of an earlier loop counts against that loop, which is withdrawn
once more keyframes speak against it than for it.
"""

import heapq

import numpy as np

from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.linking.edges import Link
from simsync_ros.mapping.state.graph import NO_LOOP, Graph
from simsync_ros.mapping.state.vertex import relative_pose

# The most that one edge with _TYPICAL_MATCHES is believed to be off; errors add in quadrature.
_ANGLE_DRIFT = np.radians(1.5)
_POSITION_DRIFT = 0.05  # median depths
_SCALE_DRIFT = 0.1
_TYPICAL_MATCHES = 100
_BRIDGE_MATCHES = 20  # what an edge of odometry alone is worth
_LINK_ERROR = 3.0  # the link under test, in such edges
_WIDEST_ANGLE = np.radians(35)


def is_consistent(graph: Graph, link: Link, without: int | None = None) -> bool:
    """Whether drift can explain the link's disagreement with the map, leaving out one loop."""
    path = _surest_path(graph, link.edge.new, link.edge.old, without)
    if path is None:
        return True
    variance, lever_variance, _ = path
    old, new = graph.vertices[link.edge.old], graph.vertices[link.edge.new]
    gap = relative_pose(new, old) @ link.old_from_new
    edges = np.sqrt(variance + _LINK_ERROR)
    reach = np.hypot(
        _POSITION_DRIFT * edges * new.median_depth,
        (_ANGLE_DRIFT if new.noise.fixed_scale else _SCALE_DRIFT / 2) * np.sqrt(lever_variance),
    )
    return bool(
        rotation_angle(gap.rotation) <= min(_ANGLE_DRIFT * edges, _WIDEST_ANGLE)
        and abs(np.log(gap.scale)) <= _SCALE_DRIFT * edges
        and np.linalg.norm(gap.translation) <= reach
    )


def to_blame(graph: Graph, link: Link) -> set[int]:
    """The loops without which an inconsistent link would be believed."""
    path = _surest_path(graph, link.edge.new, link.edge.old, None)
    return {loop for loop in (path[2] if path else ()) if is_consistent(graph, link, loop)}


def _surest_path(
    graph: Graph, start: int, goal: int, without: int | None
) -> tuple[float, float, frozenset[int]] | None:
    """Dijkstra's search by variance, counted in typical edges.

    Returns the variance, the same weighted by each edge's squared distance from the start (an
    error of angle or scale moves what is far away), and the loops on the way.
    """
    origin = graph.vertices[start].map_from_camera.translation
    queue: list[tuple[float, int, float, frozenset[int]]] = [(0.0, start, 0.0, frozenset())]
    done = set()
    while queue:
        variance, vertex, lever_variance, loops = heapq.heappop(queue)
        if vertex == goal:
            return variance, lever_variance, loops - {NO_LOOP}
        if vertex in done:
            continue
        done.add(vertex)
        lever = float(((graph.vertices[vertex].map_from_camera.translation - origin) ** 2).sum())
        for other, edge in graph.adjacent[vertex].items():
            if other not in done and edge.loop != without:
                step = max((_TYPICAL_MATCHES / (len(edge) or _BRIDGE_MATCHES)) ** 2, 0.5)
                entry = variance + step, other, lever_variance + step * lever, loops | {edge.loop}
                heapq.heappush(queue, entry)
    return None
