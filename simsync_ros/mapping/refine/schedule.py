"""When and how widely the map is refined."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.config import MappingConfig
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.refine.shutter import estimate_readout
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.keyframe_state import Node

_WINDOW = 6
_QUICK_ITERATIONS = 4
_THOROUGH_ITERATIONS = 15
_CALIBRATION_WINDOW = 40
_FIRST_CALIBRATION = 8  # keyframes; the readout is measured again at every doubling


class Refiner:
    """Refines locally while the camera moves, and globally after a loop and at the end."""

    def __init__(self, graph: Graph, frames: FrameLog, config: MappingConfig) -> None:
        self._graph, self._frames, self._config = graph, frames, config
        self.frozen: set[int] = set()  # keyframes that must not change

    def around(self, node: Node) -> None:
        """Refine a new keyframe together with its strongest neighbours."""
        window = [*self._graph.neighbours(node.id, _WINDOW), node]
        self.quickly(sorted(window, key=lambda member: member.order))
        count = node.order + 1
        if count >= _FIRST_CALIBRATION and count.bit_count() == 1:
            recent = self._graph.segment(node.id)[-_CALIBRATION_WINDOW:]
            self._calibrate(recent)
            self.quickly(recent)

    def quickly(self, nodes: Sequence[Node]) -> None:
        """A few steps over some nodes, oldest first."""
        self._refine(nodes, _QUICK_ITERATIONS)

    def thoroughly(self, segment: Sequence[Node]) -> None:
        """Refine a whole segment, and the readout time, until they settle."""
        for iterations in (_QUICK_ITERATIONS, _THOROUGH_ITERATIONS):
            self._calibrate(segment)
            self._refine(segment, iterations)

    def _calibrate(self, nodes: Sequence[Node]) -> None:
        frames, nodes = self._frames, self._movable(nodes)
        if nodes and self._config.rolling_shutter:
            frames.refit_beside_keyframes(nodes)
            recent, motion = nodes[-_CALIBRATION_WINDOW:], frames.motion(nodes)
            frames.readout_s = estimate_readout(self._graph, recent, motion, frames.readout_s)

    def _refine(self, nodes: Sequence[Node], iterations: int) -> None:
        graph, nodes = self._graph, self._movable(nodes)
        if not nodes:
            return
        if self._frames.readout_s:
            ids = {other for node in nodes for other in (node.id, *graph.adjacent[node.id])}
            motion = self._frames.motion([graph.nodes[k] for k in sorted(ids)])
            velocities = motion.velocities(np.array([node.keyframe.stamp_ns for node in nodes]))
            for node, velocity in zip(nodes, velocities, strict=True):
                node.sweep = self._frames.readout_s * velocity
        # A keyframe with no older neighbour anchors its segment.
        first = nodes[0].id
        anchors = all(edge.old == first for edge in graph.adjacent[first].values())
        refine(graph, nodes, [first] if anchors else [], iterations)

    def _movable(self, nodes: Sequence[Node]) -> list[Node]:
        if self._config.preset == "paper":
            return []
        linked = self._graph.adjacent
        return [node for node in nodes if node.id not in self.frozen and linked[node.id]]
