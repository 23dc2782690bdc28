"""Finding loops, and removing those that later keyframes contradict."""

from collections.abc import Collection, Iterator
from functools import lru_cache

from simsync_ros.config import Config
from simsync_ros.mapping.linking.consistency import is_consistent, to_blame
from simsync_ros.mapping.linking.covisibility import Positions, in_view
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import (
    NEARBY_HOPS,
    accepted,
    attach,
    join,
    provisional,
)
from simsync_ros.mapping.loops.fixes import FixFinder
from simsync_ros.mapping.loops.places import PlaceIndex, signature, signature_of
from simsync_ros.mapping.loops.settling import Closure, add_if_settled
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.mapping.state.map_state import RECENT, MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.records import Features

CANDIDATES = 2  # by appearance, and as many by pose
LOOP = 70, 0.35  # the fewest matches, and the least share of the points in view


class LoopCloser:
    """Keeps the index of places, and decides what a keyframe that shows an old one means."""

    def __init__(self, config: Config, state: MapState, linker: Linker, refiner: Refiner) -> None:
        self._enabled, self._state, self._graph = config.mapping.loops, state, state.graph
        self._linker, self._refiner = linker, refiner
        self.waiting: list[Closure] = []  # until someone has settled them
        self._places, self._positions = PlaceIndex(), Positions(state.graph)
        self._signature = lru_cache(2 * RECENT)(signature_of)
        self._fixes = FixFinder(state, linker, self._indexed_like, config.seed)
        self._unindexed = list(state.graph.vertices)
        if self._unindexed:
            self._index(state.recent(state.graph.vertices[self._unindexed[-1]].session))

    def close(self, vertex: Vertex) -> None:
        """Accept the first loop that the graph allows; let the others count against its loops."""
        state, recent = self._state, self._state.recent(vertex.session, RECENT + 1)
        self._index(recent)
        self._unindexed.append(vertex.id)
        loop_votes, doubted, loops = state.loop_votes, set[int](), set[int]()
        just_found = any(closure.keyframe in recent for closure in self.waiting)
        for found in () if just_found else self._links(vertex):
            if (link := self._weighed(vertex, found)) is None:
                break
            lost = set[int]()
            if not is_consistent(self._graph, link):
                blamed = to_blame(self._graph, link) - doubted
                doubted |= blamed
                if not (lost := loop_votes.contradict(blamed)):
                    continue
            loops.add((link := provisional(link, vertex)).edge.loop)
            self._accept(vertex, link, lost)
            break
        loop_votes.confirm(loops | {edge.loop for edge in self._graph.adjacent[vertex.id].values()})

    def review_start(self, vertex: Vertex) -> None:
        """Weigh the link of a session's first keyframe to the last ones of the session before."""
        graph, edges = self._graph, list(self._graph.adjacent[vertex.id].values())
        if len(edges) != 1 or (old := graph.vertices[edges[0].old]).session == vertex.session:
            return
        graph.remove_edges(edges)
        given = Link(edges[0], relative_pose(old, vertex), 1.0)
        if (link := self._weighed(vertex, given)) is given:
            graph.add_edge(given.edge)
        elif link is not None:
            attach(graph, [vertex], provisional(link, vertex))

    def forget(self, culled: Collection[int]) -> None:
        """Stop offering keyframes that have gone."""
        for key in culled:
            self._places.remove(key)

    def lookalikes(self, features: Features) -> list[int]:
        """The keyframes that resemble a view from outside the map, the best first."""
        self._index(())
        return self._indexed_like(features)

    def _indexed_like(self, features: Features) -> list[int]:
        return list(self._places.candidates(signature(features)))

    def _index(self, spared: Collection[int]) -> None:
        """A robot's latest keyframes are spared: they would draw the votes of its next one."""
        for key in self._unindexed:
            if key not in spared and key in self._graph.vertices:
                self._places.add(key, self._signature(self._graph.vertices[key].keyframe))
        self._unindexed = [key for key in self._unindexed if key in spared]

    def _links(self, vertex: Vertex) -> Iterator[Link]:
        """Verified links to keyframes that the graph does not expect to share the view."""
        graph, linker = self._graph, self._linker
        if not self._enabled:
            return
        nearby = graph.nearby(vertex.id, NEARBY_HOPS)
        # A look-alike that is nearby but should be out of view speaks against the loops on the way.
        expected = {other.id for other in in_view(vertex, [graph.vertices[k] for k in nearby])}
        expected |= {key for key, loop in nearby.items() if loop == NO_LOOP}
        expected |= graph.adjacent[vertex.id].keys()
        if len(set(self._state.robots.values())) > 1:  # its latest were indexed for the others
            expected.update(self._state.recent(vertex.session, RECENT + 1))
        alike = self._places.candidates(self._signature(vertex.keyframe))
        alike = [key for key in alike if key in graph.vertices and key not in expected]
        for key in alike[:CANDIDATES]:
            link = accepted(linker.by_descriptors(graph.vertices[key], vertex), LOOP)
            if link is not None and not (key in nearby and is_consistent(graph, link)):
                yield link
        far = [other for other in self._positions.around(vertex) if other.id not in nearby]
        for other in in_view(vertex, far)[:CANDIDATES]:
            link = accepted(linker.from_guess(other, vertex, relative_pose(vertex, other)), LOOP)
            if link is not None:
                yield link

    def _weighed(self, vertex: Vertex, link: Link) -> Link | None:
        """No motion checks a link into the map from outside, which may rest on a moved thing."""
        main = self._state.main_members()
        joins = link.edge.old in main and vertex.id not in main
        return self._fixes.best_for(vertex, link) if joins else link

    def _accept(self, vertex: Vertex, link: Link, lost: set[int]) -> None:
        """Do what is local at once, and leave the rest waiting."""
        graph = self._graph
        if lost:
            graph.remove_edges(e for e in graph.edges(graph.vertices.values()) if e.loop in lost)
            self._state.frames.withdraw(lost)
        elif not graph.connected(link.edge.old, vertex.id):
            join(graph, link)
        elif add_if_settled(graph, self._linker, self._refiner, link):
            return
        self.waiting.append(Closure.of(graph, link, after_removal=bool(lost)))
