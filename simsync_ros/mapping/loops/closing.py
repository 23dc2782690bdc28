"""Closing loops, and removing those that later keyframes contradict."""

from collections.abc import Iterator

from simsync_ros.config import Config
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.linking.consistency import is_consistent, to_blame
from simsync_ros.mapping.linking.covisibility import in_view
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import (
    NEARBY_HOPS,
    accepted,
    attach,
    link_covisible,
    provisional,
)
from simsync_ros.mapping.loops.places import PlaceIndex, signature
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.state.map_state import RECENT, MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose

_CANDIDATES = 2  # by appearance, and as many by pose
_LOOP = 70, 0.35  # the fewest matches, and the least share of the points in view


class LoopCloser:
    """Keeps the index of places, and changes the map when a keyframe shows an old one."""

    def __init__(
        self,
        config: Config,
        state: MapState,
        linker: Linker,
        refiner: Refiner,
        synchronizer: Synchronizer,
    ) -> None:
        self._enabled, self._state, self._graph = config.mapping.loops, state, state.graph
        self._linker, self._refiner, self._synchronizer = linker, refiner, synchronizer
        self.anchored = False  # the camera has been tracked from a pose that a user confirmed
        self._places = PlaceIndex()
        for vertex in state.graph.vertices.values():
            if vertex.order < state.arrivals - RECENT:
                self._places.add(vertex.id, signature(vertex.keyframe.features))

    def close(self, vertex: Vertex) -> None:
        """Accept the first loop that the graph allows; let the others count against its loops."""
        ballot, doubted = self._state.ballot, set[int]()
        for link in self._links(vertex):
            if self._state.localize_only and self.anchored and not is_consistent(self._graph, link):
                continue
            if not self._state.localize_only and not is_consistent(self._graph, link):
                blamed = to_blame(self._graph, link) - doubted
                doubted |= blamed
                lost = ballot.contradict(blamed)
                if not lost:
                    continue
                self._remove(lost)
            self._accept(vertex, provisional(link, vertex))
            break
        ballot.confirm({edge.loop for edge in self._graph.adjacent[vertex.id].values()})

    def remember(self) -> None:
        """Index the keyframe that has just stopped being recent, unless it was culled."""
        for vertex in self._state.latest(RECENT + 1):
            if vertex.order == self._state.arrivals - 1 - RECENT:
                self._places.add(vertex.id, signature(vertex.keyframe.features))

    def _links(self, vertex: Vertex) -> Iterator[Link]:
        """Verified links to keyframes that the graph does not expect to share the view."""
        graph, linker = self._graph, self._linker
        if not (self._enabled or self._state.localize_only):
            return
        nearby = graph.nearby(vertex.id, NEARBY_HOPS)
        # A look-alike that is nearby but should be out of view speaks against some loop.
        expected = {other.id for other in in_view(vertex, [graph.vertices[k] for k in nearby])}
        expected |= graph.adjacent[vertex.id].keys()
        alike = self._places.candidates(signature(vertex.keyframe.features))
        alike = [key for key in alike if key in graph.vertices and key not in expected]
        for key in alike[:_CANDIDATES]:
            link = accepted(linker.by_descriptors(graph.vertices[key], vertex), _LOOP)
            if link is not None and not (key in nearby and is_consistent(graph, link)):
                yield link
        far = [other for other in graph.segment(vertex.id) if other.id not in nearby]
        for other in in_view(vertex, far)[:_CANDIDATES]:
            link = accepted(linker.from_guess(other, vertex, relative_pose(vertex, other)), _LOOP)
            if link is not None:
                yield link

    def _accept(self, vertex: Vertex, link: Link) -> None:
        graph = self._graph
        if self._state.localize_only:
            graph.remove_edges(graph.adjacent[vertex.id].values())
        ours, theirs = graph.segment(vertex.id), graph.segment(link.edge.old)
        if ours[0] is theirs[0]:
            graph.add_edge(link.edge)
            graph.remove_edges(self._synchronizer.lift((link.edge, link.old_from_new)))
            self._synchronizer.solve(graph.segment(vertex.id))
        else:
            attach(graph, ours if ours[0].order > theirs[0].order else theirs, link)
        link_covisible(graph, self._linker, vertex)
        self._refiner.quickly(graph.segment(vertex.id))

    def _remove(self, loops: set[int]) -> None:
        """Take loops out again, and let the map relax."""
        graph = self._graph
        graph.remove_edges(e for e in graph.edges(graph.vertices.values()) if e.loop in loops)
        self._state.frames.withdraw(loops)
        for segment in graph.segments():
            self._refiner.thoroughly(segment)
