"""Which keyframes should see the same things, judging by their poses."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from scipy.spatial import KDTree

from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.views import overlaps

_LEAST_OVERLAP = 0.15
_FARTHEST = 0.9  # median depths
_CLOSEST_FIRST = 3
_MOST_UNINDEXED = 100


def in_view(vertex: Vertex, others: Sequence[Vertex]) -> list[Vertex]:
    """Those of the others that overlap a vertex's view, the most overlapping first."""
    if not others:
        return []
    pose, depth = vertex.map_from_camera, vertex.median_depth
    offsets = np.array([other.map_from_camera.translation for other in others]) - pose.translation
    close = [
        others[int(k)] for k in np.flatnonzero(np.linalg.norm(offsets, axis=1) < _FARTHEST * depth)
    ]
    if not close:
        return []
    shares = overlaps(vertex.camera, pose, [other.map_from_camera for other in close], depth)
    return [close[k] for k in np.argsort(-shares, kind="stable") if shares[k] >= _LEAST_OVERLAP]


def spread(ranked: Sequence[Vertex], count: int) -> list[Vertex]:
    """The best few, which link surely, and a sample of the rest, whose long edges curb drift."""
    best, rest = list(ranked[:_CLOSEST_FIRST]), ranked[_CLOSEST_FIRST:]
    rows = np.linspace(0, len(rest), min(len(rest), count - len(best)), endpoint=False)
    return best + [rest[int(row)] for row in rows]


class Positions:
    """Finds the vertices near a place without looking at all of them."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._moves, self._newest = graph, -1, -1
        self._ids: list[int] = []
        self._tree = KDTree(np.zeros((0, 3)))

    def around(self, vertex: Vertex) -> list[Vertex]:
        """The vertices of its segment that `in_view` might pick, and some more, oldest first."""
        graph = self._graph
        newer = list(takewhile(lambda v: v.order > self._newest, reversed(graph.vertices.values())))
        if graph.moves != self._moves or len(newer) > _MOST_UNINDEXED:
            self._moves, self._ids, newer = graph.moves, list(graph.vertices), []
            self._newest = graph.vertices[self._ids[-1]].order
            self._tree = KDTree([v.map_from_camera.translation for v in graph.vertices.values()])
        # Refinement has moved them since they were indexed, but only a little.
        reach = 1.2 * _FARTHEST * vertex.median_depth
        rows = self._tree.query_ball_point(vertex.map_from_camera.translation, reach)
        found = [v for row in sorted(rows) if (v := graph.vertices.get(self._ids[row]))]
        return [other for other in found + newer[::-1] if graph.connected(other.id, vertex.id)]
