"""Which keyframes should see the same things, judging by their poses."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.tracking.views import overlaps

_LEAST_OVERLAP = 0.15
_FARTHEST = 0.9  # median depths
_CLOSEST_FIRST = 3


def in_view(vertex: Vertex, others: Sequence[Vertex]) -> list[Vertex]:
    """Those of the others that overlap a vertex's view, the most overlapping first."""
    if not others:
        return []
    pose, depth = vertex.map_from_camera, vertex.median_depth
    offsets = np.array([other.map_from_camera.translation for other in others]) - pose.translation
    close = [
        others[int(k)] for k in np.flatnonzero(np.linalg.norm(offsets, axis=1) < _FARTHEST * depth)
    ]
    if not close:
        return []
    shares = overlaps(vertex.camera, pose, [other.map_from_camera for other in close], depth)
    return [close[k] for k in np.argsort(-shares, kind="stable") if shares[k] >= _LEAST_OVERLAP]


def spread(ranked: Sequence[Vertex], count: int) -> list[Vertex]:
    """The best few, which link surely, and a sample of the rest, whose long edges curb drift."""
    best, rest = list(ranked[:_CLOSEST_FIRST]), ranked[_CLOSEST_FIRST:]
    rows = np.linspace(0, len(rest), min(len(rest), count - len(best)), endpoint=False)
    return best + [rest[int(row)] for row in rows]
