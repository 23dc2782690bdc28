"""When and how widely the map is refined."""

from collections.abc import Callable, Sequence

from simsync_ros.config import MappingConfig
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.refine.factors.motion import MotionFactor
from simsync_ros.mapping.refine.turning import FIRM, HELD, hold, only_turned, weigh_prior
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.calibration import READOUT, is_unknown, prior_deviations

_WINDOW = 6
_QUICK_ITERATIONS = 4
_THOROUGH_ITERATIONS = 15
_CALIBRATION_WINDOW = 40
_LOOP_WINDOW = 200
# One camera's young map is refined as a whole until it settles, since no part of it is sure yet.
_YOUNG, _YOUNG_ITERATIONS = 12, 12
# Keyframes. The live pose needs the readout time early. Later the calibration is estimated again
# in every doubling of the map, once or four times if it is unknown, and of the angle turned.
_EARLY_CALIBRATIONS, _FIRST_CALIBRATION = (3, 5), 8
_FIRST_TURN = 0.5  # radians; a straight way hardly shows the focal length
_READOUT_DEVIATION = 0.1  # frame intervals


class Refiner:
    """Refines locally while the camera moves, and globally after a loop and at the end."""

    def __init__(
        self,
        state: MapState,
        config: MappingConfig,
        motion_factors: Callable[[Sequence[Vertex]], list[MotionFactor]] = lambda _: [],
    ) -> None:
        self._graph, self._frames, self._config = state.graph, state.frames, config
        self._state, self._motion_factors = state, motion_factors
        self._turned, self._next_turn = 0.0, _FIRST_TURN

    def beside(self, vertex: Vertex) -> None:
        """Refine a keyframe together with its strongest neighbours."""
        window = [*self._graph.neighbours(vertex.id, _WINDOW), vertex]
        self.quickly(sorted(window, key=lambda member: member.order))

    def around(self, vertex: Vertex) -> None:
        """The same for a new keyframe, and now and then the calibration."""
        young = self._graph.closest(vertex.id, _YOUNG + 1)
        if len(young) <= _YOUNG and not any(map(self._state.is_metric, young)):
            self._refine(young, _YOUNG_ITERATIONS, calibrate=False)
        else:
            self.beside(vertex)
        if self._is_time_to_calibrate(vertex):
            alike = [v for v in self._graph.segment(vertex.id) if v.camera == vertex.camera]
            alike.sort(key=lambda member: member.order)
            self._calibrate(alike[-_CALIBRATION_WINDOW:], _QUICK_ITERATIONS, _FIRST_CALIBRATION)

    def after_loop(self, vertex: Vertex) -> None:
        """A few steps over the keyframes about a loop's end: in a small map, over all."""
        self.quickly(self._graph.closest(vertex.id, _LOOP_WINDOW))

    def quickly(self, vertices: Sequence[Vertex]) -> None:
        """A few steps over some vertices, oldest first."""
        self._refine(vertices, _QUICK_ITERATIONS, calibrate=False)

    def thoroughly(self, segment: Sequence[Vertex]) -> None:
        """Refine a whole segment, and the calibration, until they settle."""
        self._refine(segment, _QUICK_ITERATIONS, calibrate=True)
        self._calibrate(segment, _THOROUGH_ITERATIONS)

    def _is_time_to_calibrate(self, vertex: Vertex) -> bool:
        if parent := self._graph.vertices.get(vertex.keyframe.parent):
            self._turned += float(rotation_angle(relative_pose(parent, vertex).rotation))
        count, unknown = vertex.order + 1, is_unknown(self._config.lens_error)
        if count < _FIRST_CALIBRATION:
            is_time = count in _EARLY_CALIBRATIONS and not unknown
        else:
            period = 2 ** count.bit_length() // (8 if unknown else 2)
            has_turned = count < _LOOP_WINDOW and self._turned > self._next_turn
            is_time = count % period == 0 or (has_turned and not unknown)
        if is_time:
            self._next_turn = max(2 * self._turned, _FIRST_TURN)
        return is_time

    def _calibrate(self, vertices: Sequence[Vertex], iterations: int, fewest: int = 0) -> None:
        """Refine with the calibration.

        Where the camera only turned, depths and steps have bent to the calibration that was in
        use, and that is a local minimum. So those depths start again from the network's, if there
        are at least the `fewest` vertices that tell a turn from the first steps of a flight.
        """
        turning = [v for v in self._movable(vertices) if only_turned(self._graph, v)]
        if 2 * len(turning) > len(vertices) >= fewest:
            for vertex in turning:
                vertex.forget_depths()
                hold(vertex, FIRM)
            self._refine(vertices, iterations, calibrate=True, weigh=False)
            for vertex in turning:
                hold(vertex, HELD)
            self._refine(vertices, iterations, calibrate=True, weigh=False)
        self._refine(vertices, iterations, calibrate=True)

    def _refine(
        self, vertices: Sequence[Vertex], iterations: int, calibrate: bool, weigh: bool = True
    ) -> None:
        graph, vertices = self._graph, self._movable(vertices)
        if not vertices:
            return
        for vertex in vertices if weigh else ():
            weigh_prior(graph, vertex)
        camera, deviations = vertices[0].camera, None
        calibrate &= len(vertices) > 2 and all(vertex.camera == camera for vertex in vertices)
        if calibrate:
            self._frames.refit_beside_keyframes(vertices)
        if calibrate or vertices[0].calibration[READOUT]:
            ids = {other for v in vertices for other in (v.id, *graph.adjacent[v.id])}
            motion = self._frames.motion([graph.vertices[k] for k in sorted(ids)])
            for vertex, velocity in zip(vertices, motion.at_keyframes(vertices), strict=True):
                vertex.velocity = velocity
        if calibrate:
            interval_s, error = motion.intervals_s[vertices[0].session], self._config.lens_error
            readout_s = self._config.rolling_shutter * _READOUT_DEVIATION * interval_s
            deviations = prior_deviations(readout_s, error, error, is_unknown(error))
        # A keyframe with no older neighbour anchors its segment.
        first = vertices[0].id
        anchors = all(edge.old == first for edge in graph.adjacent[first].values())
        sensed = self._motion_factors(vertices)
        refine(graph, vertices, [first] if anchors else [], iterations, deviations, sensed)
        if calibrate:
            for vertex in self._movable(list(graph.vertices.values())):
                if vertex.camera == camera:
                    vertex.calibration = vertices[0].calibration

    def _movable(self, vertices: Sequence[Vertex]) -> list[Vertex]:
        if self._config.preset == "paper":
            return []
        linked = self._graph.adjacent
        return [v for v in vertices if v.id not in self._state.frozen and linked[v.id]]
