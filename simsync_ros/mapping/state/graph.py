"""The essential graph: a spanning tree, strong covisibility edges and loops."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.views import Sightings

NO_LOOP = -1


@dataclass(frozen=True, eq=False)
class Matches:
    """One keyframe's points in another, with the other's own inverse depth there (or NaN)."""

    sightings: Sightings
    target_priors: Array

    def __len__(self) -> int:
        return len(self.sightings)

    def straight_pixels(self, host: Vertex, target: Vertex) -> Array:
        """The pixels as the ideal camera would have seen them."""
        return target.straight(self.sightings.pixels, host.inverse_depths[self.sightings.indices])

    def subset(self, rows: Array) -> "Matches":
        """The matches that a mask or an index array picks."""
        return Matches(self.sightings.subset(rows), self.target_priors[rows])


@dataclass(frozen=True, eq=False)
class Edge:
    """Matches in both directions. `loop` names the loop that the edge stands or falls with."""

    old: int
    new: int
    old_in_new: Matches
    new_in_old: Matches
    loop: int = NO_LOOP

    def __len__(self) -> int:
        return len(self.old_in_new) + len(self.new_in_old)

    @classmethod
    def bridging(cls, old: int, new: int) -> "Edge":
        """An edge without matches, between keyframes that only the base's odometry joins."""
        blind = np.zeros(0, np.uint16), np.zeros((0, 2), np.float32), np.zeros((0, 3), np.float16)
        nothing = Matches(Sightings(*blind), np.zeros(0, np.float32))
        return cls(old, new, nothing, nothing)

    @property
    def bridge(self) -> bool:
        """Whether it is such an edge."""
        return len(self) == 0

    def hosted_by(self, vertex: int) -> Matches:
        """The matches of that end's points."""
        return self.old_in_new if vertex == self.old else self.new_in_old


class Graph:
    """Vertices by id in order of arrival. Each connected part is a segment in its own frame."""

    def __init__(self) -> None:
        self.vertices: dict[int, Vertex] = {}
        self.adjacent: dict[int, dict[int, Edge]] = {}

    def add_vertex(self, vertex: Vertex) -> None:
        """Add a vertex without edges."""
        self.vertices[vertex.id], self.adjacent[vertex.id] = vertex, {}

    def remove_vertex(self, vertex: int) -> None:
        """Remove a vertex and its edges."""
        for other in self.adjacent.pop(vertex):
            del self.adjacent[other][vertex]
        del self.vertices[vertex]

    def add_edge(self, edge: Edge) -> None:
        """Join two vertices."""
        self.adjacent[edge.old][edge.new] = self.adjacent[edge.new][edge.old] = edge

    def remove_edges(self, edges: Iterable[Edge]) -> None:
        """Part the ends of each edge."""
        for edge in list(edges):
            del self.adjacent[edge.old][edge.new], self.adjacent[edge.new][edge.old]

    def edges(self, vertices: Iterable[Vertex]) -> Iterator[Edge]:
        """Every edge between two of the vertices, once."""
        ids = dict.fromkeys(vertex.id for vertex in vertices)
        for vertex in ids:
            for edge in self.adjacent[vertex].values():
                if edge.new == vertex and edge.old in ids:
                    yield edge

    def neighbours(self, vertex: int, count: int | None = None) -> list[Vertex]:
        """The vertices next to one, those with the most matches first."""
        edges = self.adjacent[vertex]
        return [
            self.vertices[other] for other in sorted(edges, key=lambda k: -len(edges[k]))[:count]
        ]

    def nearby(self, vertex: int, hops: int) -> dict[int, int]:
        """The vertices within some hops, each with a loop that it is reached through or NO_LOOP."""
        reached: dict[int, int] = {}
        for through_loops in (False, True):
            seen = frontier = {vertex: NO_LOOP}
            for _ in range(hops):
                frontier = {
                    other: reached.get(other, edge.loop if loop == NO_LOOP else loop)
                    for start, loop in frontier.items()
                    for other, edge in self.adjacent[start].items()
                    if other not in seen and (through_loops or edge.loop == NO_LOOP)
                }
                seen = seen | frontier
            reached = seen | reached
        return reached

    def segment(self, vertex: int) -> list[Vertex]:
        """The vertices connected to one, oldest first."""
        seen, stack = {vertex}, [vertex]
        while stack:
            fresh = self.adjacent[stack.pop()].keys() - seen
            seen |= fresh
            stack += fresh
        return [member for member in self.vertices.values() if member.id in seen]

    def segments(self) -> list[list[Vertex]]:
        """Every segment, oldest first."""
        segments, placed = [], set()
        for vertex in self.vertices:
            if vertex not in placed:
                segments.append(self.segment(vertex))
                placed |= {member.id for member in segments[-1]}
        return segments
