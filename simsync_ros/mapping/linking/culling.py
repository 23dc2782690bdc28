"""Removing keyframes that repeat the view of older ones, or that a later visit has outdated."""

from collections.abc import Iterable, Sequence

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import TrackingConfig
from simsync_ros.mapping.linking.changes import scene_changed
from simsync_ros.mapping.linking.light import light_changed
from simsync_ros.mapping.result import Doubt
from simsync_ros.mapping.state.graph import NO_LOOP, Edge, Graph
from simsync_ros.mapping.state.map_state import RECENT, MapState, far_apart
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.views import novelty

_ESTABLISHED = 8  # keyframes that must confirm a loop before any is culled across it
_SAME_VIEW = 0.7  # novelty
_OTHER_VISIT_NS = 300 * 10**9  # within one session


def cull(state: MapState, session: int, config: TrackingConfig) -> list[int]:
    """Weigh a robot's keyframes that are no longer recent against older ones. Names what went."""
    recent, gone = state.recent(session), list[int]()
    # Keyframes that were spared while a loop was young get further chances.
    for vertex in state.latest(session, RECENT + _ESTABLISHED):
        if vertex.id in recent or vertex.id in gone:
            continue
        alike = _alike(state, vertex, config)
        gone += [
            old.id for old in _outdated(state, vertex, alike, config) if _retire(state, old, vertex)
        ]
        if _cull(state, vertex, [old for old in alike if old.id not in gone], config):
            gone.append(vertex.id)
    return gone


def doubted(state: MapState, vertices: Sequence[Vertex], doubts: Iterable[Doubt]) -> set[int]:
    """The keyframes of the stretches in doubt. A doubt of most of the map names no stretch."""
    found, spans = set[int](), [(doubt.first_ns, doubt.last_ns) for doubt in doubts]
    if not spans or not vertices:
        return found
    own = [_own_stamps(state, vertex) for vertex in vertices]
    stamps, keys = np.concatenate(own), np.repeat([v.id for v in vertices], [*map(len, own)])
    for first, last in spans:
        within = set(keys[(stamps >= first) & (stamps <= last)].tolist())
        if 2 * len(within) <= len(vertices):
            found |= within
    return found


def _own_stamps(state: MapState, vertex: Vertex) -> Array:
    batches = state.frames.batches.get(vertex.id, ())
    tracked = (batch.stamps_ns for batch in batches if batch.session == vertex.session)
    return np.concatenate([[vertex.keyframe.stamp_ns], *tracked])


def _alike(state: MapState, vertex: Vertex, config: TrackingConfig) -> list[Vertex]:
    """Its neighbours that arrived well before it, with much the same view and the same light."""
    edges = state.graph.adjacent[vertex.id]
    return [
        old
        for old in _sharing_view(vertex, state.graph.neighbours(vertex.id), config)
        if not (_is_other_visit(old, vertex) and light_changed(old, vertex, edges[old.id]))
    ]


def _outdated(
    state: MapState, vertex: Vertex, alike: Sequence[Vertex], config: TrackingConfig
) -> list[Vertex]:
    """Keyframes of earlier visits that show what has since changed, or that are in doubt."""
    graph = state.graph
    in_doubt = [graph.vertices[key] for key in sorted(state.doubted & graph.vertices.keys())]
    in_doubt = [old for old in in_doubt if graph.connected(old.id, vertex.id)]
    return [
        old
        for old in dict.fromkeys([*alike, *_sharing_view(vertex, in_doubt, config)])
        if _is_other_visit(old, vertex) and (old.id in state.doubted or scene_changed(vertex, old))
    ]


def _retire(state: MapState, old: Vertex, vertex: Vertex) -> bool:
    """Have a keyframe take an older one's place, but never that of a segment's origin."""
    graph, frames = state.graph, state.frames
    if old.id == graph.oldest(old.id) or old.id in state.recent(old.session):
        return False
    edges = graph.adjacent[vertex.id]
    if not all(_is_established(state, edge) for edge in edges.values()):
        return False
    if not _holds_without(graph, old, vertex):
        return False
    if old.id in state.doubted:  # its own frames are no better than it is
        batches = frames.batches.get(old.id, ())
        frames.batches[old.id] = tuple(one for one in batches if one.session != old.session)
    frames.hand_over(old, vertex, NO_LOOP)
    graph.remove_vertex(old.id)
    return True


def _cull(state: MapState, vertex: Vertex, alike: Sequence[Vertex], config: TrackingConfig) -> bool:
    """Remove a vertex that lies on top of one of these or between two."""
    alike = [old for old in alike if not (old.id in state.doubted and _is_other_visit(old, vertex))]
    if not alike:
        return False
    graph, values = state.graph, _novelties(vertex, alike, config)
    if values.min() > _SAME_VIEW and len(alike) < 2:
        return False
    if scene_changed(vertex, max(alike, key=lambda other: other.order)):
        return False  # it is the only evidence of what has come or gone
    edge = graph.adjacent[vertex.id][(twin := alike[int(values.argmin())]).id]
    if not _is_established(state, edge) or not _holds_without(graph, vertex, twin):
        return False
    state.frames.hand_over(vertex, twin, edge.loop)
    graph.remove_vertex(vertex.id)
    return True


def _sharing_view(vertex: Vertex, others: Sequence[Vertex], config: TrackingConfig) -> list[Vertex]:
    earlier = [old for old in others if old.order < vertex.order and far_apart(old, vertex)]
    values = _novelties(vertex, earlier, config) if earlier else ()
    return [old for old, value in zip(earlier, values, strict=True) if value < 1]


def _novelties(vertex: Vertex, others: Sequence[Vertex], config: TrackingConfig) -> Array:
    poses = [other.map_from_camera for other in others]
    return novelty(vertex.camera, vertex.map_from_camera, poses, vertex.median_depth, config)


def _is_other_visit(old: Vertex, new: Vertex) -> bool:
    is_late = new.keyframe.stamp_ns - old.keyframe.stamp_ns > _OTHER_VISIT_NS
    return is_late or old.session != new.session


def _is_established(state: MapState, edge: Edge) -> bool:
    return edge.loop == NO_LOOP or state.loop_votes.support.get(edge.loop, 0) >= _ESTABLISHED


def _holds_without(graph: Graph, vertex: Vertex, twin: Vertex) -> bool:
    reached = {twin.id}
    for _ in range(3):
        reached |= {other for k in reached for other in graph.adjacent[k]} - {vertex.id}
    return reached >= graph.adjacent[vertex.id].keys()
