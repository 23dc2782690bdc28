"""The essential graph: a spanning tree, strong covisibility edges and loops."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.paging import Cache, Page
from simsync_ros.mapping.state.shelf import Shelf, fingerprint
from simsync_ros.mapping.state.turns import give_way
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.views import Sightings

_Value = TypeVar("_Value")

NO_LOOP = -1
UNSEEN = Sightings(
    np.zeros(0, np.uint16), np.zeros((0, 2), np.float32), np.zeros((0, 3), np.float16)
)


class Matches:
    """One keyframe's points in another, with the other's own inverse depth there (or NaN)."""

    __slots__ = ("_count", "_fingerprint", "page")

    def __init__(
        self, page: Page[tuple[Sightings, Array]], count: int, known: int | None = None
    ) -> None:
        """`known` is their fingerprint, if a map file has it."""
        self.page, self._count, self._fingerprint = page, count, known

    @classmethod
    def of(cls, sightings: Sightings, target_priors: Array) -> "Matches":
        """Matches that are in memory."""
        return cls(Page((sightings, target_priors)), len(sightings))

    def __len__(self) -> int:
        return self._count

    @property
    def fingerprint(self) -> int:
        """Of their content."""
        if self._fingerprint is None:
            seen, priors = self.page.get()
            self._fingerprint = fingerprint(seen.indices, seen.pixels, seen.whitening, priors)
        return self._fingerprint

    @property
    def sightings(self) -> Sightings:
        """Where the other keyframe saw the points."""
        return self.page.get()[0]

    @property
    def target_priors(self) -> Array:
        """Its own inverse depths (k,) there."""
        return self.page.get()[1]

    def straight_pixels(self, host: Vertex, target: Vertex) -> Array:
        """The pixels as the ideal camera would have seen them."""
        seen = self.sightings
        return target.straight(seen.pixels, host.inverse_depths[seen.indices])

    def subset(self, rows: Array) -> "Matches":
        """The matches that a mask or an index array picks."""
        return Matches.of(self.sightings.subset(rows), self.target_priors[rows])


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
        forward, back = (Matches.of(UNSEEN, np.zeros(0, np.float32)) for _ in range(2))
        return cls(old, new, forward, back)

    @property
    def bridge(self) -> bool:
        """Whether it is such an edge."""
        return len(self) == 0

    @cached_property
    def fingerprint(self) -> int:
        """Of its ends' ids and its matches."""
        return hash((self.old, self.new, self.old_in_new.fingerprint, self.new_in_old.fingerprint))

    def hosted_by(self, vertex: int) -> Matches:
        """The matches of that end's points."""
        return self.old_in_new if vertex == self.old else self.new_in_old


