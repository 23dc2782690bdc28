"""Placing a robot in a map that others go on building, without changing that map."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from simsync_ros.config import Config
from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.admission import check_keyframe
from simsync_ros.mapping.linking.covisibility import in_view
from simsync_ros.mapping.linking.drift import Drift
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import COVISIBLE, NEARBY_HOPS, PARENT, accepted
from simsync_ros.mapping.loops.closing import CANDIDATES, LOOP
from simsync_ros.mapping.loops.hints import link_near
from simsync_ros.mapping.loops.settling import own_unit
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.map_state import RECENT, MapState
from simsync_ros.mapping.state.vertex import Vertex, relative_pose
from simsync_ros.vision.records import NO_KEYFRAME, Correction, Keyframe

_ANCHORS = 3
_ITERATIONS = 4


@dataclass(eq=False)
class _Visit:
    """A keyframe outside the graph, which moves with keyframes inside it."""

    vertex: Vertex
    anchors: dict[int, Sim3] = field(default_factory=dict)  # as they were when it was last placed


class Guest:
    """One such robot. `lookalikes` gives the ids of the map's keyframes that resemble one."""

    def __init__(
        self, config: Config, state: MapState, lookalikes: Callable[[Vertex], Sequence[int]]
    ) -> None:
        self._state, self._graph, self._lookalikes = state, state.graph, lookalikes
        self._linker, self._drift = Linker(config), Drift(state.graph)
        self._visits: dict[int, _Visit] = {}  # the last few
        self._hinted = False  # tracked from a pose that a user gave; look-alikes are then ignored

    def locate(self, keyframe: Keyframe, hint: Sim3 | None) -> Correction:
        """Place a keyframe in the main segment, or else beside its parent."""
        if keyframe.id in self._visits:
            return self.correction(keyframe.id)
        check_keyframe(keyframe, next(iter(self._graph.vertices.values()), None))
        visit = _Visit(vertex := self._state.vertex_for(keyframe))
        if parent := self._visits.get(keyframe.parent):
            self._follow_parent(visit, parent)
        if links := self._links(visit, hint):
            olds = [self._graph.vertices[link.edge.old] for link in links]
            _fit(vertex, olds, links)
            visit.anchors = {old.id: _frame(old) for old in olds}
        self._visits = dict([*self._visits.items(), (keyframe.id, visit)][-RECENT:])
        return self.correction(keyframe.id)

    def correction(self, keyframe: int) -> Correction:
        """Where one of its last keyframes is now."""
        if (visit := self._visits.get(keyframe)) is None:
            return Correction(keyframe, (), False)
        self._follow_map(visit)
        in_main = not self._state.main_members().isdisjoint(visit.anchors)
        vertex, anchors = visit.vertex, [self._graph.vertices[key] for key in visit.anchors]
        metric = any(map(self._state.is_metric, [vertex, *anchors]))
        drift = 1 + min((self._drift.of(anchor.id) for anchor in anchors), default=0.0)
        return Correction(
            keyframe, (vertex.corrected(),), in_main, metric, vertex.calibration, drift
        )

    def _follow_map(self, visit: _Visit) -> None:
        now = {k: _frame(v) for k in visit.anchors if (v := self._graph.vertices.get(k))}
        if (key := next(iter(now), None)) is not None:
            change = now[key] @ visit.anchors[key].inverse()
            visit.vertex.place(change @ visit.vertex.map_from_camera)
        visit.anchors = now

    def _follow_parent(self, visit: _Visit, parent: _Visit) -> None:
        self._follow_map(parent)
        old, new = parent.vertex, visit.vertex
        pose = new.keyframe.parent_from_camera
        pose = replace(pose, translation=old.median_depth * pose.translation)
        link = accepted(self._linker.from_guess(old, new, pose.inverse()), PARENT)
        if link := link or accepted(self._linker.by_descriptors(old, new), PARENT):
            _fit(new, [old], [link])
            visit.anchors = parent.anchors

    def _links(self, visit: _Visit, hint: Sim3 | None) -> list[Link]:
        """To the main segment: by a hint, by the pose so far, or else by appearance."""
        state, vertex = self._state, visit.vertex
        main = state.main_members()
        anchor = next((key for key in visit.anchors if key in main), None)
        if hint is not None and (link := link_near(state, self._linker, vertex, hint)):
            self._hinted = True
            return self._widened(vertex, link)
        self._hinted &= vertex.keyframe.parent != NO_KEYFRAME
        if anchor is not None and (links := self._covisible(vertex, anchor)):
            return links
        if anchor is not None and self._hinted:
            link = link_near(state, self._linker, vertex, vertex.map_from_camera)
        else:
            olds = [self._graph.vertices[key] for key in self._lookalikes(vertex) if key in main]
            tried = (self._linker.by_descriptors(old, vertex) for old in olds[:CANDIDATES])
            link = next((one for one in tried if accepted(one, LOOP)), None)
        return self._widened(vertex, link) if link else []

    def _widened(self, vertex: Vertex, link: Link) -> list[Link]:
        placed = replace(vertex)
        placed.place(self._graph.vertices[link.edge.old].map_from_camera @ link.old_from_new)
        others = self._covisible(placed, link.edge.old)
        return [link, *(one for one in others if one.edge.old != link.edge.old)]

    def _covisible(self, vertex: Vertex, anchor: int) -> list[Link]:
        near = [self._graph.vertices[key] for key in self._graph.nearby(anchor, NEARBY_HOPS)]
        tried = (
            self._linker.from_guess(old, vertex, relative_pose(vertex, old))
            for old in in_view(vertex, near)[:_ANCHORS]
        )
        return [link for link in tried if link and accepted(link, COVISIBLE)]


def _fit(vertex: Vertex, olds: Sequence[Vertex], links: Sequence[Link]) -> None:
    """Place a vertex by its first link, and refine it against all the others, which stay."""
    vertex.place(olds[0].map_from_camera @ links[0].old_from_new)
    star = Graph()
    for member in (*olds, vertex):
        star.add_vertex(member)
    for link in links:
        star.add_edge(link.edge)
    refine(star, [vertex], (), _ITERATIONS)


def _frame(vertex: Vertex) -> Sim3:
    """Its pose, with its unit of length where that can change."""
    return vertex.map_from_camera @ own_unit(vertex)
