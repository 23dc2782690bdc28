"""The map as it grows: keyframes in, corrections and certified results out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.config import Config
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.fusion.mending import drop_contradicted
from simsync_ros.mapping.layers.cloud import CloudLayer
from simsync_ros.mapping.layers.layer import Layer
from simsync_ros.mapping.layers.surfaces import Surfaces
from simsync_ros.mapping.linking.covisibility import in_view
from simsync_ros.mapping.linking.culling import cull
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import link_covisible, link_to_parent
from simsync_ros.mapping.loops.closing import LoopCloser
from simsync_ros.mapping.loops.hints import link_by_hint
from simsync_ros.mapping.quality.jumps import jumps
from simsync_ros.mapping.quality.repair import check_first_link
from simsync_ros.mapping.quality.verdict import Judge
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.mapping.state.map_state import RECENT, MapState
from simsync_ros.mapping.storage import checkpoint
from simsync_ros.timing import Stopwatch
from simsync_ros.vision.records import NO_KEYFRAME, Correction, Keyframe, TrackedFrame

_CORRECTED_KEYFRAMES = 30


class Mapper:
    """Links, refines and solves keyframes. Drive it from one thread."""

    def __init__(self, config: Config, state: MapState | None = None) -> None:
        self._config, self._map = config, state or MapState()
        self._linker = Linker(config)
        self._fusion = Fusion(self._map)
        self._refiner = Refiner(self._map, config.mapping, self._fusion.factors)
        self._synchronizer = Synchronizer(self._map.graph, config.mapping, self._fusion.point_pairs)
        self._loops = LoopCloser(config, self._map, self._linker, self._refiner, self._synchronizer)
        self._judge = Judge(config, self._map.graph, self._synchronizer)
        self._surfaces, self._cloud = Surfaces(), CloudLayer(config.cloud)
        self._stopwatch = Stopwatch()

    @classmethod
    def restore(
        cls,
        config: Config,
        keyframes: Iterable[Keyframe],
        state: Mapping[str, Array] | None,
        localize_only: bool = False,
    ) -> Mapper:
        """The mapper that `state` describes, after the keyframes that came later were added."""
        stored = list(keyframes)
        mapper = cls(config, None if state is None else checkpoint.unpack(state, stored))
        for keyframe in stored:
            if keyframe.id not in mapper._map.graph.vertices:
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
        lens_error = np.array([self._config.mapping.lens_error])
        return checkpoint.pack(self._map) | {"lens_error": lens_error}

    def keyframe_ids(self) -> set[int]:
        """The keyframes that are in the map."""
        return set(self._map.graph.vertices)

    def keyframes(self) -> list[Keyframe]:
        """Their records, in the order of arrival."""
        return [vertex.keyframe for vertex in self._map.graph.vertices.values()]

    def frames(self) -> list[TrackedFrame]:
        """The frames between them, as they are placed now."""
        return list(self._map.frames.records())

    def add_frame(self, frame: TrackedFrame) -> None:
        """Record a tracked frame, whether or not its keyframe has come."""
        self._map.frames.add(frame, self._map.graph.vertices.get(frame.keyframe))

    def add_keyframe(self, keyframe: Keyframe, hint: Sim3 | None = None) -> Correction:
        """Link a keyframe into the essential graph and refine the map around it.

        `hint` is a rough `map_from_camera` for one that has no parent.
        """
        state, graph = self._map, self._map.graph
        if keyframe.id in graph.vertices or keyframe.id in state.frames.heirs:
            return self._correction(keyframe.id)
        checkpoint.check_keyframe(keyframe, next(iter(graph.vertices.values()), None))
        with self._stopwatch("linking"):
            vertex = state.insert(keyframe)
            hinted = hint is not None and link_by_hint(state, self._linker, vertex, hint)
            if not hinted:
                link_to_parent(state, self._linker, vertex)
            if keyframe.parent == NO_KEYFRAME:
                self._loops.anchored = hinted
            check_first_link(graph, self._linker, self._judge.fresh, vertex)
            self._refiner.quickly([vertex])
            link_covisible(graph, self._linker, vertex)
        with self._stopwatch("refinement"):
            self._refiner.around(vertex)
            self._fusion.update(vertex)
        with self._stopwatch("loops"):
            self._loops.close(vertex)
            cull(state, self._config.tracking)
            self._loops.remember()
        return self._correction(keyframe.id)

    def solve(self, final: bool = False) -> MapResult | None:
        """Solve and certify the main segment; None until it has two keyframes.

        With `final`, the whole segment is refined first.
        """
        graph, frames = self._map.graph, self._map.frames
        if final:
            with self._stopwatch("refinement"):
                self._fusion.prepare(self._map.main_segment())
                self._refiner.thoroughly(self._map.main_segment())
        if self._repair() and final:
            with self._stopwatch("refinement"):
                self._refiner.quickly(self._map.main_segment())
            self._repair()
        with self._stopwatch("solving"):
            segments = graph.segments()
            segment = self._map.main_segment(segments)
            vertices = self._map.lasting(segment)
            gauge = self._fusion.settle(vertices)
            if not self._map.frozen:
                drop_contradicted(graph, vertices, gauge.alignments, self._synchronizer.tension)
            provisional = np.array([edge.loop != NO_LOOP for edge in graph.edges(vertices)])
            if not len(provisional):
                return None
            problem, result = self._synchronizer.solve(vertices)
        with self._stopwatch("placing frames"):
            frames.refit(segment)
            stamps_ns, rotations, positions = frames.place(segment)
        with self._stopwatch("verdict"):
            further = [*gauge.doubts, *jumps(segment, stamps_ns, rotations, positions)]
            quality = self._judge.assess(vertices, further, self._fusion.factors(vertices))
        return MapResult(
            problem=problem,
            solution=result.solution,
            certificate=result.certificate,
            quality=quality,
            keyframe_stamps_ns=np.array([v.keyframe.stamp_ns for v in vertices], np.int64),
            loop_edges=provisional & (np.ptp(problem.edges, axis=1) > RECENT),
            frame_stamps_ns=stamps_ns,
            frame_rotations=rotations,
            frame_positions=positions,
            camera=vertices[-1].camera,
            metric=vertices[0].noise.metric or gauge.observable,
            median_depth=float(np.median([vertex.median_depth for vertex in vertices])),
            segments=len(segments),
            scale_deviation=gauge.deviation if gauge.observable else np.inf,
            why_not_metric="" if vertices[0].noise.metric else gauge.why_not_metric,
            up=gauge.up,
            scale_from=gauge.scale_from if gauge.observable else (),
        )

    def refresh(self, layer: Layer) -> None:
        """Tell a layer which keyframes of the main segment have changed since it last heard."""
        with self._stopwatch("dense map"):
            vertices = self._map.lasting(self._map.main_segment())
            layer.follow(self._surfaces.of(self._map.graph, vertices))

    def cloud(self) -> Cloud:
        """The dense cloud of the main segment."""
        self.refresh(self._cloud)
        return self._cloud.cloud

    def _repair(self) -> bool:
        """Lift the edges, and take out those that are starved or outvoted. Whether any were."""
        graph = self._map.graph
        with self._stopwatch("solving"):
            graph.remove_edges(starved := self._synchronizer.lift())
        with self._stopwatch("verdict"):
            movable = [v for v in graph.vertices.values() if v.id not in self._map.frozen]
            graph.remove_edges(outvoted := self._judge.dispensable(movable))
        return bool(starved or outvoted)

    def _correction(self, keyframe: int) -> Correction:
        graph = self._map.graph
        vertex = graph.vertices.get(keyframe)
        if vertex is None:
            return Correction(keyframe, (), False)
        others = [graph.vertices[k] for k in graph.nearby(keyframe, 2) if k != keyframe]
        members = [vertex, *in_view(vertex, others)[:_CORRECTED_KEYFRAMES]]
        estimates = tuple(member.corrected() for member in members)
        return Correction(keyframe, estimates, vertex in self._map.main_segment())
