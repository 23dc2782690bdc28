"""Keeping one camera's unit of length while a young map is refined.

Refinement holds the first keyframe's depths, which are the least known. Each time that they are
corrected, the whole path would grow or shrink under the robot. Metres that come from an IMU or
wheels are kept too, since only the fit over all their readings is to change those.
"""

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.records import Keyframe

_YOUNG = 64  # keyframes; in a larger map, refinement no longer reaches the first
_SHORTEST_PATH = 0.02  # median depths; a shorter one says nothing of the unit


class SteadyUnit:
    """Made before a keyframe is added, when the positions are those that the robot has seen."""

    def __init__(self, state: MapState, keyframe: Keyframe) -> None:
        self._state, self._moves = state, state.graph.moves
        self._before: dict[int, Array] = {}
        parent = state.graph.vertices.get(keyframe.parent)
        if parent is not None and len(state.graph.vertices) < _YOUNG and not state.frozen:
            segment = state.graph.segment(parent.id)
            self._before = {vertex.id: vertex.map_from_camera.translation for vertex in segment}
            step = parent.median_depth * keyframe.parent_from_camera.translation
            self._before[keyframe.id] = parent.map_from_camera.apply(step)

    def restore(self, vertex: Vertex) -> None:
        """Scale the vertex's segment so that it has moved least, unless its depths are metric."""
        state, before = self._state, self._before
        if not before or state.graph.moves != self._moves:
            return
        segment = state.graph.segment(vertex.id)
        if len(segment) < 2 or any(v.id not in before or v.noise.metric for v in segment):
            return
        origin = segment[0].map_from_camera.translation
        old = np.array([before[member.id] for member in segment]) - origin
        new = np.array([member.map_from_camera.translation for member in segment]) - origin
        prior = (_SHORTEST_PATH * vertex.median_depth) ** 2
        scale = float(((old * new).sum() + prior) / ((new * new).sum() + prior))
        for member in segment if scale > 0 else ():
            member.place(Sim3(scale, translation=(1 - scale) * origin) @ member.map_from_camera)
