"""A copy of the map to work on while the map itself goes on growing."""

from collections.abc import Sequence
from copy import copy
from operator import is_

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.state.batch import Batch
from simsync_ros.mapping.state.graph import Edge
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Estimate, Vertex
from simsync_ros.vision.tracking.views import median_depth


class WorkingCopy:
    """Shares all arrays with the map. Call it from the map's thread, while the copy is at rest."""

    def __init__(self, original: MapState) -> None:
        self.state = MapState(original.cache, readings=original.readings, world=original.world)
        self._original, self._moves = original, 0
        self._estimates: dict[int, Estimate] = {}
        self._adjacent: dict[int, dict[int, Edge]] = {}
        self._batches: dict[int, tuple[Batch, ...]] = {}

    def catch_up(self) -> None:
        """Make the copy equal to the map."""
        theirs, ours = self._original, self.state
        self._estimates = {key: vertex.estimate for key, vertex in theirs.graph.vertices.items()}
        self._adjacent, self._batches = dict(theirs.graph.adjacent), dict(theirs.frames.batches)
        self._moves, twins = theirs.graph.moves, {}
        for key, vertex in theirs.graph.vertices.items():
            twin = ours.graph.vertices.get(key)
            twins[key] = twin if twin and self._is_unchanged(twin) else copy(vertex)
        ours.graph.become(theirs.graph, twins)
        ours.frames.batches = dict(self._batches)
        ours.robots, ours.in_metres = dict(theirs.robots), set(theirs.in_metres)
        ours.inertial.update(theirs.inertial)
        ours.frozen = theirs.frozen

    def hand_back(self) -> bool:
        """Give the map what was done to the copy, unless the map has been moved as a whole since.

        What the map has added or refined meanwhile is carried along with its surroundings.
        """
        theirs, ours = self._original, self.state
        if theirs.graph.moves != self._moves:
            return False
        altered = {v.id: v for v in ours.graph.vertices.values() if not self._is_unchanged(v)}
        if altered:
            late = [v for v in theirs.graph.vertices.values() if not self._is_unchanged(v)]
            for key in (altered.keys() & theirs.graph.vertices.keys()) - {v.id for v in late}:
                vars(theirs.graph.vertices[key]).update(vars(altered[key]))
            self._carry(late)
            theirs.graph.moves += 1
        self._hand_back_edges()
        for key, before in self._batches.items():
            if theirs.frames.batches.get(key) is before:
                theirs.frames.batches[key] = ours.frames.batches[key]
        theirs.in_metres |= ours.in_metres
        theirs.doubted = ours.doubted
        theirs.inertial.update(ours.inertial)
        for key in self._estimates.keys() - ours.inertial.keys() if theirs.inertial else ():
            theirs.inertial.pop(key, None)
        return True

    def _is_unchanged(self, vertex: Vertex) -> bool:
        before = self._estimates.get(vertex.id)
        return before is not None and all(map(is_, before, vertex.estimate))

    def _carry(self, late: Sequence[Vertex]) -> None:
        """Move each as its twin has moved, or else as the twin next to it in the graph."""
        graph, guides = self._original.graph, {v.id: v.id for v in late if v.id in self._estimates}
        lost = [vertex for vertex in late if vertex.id not in guides]
        while lost:
            for vertex in lost:
                for other in graph.neighbours(vertex.id):
                    if other.id in guides or other.id in self._estimates:
                        guides[vertex.id] = guides.get(other.id, other.id)
                        break
            if len(left := [vertex for vertex in lost if vertex.id not in guides]) == len(lost):
                break
            lost = left
        for key, guide in guides.items():
            vertex, twin = graph.vertices[key], self.state.graph.vertices[guide]
            before = self._estimates[guide]
            scale = twin.median_depth / median_depth(before.inverse_depths)
            change = twin.map_from_camera @ Sim3(1.0 if twin.noise.fixed_scale else scale)
            vertex.place(change @ before.map_from_camera.inverse() @ vertex.map_from_camera)
            if twin.calibration is not before.calibration and twin.camera == vertex.camera:
                vertex.calibration = twin.calibration

    def _hand_back_edges(self) -> None:
        graph, added, removed = self._original.graph, dict[Edge, None](), dict[Edge, None]()
        for key, before in self._adjacent.items():
            if (after := self.state.graph.adjacent[key]) is not before:
                added |= dict.fromkeys(e for k, e in after.items() if before.get(k) is not e)
                removed |= dict.fromkeys(e for k, e in before.items() if k not in after)
        for edge in added:
            if edge.old in graph.vertices and edge.new in graph.vertices:
                graph.add_edge(edge)
        graph.remove_edges(e for e in removed if graph.adjacent.get(e.old, {}).get(e.new) is e)
