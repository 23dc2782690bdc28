"""The map as it grows: keyframes in, corrections and certified results out."""

from __future__ import annotations

from simsync_ros.config import Config
from simsync_ros.geometry import Sim3
from simsync_ros.io.formats.markers import read_markers
from simsync_ros.mapping.fusion.fusion import Fusion
from simsync_ros.mapping.layers.layer import Layer
from simsync_ros.mapping.linking.admission import check_keyframe
from simsync_ros.mapping.linking.covisibility import in_view
from simsync_ros.mapping.linking.culling import cull
from simsync_ros.mapping.linking.drift import Drift
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import link_covisible, link_to_parent
from simsync_ros.mapping.loops.closing import LoopCloser
from simsync_ros.mapping.loops.hints import link_by_hint
from simsync_ros.mapping.loops.localiser import Localiser
from simsync_ros.mapping.quality.fresh_matches import FreshMatches
from simsync_ros.mapping.quality.repair import check_first_link
from simsync_ros.mapping.refine.schedule import Refiner
from simsync_ros.mapping.refine.steady_unit import SteadyUnit
from simsync_ros.mapping.result import Cloud, MapResult
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.whole import WholeMap
from simsync_ros.mapping.world.anchoring import inherit_metres
from simsync_ros.sync import Certificate
from simsync_ros.timing import Stopwatch, added
from simsync_ros.vision.records import Correction, Keyframe, TrackedFrame

_CORRECTED_KEYFRAMES = 30


class Mapper:
    """Links, refines and solves keyframes. Drive it from one thread."""

    def __init__(self, config: Config, state: MapState | None = None) -> None:
        self.config, self.state = config, state or MapState()
        self.state.cache.megabytes = config.mapping.cache_size
        if config.world.markers:
            self.state.world.set_markers(read_markers(config.world.markers))
        self._linker = Linker(config)
        self._fusion = Fusion(self.state)
        self._refiner = Refiner(self.state, config.mapping, self._fusion.factors)
        self.loops = LoopCloser(config, self.state, self._linker, self._refiner)
        self.fresh = FreshMatches(config.seed, self.state.graph)
        self._whole = WholeMap(config, self.state, self._linker, self.fresh)
        self._drift, self._stopwatch = Drift(self.state.graph), Stopwatch()

    @property
    def timings(self) -> dict[str, float]:
        """CPU seconds by stage."""
        return added(self._stopwatch.seconds, self._whole.stopwatch.seconds)

    def catch_up(self, store: MapStore) -> None:
        """Add what a map file got after the checkpoint that this mapper began with."""
        for keyframe in store.keyframes(but=self.state.graph.vertices):
            self.add_keyframe(keyframe)
        for frame in store.frames():
            self.add_frame(frame)

    def add_frame(self, frame: TrackedFrame) -> None:
        """Record a tracked frame, whether or not its keyframe has come."""
        self.state.frames.add(frame, self.state.graph.vertices.get(frame.keyframe))

    def add_keyframe(
        self, keyframe: Keyframe, hint: Sim3 | None = None, leave_loops: bool = False
    ) -> Correction:
        """Link a keyframe into the essential graph and refine the map around it.

        `hint` is a rough `map_from_camera` for one that has no parent. With `leave_loops`, a loop
        that takes a solve stays in `loops.waiting`.
        """
        state, graph, loops = self.state, self.state.graph, self.loops
        if keyframe.id in graph.vertices or keyframe.id in state.frames.successors:
            return self.correction(keyframe.id)
        check_keyframe(keyframe, next(iter(graph.vertices.values()), None))
        unit = SteadyUnit(state, keyframe)
        with self._stopwatch("linking"):
            state.add(vertex := state.vertex_for(keyframe))
            if hint is None or not link_by_hint(state, self._linker, vertex, hint):
                link_to_parent(state, self._linker, vertex)
            if hint is None:
                loops.review_start(vertex)
            check_first_link(graph, self._linker, self.fresh, vertex)
            self._refiner.quickly([vertex])
            link_covisible(graph, self._linker, vertex)
        with self._stopwatch("refinement"):
            self._refiner.around(vertex)
            unit.restore(vertex)
            self._fusion.update(vertex)
            inherit_metres(state, vertex)
        with self._stopwatch("loops"):
            loops.close(vertex)
        if loops.waiting and not leave_loops:
            closures, loops.waiting = loops.waiting, []
            self._whole.close(closures)
        with self._stopwatch("loops"):
            loops.forget(cull(state, vertex.session, self.config.tracking))
        return self.correction(keyframe.id)

    def correction(self, keyframe: int) -> Correction:
        """Where a keyframe and those that share its view are now."""
        graph = self.state.graph
        vertex = graph.vertices.get(keyframe)
        if vertex is None:
            return Correction(keyframe, (), False)
        others = [graph.vertices[k] for k in graph.nearby(keyframe, 2) if k != keyframe]
        members = [vertex, *in_view(vertex, others)[:_CORRECTED_KEYFRAMES]]
        estimates = tuple(member.corrected() for member in members)
        in_main, metric = keyframe in self.state.main_members(), self.state.is_metric(vertex)
        drift = self._drift.of(keyframe)
        return Correction(keyframe, estimates, in_main, metric, vertex.calibration, drift)

    def localiser(self) -> Localiser:
        """A new one, for a robot that adds nothing to this map."""
        return Localiser(self.config, self.state, self.loops.lookalikes)

    def solve(self, final: bool = False) -> MapResult | None:
        """See `WholeMap.solve`."""
        return self._whole.solve(final)

    def repair(self) -> None:
        """See `WholeMap.repair`."""
        self._whole.repair()

    def certify(self) -> Certificate | None:
        """See `WholeMap.certify`."""
        return self._whole.certify()

    def refresh(self, layer: Layer) -> None:
        """See `WholeMap.refresh`."""
        self._whole.refresh(layer)

    def cloud(self) -> Cloud:
        """See `WholeMap.cloud`."""
        return self._whole.cloud()