class Graph:
    """Vertices by id in order of arrival. Each connected part is a segment in its own frame."""

    def __init__(self, cache: Cache | None = None) -> None:
        """The cache takes charge of the pages of whatever is added."""
        self.cache, self.shelf = cache, Shelf()
        self.vertices: dict[int, Vertex] = {}
        self.adjacent: dict[int, dict[int, Edge]] = {}  # an entry is replaced, never changed
        self.moves = 0  # counts the times that many vertices were moved at once
        self._segments: dict[int, set[int]] = {}  # the members share one set

    def add_vertex(self, vertex: Vertex) -> None:
        """Add a vertex without edges."""
        self.vertices[vertex.id], self.adjacent[vertex.id] = vertex, {}
        self._segments[vertex.id] = {vertex.id}
        self.paged(vertex.keyframe.bulk)

    def remove_vertex(self, vertex: int) -> None:
        """Remove a vertex and its edges."""
        self.remove_edges(self.adjacent[vertex].values())
        del self.vertices[vertex], self.adjacent[vertex], self._segments[vertex]
        self.shelf.forget(vertex)

    def add_edge(self, edge: Edge) -> None:
        """Join two vertices."""
        for end, other in ((edge.old, edge.new), (edge.new, edge.old)):
            self.adjacent[end] = self.adjacent[end] | {other: edge}
            self.paged(edge.hosted_by(end).page)
        small, large = sorted((self._segments[edge.old], self._segments[edge.new]), key=len)
        if small is not large:
            large |= small
            self._segments |= dict.fromkeys(small, large)

    def remove_edges(self, edges: Iterable[Edge]) -> None:
        """Part the ends of each edge."""
        for edge in list(edges):
            for end, other in ((edge.old, edge.new), (edge.new, edge.old)):
                self.adjacent[end] = {k: e for k, e in self.adjacent[end].items() if k != other}
            if part := self._cut_off(edge.old, edge.new):
                self._segments[next(iter(part))] -= part
                self._segments |= dict.fromkeys(part, part)

    def paged(self, page: Page[_Value]) -> Page[_Value]:
        """The page, which from now on counts against the graph's cache."""
        return page if self.cache is None else self.cache.manage(page)

    def become(self, other: "Graph", vertices: dict[int, Vertex]) -> None:
        """Take the shape of another graph, over copies of its vertices."""
        self.vertices, self.adjacent, self.shelf = vertices, dict(other.adjacent), other.shelf
        copies = {id(members): set(members) for members in other.members()}
        self._segments = {key: copies[id(members)] for key, members in other._segments.items()}

    def edges(self, vertices: Iterable[Vertex]) -> Iterator[Edge]:
        """Every edge between two of the vertices, once."""
        ids = dict.fromkeys(vertex.id for vertex in vertices)
        for vertex in ids:
            give_way()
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

    def closest(self, vertex: int, count: int) -> list[Vertex]:
        """So many of the vertices that are the fewest hops from one, in the order of `segment`."""
        return self._ordered(islice(self._spreading(vertex), count))

    def connected(self, first: int, second: int) -> bool:
        """Whether two vertices are in one segment."""
        return self._segments[first] is self._segments[second]

    def oldest(self, vertex: int) -> int:
        """The first vertex of the segment that holds one."""
        return next(filter(self._segments[vertex].__contains__, self.vertices))

    def segment(self, vertex: int) -> list[Vertex]:
        """The vertices connected to one, session by session, and the oldest first."""
        return self._ordered(self._segments[vertex])

    def segments(self) -> list[list[Vertex]]:
        """Every segment, oldest first."""
        return sorted(map(self._ordered, self.members()), key=lambda segment: segment[0].order)

    def members(self) -> Iterator[set[int]]:
        """The ids in each segment, oldest first. Do not change them."""
        left, seen = len(self.vertices), set()
        for vertex in self.vertices:
            if not left:
                return
            if id(members := self._segments[vertex]) not in seen:
                seen.add(id(members))
                left -= len(members)
                yield members

    def _ordered(self, ids: Iterable[int]) -> list[Vertex]:
        sessions: dict[int, list[Vertex]] = {}
        for vertex in sorted(map(self.vertices.__getitem__, ids), key=lambda v: v.order):
            sessions.setdefault(vertex.session, []).append(vertex)
        return [vertex for own in sessions.values() for vertex in own]

    def _spreading(self, vertex: int) -> Iterator[int]:
        """Breadth first."""
        seen, queue = {vertex}, deque([vertex])
        while queue:
            yield (key := queue.popleft())
            queue += (fresh := [other for other in self.adjacent[key] if other not in seen])
            seen.update(fresh)

    def _cut_off(self, first: int, second: int) -> set[int]:
        """The smaller side if no path joins two vertices. Costs no more than that, or a detour."""
        sides: tuple[set[int], set[int]] = set(), set()
        walks = self._spreading(first), self._spreading(second)
        while True:
            for walk, own, other in zip(walks, sides, reversed(sides), strict=True):
                if (key := next(walk, None)) is None:
                    return own
                if key in other:
                    return set()
                own.add(key)
