"""The map as it grows: keyframes in, corrections and certified results out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.mapping.essential import RECENT, EssentialGraph
from simsync_ros.mapping.layers.surfaces import DenseMap
from simsync_ros.mapping.linking.covisibility import in_view
from simsync_ros.mapping.loops.consistency import Ballot
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.state.frames import FrameLog
from simsync_ros.mapping.state.graph import NO_LOOP, Graph
from simsync_ros.mapping.state.keyframe_state import Node
from simsync_ros.mapping.storage import checkpoint
from simsync_ros.timing import Stopwatch
from simsync_ros.vision.records import Correction, DepthKind, Keyframe, TrackedFrame

_CORRECTED_KEYFRAMES = 30


class Mapper:
    """Links, refines and solves keyframes. Drive it from one thread."""

    def __init__(self, config: Config, localize_only: bool = False) -> None:
        self._map = EssentialGraph(config, Graph(), FrameLog(), Ballot())
        self._dense = DenseMap(config.cloud)
        self._stopwatch = Stopwatch()
        if localize_only:
            self._map.freeze()

    @classmethod
    def restore(
        cls,
        config: Config,
        keyframes: Iterable[Keyframe],
        state: Mapping[str, Array] | None,
        localize_only: bool = False,
    ) -> Mapper:
        """The mapper that `state` describes, after the keyframes that came later were added."""
        mapper, stored = cls(config), list(keyframes)
        if state is not None:
            mapper._map = EssentialGraph(config, *checkpoint.unpack(state, stored))
        for keyframe in stored:
            if keyframe.id not in mapper._map.graph.nodes:
                mapper.add_keyframe(keyframe)
        if localize_only:
            mapper._map.freeze()
        return mapper

    @property
    def timings(self) -> dict[str, float]:
        """CPU seconds by stage."""
        return self._stopwatch.seconds

    def state(self) -> dict[str, Array]:
        """Everything that is known beyond the keyframes themselves."""
        return checkpoint.pack(self._map.graph, self._map.frames, self._map.ballot)

    def keyframe_ids(self) -> set[int]:
        """The keyframes that are in the map."""
        return set(self._map.graph.nodes)

    def add_frame(self, frame: TrackedFrame) -> None:
        """Record a tracked frame, whether or not its keyframe has come."""
        self._map.frames.add(frame, self._map.graph.nodes.get(frame.keyframe))

    def add_keyframe(self, keyframe: Keyframe) -> Correction:
        """Link a keyframe into the essential graph and refine the map around it."""
        nodes = self._map.graph.nodes
        if keyframe.id in self._map.frames.heirs:
            return Correction(keyframe.id, (), False)
        if keyframe.id not in nodes:
            checkpoint.check_keyframe(keyframe, next(iter(nodes.values()), None))
            with self._stopwatch("linking"):
                node = self._map.insert(keyframe)
                self._map.link_to_parent(node)
                self._map.link_covisible(node)
            with self._stopwatch("refinement"):
                self._map.refiner.around(node)
            with self._stopwatch("loops"):
                self._map.close_loop(node)
                self._map.retire()
        return self._correction(nodes[keyframe.id])

    def solve(self, final: bool = False) -> MapResult | None:
        """Solve and certify the main segment; None until it has two keyframes.

        With `final`, the whole segment is refined first.
        """
        graph, frames = self._map.graph, self._map.frames
        if final:
            with self._stopwatch("refinement"):
                self._map.refiner.thoroughly(self._main_segment())
        with self._stopwatch("solving"):
            self._map.synchronizer.lift()
            segment = self._main_segment()
            nodes = self._map.lasting(segment)
            on_trial = np.array([edge.loop != NO_LOOP for edge in graph.edges(nodes)])
            if not len(on_trial):
                return None
            problem, result = self._map.synchronizer.solve(nodes)
        with self._stopwatch("placing frames"):
            frames.refit(segment)
            stamps_ns, rotations, positions = frames.place(segment)
        return MapResult(
            problem=problem,
            solution=result.solution,
            certificate=result.certificate,
            keyframe_stamps_ns=np.array([node.keyframe.stamp_ns for node in nodes], np.int64),
            loop_edges=on_trial & (np.ptp(problem.edges, axis=1) > RECENT),
            frame_stamps_ns=stamps_ns,
            frame_rotations=rotations,
            frame_positions=positions,
            camera=nodes[-1].camera,
            metric=nodes[0].keyframe.depth_kind is not DepthKind.RELATIVE,
            median_depth=float(np.median([node.median_depth for node in nodes])),
            segments=len(graph.segments()),
        )

    def cloud(self) -> Cloud:
        """The dense cloud of the main segment."""
        nodes = self._map.lasting(self._main_segment())
        if not nodes:
            return Cloud(np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8))
        with self._stopwatch("dense map"):
            return self._dense.cloud(self._map.graph, nodes)

    def _main_segment(self) -> list[Node]:
        """The segment with the most frames, among those that can be solved."""

        def size(segment: list[Node]) -> tuple[bool, int]:
            nodes = self._map.lasting(segment)
            return len(nodes) > 1, len(nodes) + self._map.frames.count(nodes)

        return max(self._map.graph.segments(), key=size, default=[])

    def _correction(self, node: Node) -> Correction:
        graph = self._map.graph
        others = [graph.nodes[k] for k in graph.nearby(node.id, 2) if k != node.id]
        nodes = [node, *in_view(node, others)[:_CORRECTED_KEYFRAMES]]
        estimates = tuple(member.corrected() for member in nodes)
        return Correction(node.id, estimates, node in self._main_segment())
