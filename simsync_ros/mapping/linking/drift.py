"""How much error a keyframe has gathered on the way from its segment's origin."""

import heapq

from simsync_ros.mapping.state.graph import Edge, Graph

_TYPICAL_MATCHES = 200
_BRIDGE_MATCHES = 10  # what an edge of odometry alone is worth
_BEST = 0.5  # matches err together, so ever more of them do not help


class Drift:
    """The variance along the surest path, counted in typical edges. A loop shortens the path."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[int, tuple[int, float]] = {}  # each vertex's origin, and its variance

    def of(self, vertex: int) -> float:
        """From its neighbours' if those are known, and else by a search of the whole segment."""
        origin = self._graph.oldest(vertex)
        ways = [
            known[1] + _variance(edge)
            for other, edge in self._graph.adjacent[vertex].items()
            if (known := self._known.get(other)) and known[0] == origin
        ]
        if ways and vertex != origin:
            self._known[vertex] = origin, min(ways)
        else:
            self._search(origin)
        return self._known[vertex][1]

    def _search(self, origin: int) -> None:
        queue, found = [(0.0, origin)], dict[int, tuple[int, float]]()
        while queue:
            variance, vertex = heapq.heappop(queue)
            if vertex not in found:
                found[vertex] = origin, variance
                for other, edge in self._graph.adjacent[vertex].items():
                    heapq.heappush(queue, (variance + _variance(edge), other))
        self._known = {k: v for k, v in self._known.items() if k in self._graph.vertices} | found


def _variance(edge: Edge) -> float:
    return max(_TYPICAL_MATCHES / (len(edge) or _BRIDGE_MATCHES), _BEST)
