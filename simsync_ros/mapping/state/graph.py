"""The essential graph: a spanning tree, strong covisibility edges and loops."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from simsync_ros.arrays import Array
from simsync_ros.mapping.state.keyframe_state import Node
from simsync_ros.mapping.state.motion import straighten
from simsync_ros.vision.tracking.views import Sightings

NO_LOOP = -1


@dataclass(frozen=True, eq=False)
class Matches:
    """One keyframe's points in another, with the other's own inverse depth there (or NaN)."""

    sightings: Sightings
    target_priors: Array

    def __len__(self) -> int:
        return len(self.sightings)

    def straight_pixels(self, host: Node, target: Node) -> Array:
        """The pixels without the shear of the target's rolling shutter."""
        inverse_depths = host.inverse_depths[self.sightings.indices]
        return straighten(target.camera, self.sightings.pixels, inverse_depths, target.sweep)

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

    def hosted_by(self, node: int) -> Matches:
        """The matches of that end's points."""
        return self.old_in_new if node == self.old else self.new_in_old


class Graph:
    """Nodes by id in order of arrival. Each connected part is a segment with a frame of its own."""

    def __init__(self) -> None:
        self.nodes: dict[int, Node] = {}
        self.adjacent: dict[int, dict[int, Edge]] = {}

    def add_node(self, node: Node) -> None:
        """Add a node without edges."""
        self.nodes[node.id], self.adjacent[node.id] = node, {}

    def remove_node(self, node: int) -> None:
        """Remove a node and its edges."""
        for other in self.adjacent.pop(node):
            del self.adjacent[other][node]
        del self.nodes[node]

    def add_edge(self, edge: Edge) -> None:
        """Join two nodes."""
        self.adjacent[edge.old][edge.new] = self.adjacent[edge.new][edge.old] = edge

    def remove_edge(self, edge: Edge) -> None:
        """Part two nodes."""
        del self.adjacent[edge.old][edge.new], self.adjacent[edge.new][edge.old]

    def edges(self, nodes: Iterable[Node]) -> Iterator[Edge]:
        """Every edge between two of the nodes, once."""
        ids = dict.fromkeys(node.id for node in nodes)
        for node in ids:
            for edge in self.adjacent[node].values():
                if edge.new == node and edge.old in ids:
                    yield edge

    def neighbours(self, node: int, count: int | None = None) -> list[Node]:
        """The nodes next to one, those with the most matches first."""
        edges = self.adjacent[node]
        return [self.nodes[other] for other in sorted(edges, key=lambda k: -len(edges[k]))[:count]]

    def nearby(self, node: int, hops: int) -> dict[int, int]:
        """The nodes within some hops, each with a loop that it is reached through or NO_LOOP."""
        reached: dict[int, int] = {}
        for through_loops in (False, True):
            seen = frontier = {node: NO_LOOP}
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

    def segment(self, node: int) -> list[Node]:
        """The nodes connected to one, oldest first."""
        seen, stack = {node}, [node]
        while stack:
            fresh = self.adjacent[stack.pop()].keys() - seen
            seen |= fresh
            stack += fresh
        return [member for member in self.nodes.values() if member.id in seen]

    def segments(self) -> list[list[Node]]:
        """Every segment, oldest first."""
        segments, placed = [], set()
        for node in self.nodes:
            if node not in placed:
                segments.append(self.segment(node))
                placed |= {member.id for member in segments[-1]}
        return segments
