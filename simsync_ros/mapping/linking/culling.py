"""Removing keyframes that repeat the view of older ones."""

import numpy as np

from simsync_ros.config import TrackingConfig
from simsync_ros.mapping.linking.changes import scene_changed
from simsync_ros.mapping.state.graph import NO_LOOP, Graph
from simsync_ros.mapping.state.map_state import RECENT, MapState, far_apart
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.views import novelty

_ESTABLISHED = 8  # keyframes that must confirm a loop before any is culled across it
_SAME_VIEW = 0.7  # novelty


def cull(state: MapState, session: int, config: TrackingConfig) -> list[int]:
    """Remove the redundant among a robot's keyframes that are no longer recent, and name them."""
    recent = state.recent(session)
    # Keyframes that were spared while a loop was young get further chances.
    for vertex in (latest := state.latest(session, RECENT + _ESTABLISHED)):
        if vertex.id not in recent:
            _cull(state, vertex, config)
    return [vertex.id for vertex in latest if vertex.id not in state.graph.vertices]


def _cull(state: MapState, vertex: Vertex, config: TrackingConfig) -> None:
    graph = state.graph
    if (successor := _stand_in(graph, vertex, config)) is None:
        return
    loop = graph.adjacent[vertex.id][successor.id].loop
    if loop != NO_LOOP and state.loop_votes.support.get(loop, 0) < _ESTABLISHED:
        return
    state.frames.hand_over(vertex, successor, loop)
    graph.remove_vertex(vertex.id)


def _stand_in(graph: Graph, vertex: Vertex, config: TrackingConfig) -> Vertex | None:
    """A keyframe that makes this one redundant, among those that arrived well before it.

    The vertex must lie on top of one of them or between two, and the graph must hold without it.
    """
    neighbours = graph.neighbours(vertex.id)
    earlier = [
        other for other in neighbours if other.order < vertex.order and far_apart(other, vertex)
    ]
    if not earlier:
        return None
    poses = [other.map_from_camera for other in earlier]
    values = novelty(vertex.camera, vertex.map_from_camera, poses, vertex.median_depth, config)
    if values.min() > _SAME_VIEW and np.count_nonzero(values < 1) < 2:
        return None
    alike = [other for other, value in zip(earlier, values, strict=True) if value < 1]
    if scene_changed(vertex, max(alike, key=lambda other: other.order)):
        return None  # it is the only evidence of what has come or gone
    twin = earlier[int(values.argmin())]
    reached = {twin.id}
    for _ in range(3):
        reached |= {other for k in reached for other in graph.adjacent[k]} - {vertex.id}
    return twin if all(other.id in reached for other in neighbours) else None
