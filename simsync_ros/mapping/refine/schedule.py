"""When and how widely the map is refined."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.config import MappingConfig
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.refine.shutter import estimate_readout
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex

_WINDOW = 6
_QUICK_ITERATIONS = 4
_THOROUGH_ITERATIONS = 15
_CALIBRATION_WINDOW = 40
_FIRST_CALIBRATION = 8  # keyframes; the readout is measured again at every doubling


class Refiner:
    """Refines locally while the camera moves, and globally after a loop and at the end."""

    def __init__(self, state: MapState, config: MappingConfig) -> None:
        self._graph, self._frames, self._config = state.graph, state.frames, config
        self._state = state

    def around(self, vertex: Vertex) -> None:
        """Refine a new keyframe together with its strongest neighbours."""
        window = [*self._graph.neighbours(vertex.id, _WINDOW), vertex]
        self.quickly(sorted(window, key=lambda member: member.order))
        count = vertex.order + 1
        if count >= _FIRST_CALIBRATION and count.bit_count() == 1:
            recent = self._graph.segment(vertex.id)[-_CALIBRATION_WINDOW:]
            self._calibrate(recent)
            self.quickly(recent)

    def quickly(self, vertices: Sequence[Vertex]) -> None:
        """A few steps over some vertices, oldest first."""
        self._refine(vertices, _QUICK_ITERATIONS)

    def thoroughly(self, segment: Sequence[Vertex]) -> None:
        """Refine a whole segment, and the readout time, until they settle."""
        for iterations in (_QUICK_ITERATIONS, _THOROUGH_ITERATIONS):
            self._calibrate(segment)
            self._refine(segment, iterations)

    def _calibrate(self, vertices: Sequence[Vertex]) -> None:
        frames, vertices = self._frames, self._movable(vertices)
        if vertices and self._config.rolling_shutter:
            frames.refit_beside_keyframes(vertices)
            recent, motion = vertices[-_CALIBRATION_WINDOW:], frames.motion(vertices)
            frames.readout_s = estimate_readout(self._graph, recent, motion, frames.readout_s)

    def _refine(self, vertices: Sequence[Vertex], iterations: int) -> None:
        graph, vertices = self._graph, self._movable(vertices)
        if not vertices:
            return
        if self._frames.readout_s:
            ids = {
                other for vertex in vertices for other in (vertex.id, *graph.adjacent[vertex.id])
            }
            motion = self._frames.motion([graph.vertices[k] for k in sorted(ids)])
            velocities = motion.velocities(
                np.array([vertex.keyframe.stamp_ns for vertex in vertices])
            )
            for vertex, velocity in zip(vertices, velocities, strict=True):
                vertex.sweep = self._frames.readout_s * velocity
        # A keyframe with no older neighbour anchors its segment.
        first = vertices[0].id
        anchors = all(edge.old == first for edge in graph.adjacent[first].values())
        refine(graph, vertices, [first] if anchors else [], iterations)

    def _movable(self, vertices: Sequence[Vertex]) -> list[Vertex]:
        if self._config.preset == "paper":
            return []
        linked = self._graph.adjacent
        return [
            vertex
            for vertex in vertices
            if vertex.id not in self._state.frozen and linked[vertex.id]
        ]
