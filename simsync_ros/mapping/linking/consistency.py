"""Deciding which loops to believe.

A loop is accepted if the gap that it closes is no more than odometry could have drifted. One that
the graph contradicts only because of an earlier loop counts against that loop, which is withdrawn
once more keyframes speak against it than for it.
"""

import heapq
from itertools import pairwise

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
_SETTLED = 0.1  # of one such edge's drift
_WIDEST_ANGLE = np.radians(35)


def is_consistent(graph: Graph, link: Link, without: int | None = None) -> bool:
    """Whether drift can explain the link's disagreement with the map, leaving out one loop."""
    if _is_within(graph, link, np.sqrt(_LINK_ERROR), 0.0):
        return True
    path = _surest_path(graph, link.edge.new, link.edge.old, without)
    if path is None:
        return True
    return _is_within(graph, link, np.sqrt(path[0] + _LINK_ERROR), path[1])


def fits_already(graph: Graph, link: Link) -> bool:
    """Whether the map is so close to the link that refining about it is enough."""
    return _is_within(graph, link, _SETTLED, 0.0)


def _is_within(graph: Graph, link: Link, edges: float, lever_variance: float) -> bool:
    old, new = graph.vertices[link.edge.old], graph.vertices[link.edge.new]
    gap = relative_pose(new, old) @ link.old_from_new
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
    if not graph.connected(start, goal):
        return None
    queue, came = [(0.0, start, start)], dict[int, tuple[int, float]]()
    while queue and goal not in came:
        variance, vertex, before = heapq.heappop(queue)
        if vertex in came:
            continue
        came[vertex] = before, variance
        for other, edge in graph.adjacent[vertex].items():
            if other not in came and edge.loop != without:
                step = max((_TYPICAL_MATCHES / (len(edge) or _BRIDGE_MATCHES)) ** 2, 0.5)
                heapq.heappush(queue, (variance + step, other, vertex))
    if goal not in came:
        return None
    path = [goal]
    while path[-1] != start:
        path.append(came[path[-1]][0])
    positions = np.array([graph.vertices[key].map_from_camera.translation for key in path[1:]])
    levers = ((positions - positions[-1]) ** 2).sum(axis=1)
    steps = -np.diff([came[key][1] for key in path])
    loops = frozenset(graph.adjacent[a][b].loop for a, b in pairwise(path)) - {NO_LOOP}
    return came[goal][1], float(steps @ levers), loops
