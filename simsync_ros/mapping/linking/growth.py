"""The edges that a new keyframe gets: one of the spanning tree, and some by covisibility."""

from collections.abc import Sequence
from dataclasses import replace

from simsync_ros.mapping.linking.consistency import is_consistent
from simsync_ros.mapping.linking.covisibility import in_view, spread
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.map_state import RECENT, MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose

NEARBY_HOPS = 3
_COVISIBLE_EDGES = 7
# The fewest matches, and the least share of the points in view, of an edge that is accepted
PARENT, COVISIBLE, _SURE = (20, 0.25), (40, 0.25), (70, 0.5)


def link_to_parent(state: MapState, linker: Linker, vertex: Vertex) -> None:
    """Grow the spanning tree by the best link to the parent or, failing that, a recent keyframe."""
    keyframe, links = vertex.keyframe, []
    parent_id, pose = state.frames.resolve(keyframe.parent, keyframe.parent_from_camera)
    parent = state.graph.vertices.get(parent_id)
    if parent is not None:
        pose = state.frames.fitted(parent, keyframe.stamp_ns) or pose
        pose = replace(pose, translation=parent.median_depth * pose.translation)
        links = [linker.from_guess(parent, vertex, pose.inverse())]
        # The tracker's pose may rest on borrowed depths, and then descriptors get their own say.
        if not accepted(links[0], _SURE) or parent.landmarks().guessed:
            links.append(linker.by_descriptors(parent, vertex))
    for other in reversed(state.latest(vertex.session, RECENT + 1)[:-1]):
        if other is not parent and not any(accepted(link, _SURE) for link in links):
            links.append(accepted(linker.by_descriptors(other, vertex), COVISIBLE))
    usable = [link for link in links if link and accepted(link, PARENT)]
    if usable:
        link = max(usable, key=lambda link: len(link.edge) * link.share)
        attach(state.graph, [vertex], link if accepted(link, _SURE) else provisional(link, vertex))


def link_covisible(graph: Graph, linker: Linker, vertex: Vertex) -> None:
    """Add strong edges to nearby keyframes, guided by the map."""
    nearby, linked = graph.nearby(vertex.id, NEARBY_HOPS), {vertex.id, *graph.adjacent[vertex.id]}
    others = [graph.vertices[key] for key in nearby if key not in linked]
    for other in spread(in_view(vertex, others), _COVISIBLE_EDGES):
        link = accepted(linker.from_guess(other, vertex, relative_pose(vertex, other)), COVISIBLE)
        if link is not None and is_consistent(graph, link):
            graph.add_edge(replace(link.edge, loop=nearby[other.id]))


def attach(graph: Graph, segment: Sequence[Vertex], link: Link) -> None:
    """Move a segment that holds one end of a link into the frame of the other end."""
    old, new = graph.vertices[link.edge.old], graph.vertices[link.edge.new]
    change = old.map_from_camera @ link.old_from_new @ new.map_from_camera.inverse()
    change = change if new in segment else change.inverse()
    for vertex in segment:
        vertex.place(change @ vertex.map_from_camera)
    graph.moves += list(segment) != [next(reversed(graph.vertices.values()))]
    graph.add_edge(link.edge)


def join(graph: Graph, link: Link) -> None:
    """Join two segments by a link, in the frame of the older."""
    younger = max(
        (link.edge.old, link.edge.new), key=lambda end: graph.vertices[graph.oldest(end)].order
    )
    attach(graph, graph.segment(younger), link)


def accepted(link: Link | None, demand: tuple[int, float]) -> Link | None:
    """The link, if it has so many matches and so large a share of the points in view."""
    return link if link and len(link.edge) >= demand[0] and link.share >= demand[1] else None


def provisional(link: Link, vertex: Vertex) -> Link:
    """The link as the first edge of a loop, which later evidence can remove."""
    return replace(link, edge=replace(link.edge, loop=vertex.order))
