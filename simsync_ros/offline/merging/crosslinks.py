"""Links between two segments: found by appearance, and each verified by its two views alone."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import accepted
from simsync_ros.mapping.loops.closing import CANDIDATES, LOOP
from simsync_ros.mapping.loops.places import PlaceIndex, signature_of
from simsync_ros.mapping.loops.settling import in_map_unit, in_own_units
from simsync_ros.mapping.state.graph import Edge, Graph
from simsync_ros.mapping.state.vertex import Vertex


@dataclass(frozen=True, eq=False)
class Crosslink:
    """A link that stays true while its segments are moved and rescaled."""

    old: Vertex
    new: Vertex
    _link: Link  # between the two vertices' own units

    @classmethod
    def of(cls, old: Vertex, new: Vertex, link: Link) -> "Crosslink":
        """From a link in the present units."""
        return cls(old, new, in_own_units(link, old, new))

    @property
    def link(self) -> Link:
        """The link in the present units."""
        return in_map_unit(self._link, self.old, self.new)

    def reversed(self) -> "Crosslink":
        """The same with its ends exchanged."""
        link, edge = self._link, self._link.edge
        edge = Edge(edge.new, edge.old, edge.new_in_old, edge.old_in_new)
        return Crosslink(self.new, self.old, Link(edge, link.old_from_new.inverse(), link.share))


def find_crosslinks(graph: Graph, linker: Linker) -> list[Crosslink]:
    """Match every segment against those before it."""
    places, homes, crosslinks = PlaceIndex(), dict[int, int](), []
    for number, segment in enumerate(graph.segments()):
        for new in segment if number else ():
            for key in _best_of_each(places.candidates(signature_of(new.keyframe)), homes):
                if crosslink := crosslink_between(linker, graph.vertices[key], new):
                    crosslinks.append(crosslink)
        for vertex in segment:
            places.add(vertex.id, signature_of(vertex.keyframe))
            homes[vertex.id] = number
    return crosslinks


def crosslink_between(
    linker: Linker,
    old: Vertex,
    new: Vertex,
    old_from_new: Sim3 | None = None,
    demand: tuple[int, float] = LOOP,
) -> Crosslink | None:
    """Link two vertices from a guess between their present units, or else by descriptors."""
    if new.noise.log_scale < old.noise.log_scale:  # the linker measures in the old end's unit
        crosslink = crosslink_between(
            linker, new, old, old_from_new and old_from_new.inverse(), demand
        )
        return crosslink and crosslink.reversed()
    if old_from_new is None:
        link = linker.by_descriptors(old, new)
    else:
        link = linker.from_guess(old, new, old_from_new.rigid().inverse())
    return Crosslink.of(old, new, link) if link and accepted(link, demand) else None


def _best_of_each(ranked: Sequence[int], homes: dict[int, int]) -> Iterator[int]:
    counts = Counter[int]()
    for key in ranked:
        counts[homes[key]] += 1
        if counts[homes[key]] <= CANDIDATES:
            yield key
