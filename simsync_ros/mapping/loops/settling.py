"""Bending the map to the loops that have been accepted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.linking.consistency import fits_already, is_consistent
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import join, link_covisible
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex


@dataclass(frozen=True, eq=False)
class Closure:
    """An accepted loop. It stays true while the map is moved and rescaled."""

    _link: Link  # between the two vertices' own units
    after_removal: bool  # false loops were taken out for it, and the map is still bent by them

    @classmethod
    def of(cls, graph: Graph, link: Link, after_removal: bool) -> "Closure":
        """From a link in the present units."""
        old, new = graph.vertices[link.edge.old], graph.vertices[link.edge.new]
        return cls(in_own_units(link, old, new), after_removal)

    @property
    def keyframe(self) -> int:
        """The id of the one that found it."""
        return self._link.edge.new

    def link(self, graph: Graph) -> Link | None:
        """The link in the present units, unless an end has been culled."""
        old, new = (graph.vertices.get(end) for end in (self._link.edge.old, self.keyframe))
        return None if old is None or new is None else in_map_unit(self._link, old, new)


def own_unit(vertex: Vertex) -> Sim3:
    """To the map's unit from one that no solve changes."""
    return Sim3(1.0 if vertex.noise.fixed_scale else vertex.median_depth)


def in_own_units(link: Link, old: Vertex, new: Vertex) -> Link:
    """A link in the map's unit as one that stays true while its ends are moved and rescaled."""
    return replace(link, old_from_new=own_unit(old).inverse() @ link.old_from_new @ own_unit(new))


def in_map_unit(link: Link, old: Vertex, new: Vertex) -> Link:
    """The inverse of `in_own_units`, for the ends as they are now."""
    return replace(link, old_from_new=own_unit(old) @ link.old_from_new @ own_unit(new).inverse())


def settle(
    closures: Sequence[Closure],
    graph: Graph,
    linker: Linker,
    refiner: Refiner,
    synchronizer: Synchronizer,
) -> None:
    """Add each loop's edge, let a solve spread its gap, and refine about it."""
    if any(closure.after_removal for closure in closures):
        for segment in graph.segments():
            refiner.thoroughly(segment)
    for closure in closures:
        link = closure.link(graph)
        if link is None or not (closure.after_removal or is_consistent(graph, link)):
            continue
        edge, vertex = link.edge, graph.vertices[closure.keyframe]
        if not graph.connected(edge.old, edge.new):
            join(graph, link)
        elif edge.old not in graph.adjacent[edge.new]:
            if add_if_settled(graph, linker, refiner, link):
                continue
            graph.add_edge(edge)
            graph.remove_edges(synchronizer.lift((edge, link.old_from_new)))
            if len(segment := graph.segment(vertex.id)) > 1:
                synchronizer.solve(segment)
        link_covisible(graph, linker, vertex)
        refiner.after_loop(vertex)


def add_if_settled(graph: Graph, linker: Linker, refiner: Refiner, link: Link) -> bool:
    """Add a link within a segment if that takes no solve, and say whether it did."""
    if not fits_already(graph, link):
        return False
    graph.add_edge(link.edge)
    link_covisible(graph, linker, vertex := graph.vertices[link.edge.new])
    refiner.beside(vertex)
    return True
