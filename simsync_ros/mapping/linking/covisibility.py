"""Which keyframes should see the same things, judging by their poses."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.config import TrackingConfig
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.keyframe_state import Node
from simsync_ros.vision.tracking.views import novelty, overlaps

_LEAST_OVERLAP = 0.15
_FARTHEST = 0.9  # median depths
_CLOSEST_FIRST = 3
_SAME_VIEW = 0.7  # novelty


def in_view(node: Node, others: Sequence[Node]) -> list[Node]:
    """Those of the others that overlap a node's view, the most overlapping first."""
    if not others:
        return []
    pose, depth = node.map_from_camera, node.median_depth
    offsets = np.array([other.map_from_camera.translation for other in others]) - pose.translation
    close = [
        others[int(k)] for k in np.flatnonzero(np.linalg.norm(offsets, axis=1) < _FARTHEST * depth)
    ]
    if not close:
        return []
    shares = overlaps(node.camera, pose, [other.map_from_camera for other in close], depth)
    return [close[k] for k in np.argsort(-shares, kind="stable") if shares[k] >= _LEAST_OVERLAP]


def spread(ranked: Sequence[Node], count: int) -> list[Node]:
    """The best few, which link surely, and a sample of the rest, whose long edges curb drift."""
    best, rest = list(ranked[:_CLOSEST_FIRST]), ranked[_CLOSEST_FIRST:]
    rows = np.linspace(0, len(rest), min(len(rest), count - len(best)), endpoint=False)
    return best + [rest[int(row)] for row in rows]


def stand_in(graph: Graph, node: Node, before: int, config: TrackingConfig) -> Node | None:
    """A keyframe that makes this one redundant, among those that arrived before a given order.

    The node must lie on top of one of them or between two, and the graph must hold without it.
    """
    neighbours = graph.neighbours(node.id)
    earlier = [other for other in neighbours if other.order < before]
    if not earlier:
        return None
    poses = [other.map_from_camera for other in earlier]
    values = novelty(node.camera, node.map_from_camera, poses, node.median_depth, config)
    if values.min() > _SAME_VIEW and np.count_nonzero(values < 1) < 2:
        return None
    twin = earlier[int(values.argmin())]
    reached = {twin.id}
    for _ in range(3):
        reached |= {other for k in reached for other in graph.adjacent[k]} - {node.id}
    return twin if all(other.id in reached for other in neighbours) else None
