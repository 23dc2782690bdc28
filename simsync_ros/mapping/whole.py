"""The work on the whole map: closing loops, solving, judging, and the dense layers."""

from collections.abc import Sequence

import numpy as np

from simsync_ros.config import Config
from simsync_ros.installation.allocator import release_freed_memory
from simsync_ros.mapping.certify.synchronization import Synchronizer
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.fusion.gauge import Gauge
from simsync_ros.mapping.fusion.step_repair import drop_contradicted
from simsync_ros.mapping.layers.cloud import CloudLayer
from simsync_ros.mapping.layers.layer import Layer
from simsync_ros.mapping.layers.surfaces import surfaces_of
from simsync_ros.mapping.linking.culling import doubted
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.loops.settling import Closure, settle
from simsync_ros.mapping.quality.fresh_matches import FreshMatches
from simsync_ros.mapping.quality.jumps import jumps
from simsync_ros.mapping.quality.verdict import Judge
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.state.frames import by_time
from simsync_ros.mapping.state.graph import NO_LOOP
from simsync_ros.mapping.state.map_state import MapState, far_apart
from simsync_ros.mapping.world.anchoring import locate, with_scale
from simsync_ros.sync import Certificate, Problem, SyncResult
from simsync_ros.timing import Stopwatch


class WholeMap:
    """Works on a mapper's own state, or beside the mapper on a copy. Drive it from one thread."""

    def __init__(
        self, config: Config, state: MapState, linker: Linker, fresh: FreshMatches
    ) -> None:
        self._map, self._linker, self._fusion = state, linker, Fusion(state)
        self._refiner = Refiner(state, config.mapping, self._fusion.factors)
        self._synchronizer = Synchronizer(state.graph, config.mapping, self._fusion.point_pairs)
        self._judge = Judge(config, state.graph, self._synchronizer, fresh)
        self._cloud = CloudLayer(config.cloud)
        self.stopwatch = Stopwatch()

    def close(self, closures: Sequence[Closure]) -> None:
        """Bend the map to some loops."""
        with self.stopwatch("loops"):
            settle(closures, self._map.graph, self._linker, self._refiner, self._synchronizer)

    def solve(self, final: bool = False) -> MapResult | None:
        """Solve and certify the main segment; None until it has two keyframes.

        With `final`, the whole segment is refined first.
        """
        graph, known, frames = self._map.graph, self._map.graph.vertices, self._map.frames
        if final:
            release_freed_memory()
            with self.stopwatch("refinement"):
                self._fusion.prepare(segment := self._map.main_segment())
                self._refiner.thoroughly(segment)
        if self._remove_outliers() and final:
            with self.stopwatch("refinement"):
                self._refiner.quickly(self._map.main_segment())
            self._remove_outliers()
        gauge = self._fuse()
        if (solved := self._synchronize()) is None:
            return None
        problem, result = solved
        vertices = segment = self._map.main_segment()
        loops = [
            edge.loop != NO_LOOP and far_apart(known[edge.old], known[edge.new])
            for edge in graph.edges(vertices)
        ]
        with self.stopwatch("placing frames"):
            frames.refit(segment)
            trajectories = frames.trajectories(segment)
            stamps_ns, rotations, positions = by_time(trajectories.values())
        with self.stopwatch("verdict"):
            pose_jumps = (jumps(segment, *own) for own in trajectories.items())
            anchor, misplaced = locate(self._map, vertices, trajectories, gauge)
            further = [*gauge.doubts, *misplaced, *(doubt for own in pose_jumps for doubt in own)]
            quality = self._judge.assess(vertices, further, self._fusion.factors(vertices))
            self._map.doubted = doubted(self._map, vertices, quality.doubts)
        return MapResult(
            problem=problem,
            solution=result.solution,
            certificate=result.certificate,
            quality=quality,
            keyframe_stamps_ns=np.array([v.keyframe.stamp_ns for v in vertices], np.int64),
            keyframe_sessions=np.array([vertex.session for vertex in vertices], np.int64),
            loop_edges=np.array(loops),
            frame_stamps_ns=stamps_ns,
            frame_rotations=rotations,
            frame_positions=positions,
            trajectories=trajectories,
            camera=vertices[-1].camera,
            metric=vertices[0].noise.metric or gauge.observable,
            median_depth=float(np.median([vertex.median_depth for vertex in vertices])),
            segments=len(list(graph.members())),
            scale_deviation=gauge.deviation if gauge.observable else np.inf,
            why_not_metric="" if vertices[0].noise.metric else gauge.why_not_metric,
            up=gauge.up,
            scale_from=gauge.scale_from if gauge.observable else (),
            anchor=anchor,
        )

    def repair(self) -> None:
        """Remove the edges that the others or the sensors contradict, as `solve` does first."""
        self._remove_outliers()
        self._fuse()

    def certify(self) -> Certificate | None:
        """Solve for the keyframes alone, over the edges as they are. None if they need `repair`."""
        with self.stopwatch("solving"):
            undermatched = self._synchronizer.lift()
        return (
            solved[1].certificate if not undermatched and (solved := self._synchronize()) else None
        )

    def refresh(self, layer: Layer) -> None:
        """Tell a layer which keyframes of the main segment have changed since it last heard."""
        with self.stopwatch("dense map"):
            vertices = self._map.main_segment()
            layer.follow(surfaces_of(self._map.graph, vertices))

    def cloud(self) -> Cloud:
        """The dense cloud of the main segment."""
        self.refresh(self._cloud)
        return self._cloud.cloud

    def _fuse(self) -> Gauge:
        """Bring the main segment to metres, and remove the edges that the IMU contradicts."""
        with self.stopwatch("solving"):
            graph, vertices = self._map.graph, self._map.main_segment()
            gauge = self._fusion.settle(vertices)
            if not self._map.frozen:
                drop_contradicted(graph, vertices, gauge.alignments, self._synchronizer.tension)
            return with_scale(self._map, vertices, gauge)

    def _synchronize(self) -> tuple[Problem, SyncResult] | None:
        with self.stopwatch("solving"):
            vertices = self._map.main_segment()
            if next(self._map.graph.edges(vertices), None) is None:
                return None
            return self._synchronizer.solve(vertices)

    def _remove_outliers(self) -> bool:
        """Lift the edges, and remove outliers and those with too few matches. Whether any were."""
        graph = self._map.graph
        with self.stopwatch("solving"):
            graph.remove_edges(undermatched := self._synchronizer.lift())
        with self.stopwatch("verdict"):
            movable = [v for v in graph.vertices.values() if v.id not in self._map.frozen]
            graph.remove_edges(rejected := self._judge.dispensable(movable))
        return bool(undermatched or rejected)
