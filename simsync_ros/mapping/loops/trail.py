"""A localising robot's last keyframes, which its own motion joins and which move as one."""

from dataclasses import dataclass, field, replace

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.linking.edges import Link
from simsync_ros.mapping.loops.settling import own_unit
from simsync_ros.mapping.refine.bundle import refine
from simsync_ros.mapping.state.graph import Graph
from simsync_ros.mapping.state.vertex import Vertex

_KEPT = 16  # more than a tracker is told of, since its next keyframes may be under way
_ITERATIONS = 4


@dataclass(eq=False)
class Trail:
    """Its vertices stay outside the graph."""

    vertices: dict[int, Vertex] = field(default_factory=dict)  # the last to be used comes last
    anchors: dict[int, Sim3] = field(default_factory=dict)  # in the map, as they were at the fix
    evidence: float = 0.0  # the area that has lately supported it
    unconfirmed: int = 0  # keyframes since then
    hinted: bool = False  # whether its poses rest on a user's word alone
    doubt: str = ""  # why it has no place in the map

    def keep(self, vertex: Vertex) -> None:
        """Add a vertex, or have one stay longer."""
        self.vertices.pop(vertex.id, None)
        self.vertices = dict([*self.vertices.items(), (vertex.id, vertex)][-_KEPT:])

    def move(self, change: Sim3) -> None:
        """Apply a similarity to all."""
        for vertex in self.vertices.values():
            vertex.place(change @ vertex.map_from_camera)

    def anchor(self, olds: list[Vertex]) -> None:
        """From now on, move with these keyframes of the map."""
        self.anchors = {old.id: old.map_from_camera @ own_unit(old) for old in olds}

    def follow(self, graph: Graph) -> None:
        """Move as the anchors have, in a map that others go on building."""
        before = self.anchors
        self.anchor([graph.vertices[key] for key in before if key in graph.vertices])
        if (key := next(iter(self.anchors), None)) is not None:
            self.move(self.anchors[key] @ before[key].inverse())


def fit(vertex: Vertex, links: list[tuple[Vertex, Link]]) -> None:
    """Refine a vertex against the other ends of its links, which stay."""
    star = Graph()
    for member in (*(old for old, _ in links), vertex):
        star.add_vertex(member)
    for _, link in links:
        star.add_edge(link.edge)
    refine(star, [vertex], (), _ITERATIONS)


def tracked_pose(vertex: Vertex, parent: Vertex) -> Sim3:
    """`parent_from_camera` in the parent's present unit."""
    pose = vertex.keyframe.parent_from_camera
    return replace(pose, translation=parent.median_depth * pose.translation)


def wheel_pose(vertex: Vertex) -> Sim3 | None:
    """The camera in the frame of the base's own odometry, if the keyframe has that."""
    readings = vertex.keyframe.readings
    if readings is None or (odometry := readings.odometry) is None:
        return None
    rows = np.flatnonzero(odometry.stamps_ns == vertex.keyframe.stamp_ns)
    if not len(rows):
        return None
    matrix = odometry.poses[rows[0]]
    return Sim3(1.0, matrix[:, :3], matrix[:, 3])
