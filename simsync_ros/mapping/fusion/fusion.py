"""Bringing the IMU and the odometry to bear on the map."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.fusion.aligner import Aligner
from simsync_ros.mapping.fusion.alignment import Alignment
from simsync_ros.mapping.fusion.gauge import Gauge, gauge_of
from simsync_ros.mapping.fusion.inertial import Chain, ImuState, InertialFactor
from simsync_ros.mapping.fusion.plausibility import odd_tilt
from simsync_ros.mapping.fusion.step_repair import repair_steps
from simsync_ros.mapping.fusion.stereo_timing import StereoTiming
from simsync_ros.mapping.fusion.stretches import STRETCH_NS, runs
from simsync_ros.mapping.fusion.votes import OBSERVABLE, TELLING
from simsync_ros.mapping.fusion.wheels import OdometryFactor, Step, point_pairs, step_between
from simsync_ros.mapping.linking.edges import Link
from simsync_ros.mapping.linking.growth import join
from simsync_ros.mapping.refine.factors.motion import MotionFactor
from simsync_ros.mapping.result import Doubt
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.map_state import TRAIL, MapState
from simsync_ros.mapping.state.readings import session_of
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.vision.preintegration import GRAVITY

_LATEST = 8  # keyframes that an update looks at, however long ago they came
_SUCCESSIVE = 3  # keyframes this far apart in their session are still tied by odometry
_CHAIN = 24  # keyframes in one inertial factor, which is dense
_CHAIN_STEP_NS = 3 * 10**9
_LONGEST_BRIDGE_M = 15.0
_TILT_KEYFRAMES = 30
_CHECK_UP = "check the accelerometer's sign and axes; if the camera is turned so, state its mount"
_NO_ROWS = np.zeros((0, 7))


class Fusion:
    """Keeps only what it can work out again from the map and its readings."""

    def __init__(self, state: MapState) -> None:
        self._state, self._graph, self._readings = state, state.graph, state.readings
        # With up in the keyframe's camera
        self._inertial: dict[int, tuple[ImuState, Array]] = state.inertial
        self._aligner, self._timing = Aligner(state), StereoTiming(state)
        self._slips = frozenset[int]()  # by the last `settle`

    def update(self, vertex: Vertex) -> None:
        """Bring a new keyframe's segment to metres once that can be done, and bridge to it."""
        if vertex.keyframe.readings is None:
            return
        graph, trail = self._graph, self._state.latest(vertex.session, TRAIL)
        latest = [other for other in trail if other.session == vertex.session]
        own = [other for other in latest if graph.connected(other.id, vertex.id)]
        since_ns = min(
            own[-_LATEST:][0].keyframe.stamp_ns, vertex.keyframe.stamp_ns - STRETCH_NS // 2
        )
        oldest = graph.vertices[graph.oldest(vertex.id)]
        metric = self._is_metric(oldest)
        window = [member for member in own if member.keyframe.stamp_ns >= since_ns]
        # While the window holds the whole segment, each keyframe improves its scale.
        is_final = metric and (oldest.noise.fixed_scale or window[0] is not oldest)
        gauge = self._measure(window, is_final, Aligner(self._state))
        if gauge.observable and not is_final and not (metric and self._state.frozen):
            self._rescale(graph.segment(vertex.id), gauge.scale)
        elif metric:
            self._state.in_metres.update(member.id for member in own)
        if metric or gauge.observable:
            self._bridge(own[0], latest)

    def settle(self, segment: Sequence[Vertex]) -> Gauge:
        """Bring a whole segment to metres by all its readings, and give the verdict."""
        if not segment:
            return Gauge()
        fixed = segment[0].noise.fixed_scale
        if not self._readings.by_keyframe and segment[0].keyframe.disparities is None:
            return Gauge(
                doubts=gauge_of(segment, self._state.frames, None, None).doubts if fixed else ()
            )
        gauge = self._measure(segment, fixed, self._aligner, self._timing.doubts(segment))
        self._slips = gauge.slips
        if tilts := self._tilts(segment, gauge.alignments):
            gauge = replace(gauge, up=None, doubts=(*gauge.doubts, *tilts))
        if gauge.observable and not self._state.frozen:
            self._rescale(segment, gauge.scale)
        elif gauge.observable and abs(np.log(gauge.scale)) > 2 * OBSERVABLE:
            why = "the map was saved before its scale was known, and localisation cannot change it"
            return Gauge(why_not_metric=why, up=gauge.up, doubts=gauge.doubts)
        return gauge

    def prepare(self, segment: Sequence[Vertex]) -> None:
        """Before a whole segment is refined: bring it to metres, and repair steps the IMU rejects.

        Where the images lost the scale for a moment, refinement would not find its way back.
        """
        if self._state.frozen or not self.settle(segment).observable:
            return
        for run in runs(segment, self._bridged) if not segment[0].noise.fixed_scale else ():
            for _, alignments in self._aligner.of(run, metric=False):
                for found in alignments:
                    repair_steps(run, found)

    def factors(self, vertices: Sequence[Vertex]) -> list[MotionFactor]:
        """Those that tie the vertices to each other and to their neighbours."""
        if not self._readings.by_keyframe:
            return []
        graph, free = self._graph, {vertex.id for vertex in vertices}
        ids = free | {other for key in free for other in graph.adjacent[key]}
        members = [graph.vertices[key] for key in sorted(ids)]
        if not any(map(self._is_metric, members)):
            return []
        pairs = {pair for pair in pairwise(members) if pair[1].id - pair[0].id <= _SUCCESSIVE}
        pairs = {pair for pair in pairs if pair[1].id not in self._slips}
        pairs |= {
            (graph.vertices[e.old], graph.vertices[e.new]) for e in graph.edges(members) if e.bridge
        }
        steps = [self._step(*pair) for pair in sorted(pairs, key=lambda p: (p[0].id, p[1].id))]
        factors = [*(OdometryFactor(step) for step in steps if step), *self._chains(members)]
        return [factor for factor in factors if not free.isdisjoint(factor.keyframes)]

    def point_pairs(self, edge: Edge) -> Array:
        """The odometry along an edge as rows (k, 7) of the SIM-Sync problem."""
        old, new = self._graph.vertices[edge.old], self._graph.vertices[edge.new]
        tied = edge.bridge or (abs(new.id - old.id) <= _SUCCESSIVE and self._is_metric(old))
        step = self._step(old, new) if tied and self._readings.by_keyframe else None
        return _NO_ROWS if step is None else point_pairs(step, robust=not edge.bridge)

    def _measure(
        self,
        vertices: Sequence[Vertex],
        metric: bool,
        aligner: Aligner,
        stereo_doubts: Sequence[Doubt] = (),
    ) -> Gauge:
        """Ask every sensor. With `metric`, the vertices are known to be in metres."""
        carried = [v.keyframe.readings for v in vertices if v.keyframe.readings is not None]
        has_imu = any(readings.imu for readings in carried)
        has_odometry = any(readings.odometry for readings in carried)
        alignments: list[Alignment] = []
        steps: list[Step] = []
        for run in runs(vertices, self._bridged):
            for piece, found in aligner.of(run, metric) if has_imu else ():
                self._remember(piece.vertices, found)
                alignments += found
            if has_odometry:
                steps += [step for pair in pairwise(run) if (step := self._step(*pair))]
        return gauge_of(
            vertices,
            self._state.frames,
            alignments if has_imu else None,
            steps if has_odometry else None,
            stereo_doubts,
        )

    def _tilts(self, segment: Sequence[Vertex], alignments: Sequence[Alignment]) -> list[Doubt]:
        """Until accelerations have shown its axes to be right, any accelerometer fits some up."""
        if not alignments or any(found.deviation < TELLING for found in alignments):
            return []
        doubts = []
        for run in runs([v for v in segment if v.id in self._inertial], lambda *_: False):
            some, expected = run[:: 1 + len(run) // _TILT_KEYFRAMES], []
            if mount := self._readings.mounts.get(run[0].session):
                expected.append(("the camera's mount", mount.rotation[2]))
            if np.isfinite(driven := np.array([self._odometry_up(v) for v in some])).any():
                expected.append(("the odometry", driven))
            if cause := odd_tilt(np.array([self._inertial[v.id][1] for v in some]), expected):
                span = run[0].keyframe.stamp_ns, run[-1].keyframe.stamp_ns
                doubts.append(Doubt(*span, cause, _CHECK_UP))
        return doubts

    def _odometry_up(self, vertex: Vertex) -> Array:
        readings = vertex.keyframe.readings
        if readings is None or readings.odometry is None:
            return np.full(3, np.nan)
        return readings.odometry.poses[-1, 2, :3]

    def _remember(self, run: Sequence[Vertex], alignments: Sequence[Alignment]) -> None:
        for found in alignments:
            for vertex in run:
                if not found.span[0] <= vertex.keyframe.stamp_ns <= found.span[1]:
                    continue
                if found.fault or (vertex.noise.fixed_scale and not found.fits_unit):
                    self._inertial.pop(vertex.id, None)
                else:
                    self._inertial[vertex.id] = (
                        found.state,
                        found.up @ vertex.map_from_camera.rotation,
                    )

    def _chains(self, members: Sequence[Vertex]) -> Iterator[InertialFactor]:
        def parted(old: Vertex, new: Vertex) -> bool:
            return not 0 < new.keyframe.stamp_ns - old.keyframe.stamp_ns < _CHAIN_STEP_NS

        for run in runs(members, parted) if self._inertial else ():
            for start in range(0, len(run) - 2, _CHAIN - 1):
                part = run[start : start + _CHAIN]
                known = [vertex for vertex in part if vertex.id in self._inertial]
                stamps = np.array([vertex.keyframe.stamp_ns for vertex in part])
                readings = self._readings.around(session_of(part[0].id), stamps[0], stamps[-1])
                if 2 * len(known) < len(part) or readings.imu is None or readings.samples is None:
                    continue
                state, up = self._inertial[known[-1].id]
                chain = Chain(readings.imu, readings.samples, stamps, state)
                if chain.covered.all():
                    rotations = np.array([vertex.map_from_camera.rotation for vertex in part])
                    gravity = -GRAVITY * known[-1].map_from_camera.rotation @ up
                    yield InertialFactor([vertex.id for vertex in part], chain, rotations, gravity)

    def _bridge(self, first: Vertex, latest: Sequence[Vertex]) -> None:
        """Join a segment to the one in which its session last was, by odometry alone."""
        graph = self._graph
        for old in reversed(latest):
            if old.id < first.id and not graph.connected(old.id, first.id) and self._is_metric(old):
                step = self._step(old, first)
                if step is not None and step.path < _LONGEST_BRIDGE_M:
                    join(graph, Link(Edge.bridging(old.id, first.id), step.old_from_new, 0.0))
                return

    def _rescale(self, segment: Sequence[Vertex], scale: float) -> None:
        self._state.in_metres.update(vertex.id for vertex in segment)
        self._graph.moves += scale != 1
        for vertex in segment if scale != 1 else ():
            vertex.place(Sim3(scale) @ vertex.map_from_camera)

    def _is_metric(self, vertex: Vertex) -> bool:
        return vertex.noise.fixed_scale or vertex.id in self._state.in_metres

    def _bridged(self, old: Vertex, new: Vertex) -> bool:
        return any(e.bridge and e.new == new.id for e in self._graph.adjacent[new.id].values())

    def _step(self, old: Vertex, new: Vertex) -> Step | None:
        if session_of(old.id) != session_of(new.id):
            return None
        stamps = old.keyframe.stamp_ns, new.keyframe.stamp_ns
        return step_between(self._readings.around(session_of(old.id), *stamps).odometry, old, new)
