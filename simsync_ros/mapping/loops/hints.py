"""Placing a keyframe where a user says that it is, if the images agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.linking.edges import Linker
from simsync_ros.mapping.linking.growth import accepted, attach, provisional
from simsync_ros.mapping.loops.support import FAIR, Support
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex

_CANDIDATES = 8
_DEMAND = 40, 0.25  # less than a loop needs, since the hint is evidence too
_FARTHEST = 1.0  # median depths between the hint and the pose that the images give
_WIDEST_ANGLE = np.radians(60)


@dataclass(frozen=True, eq=False)
class Hint:
    """A rough pose in a map."""

    map_from_camera: Sim3
    depth: float  # of the map's typical view
    keyframes: list[Vertex]  # those nearest to it

    @classmethod
    def among(cls, vertices: Sequence[Vertex], map_from_camera: Sim3) -> "Hint":
        """The pose in a map that has these keyframes."""
        depth = float(np.median([vertex.median_depth for vertex in vertices]))
        ranked = sorted(
            vertices, key=lambda v: _distance(map_from_camera, v.map_from_camera, depth)
        )
        return cls(map_from_camera, depth, ranked[:_CANDIDATES])

    def admits(self, map_from_camera: Sim3) -> bool:
        """Whether it may have meant this pose."""
        return _distance(self.map_from_camera, map_from_camera, self.depth) < 1


def link_by_hint(state: MapState, linker: Linker, vertex: Vertex, map_from_camera: Sim3) -> bool:
    """Join a lone keyframe to the main segment near a pose, and say whether that succeeded."""
    if not (others := [other for other in state.main_segment() if other is not vertex]):
        return False
    hint = Hint.among(others, map_from_camera)
    shares = {
        link: Support.of(vertex, [link.edge]).share
        for other in hint.keyframes
        if (link := accepted(linker.by_descriptors(other, vertex), _DEMAND))
        and hint.admits(other.map_from_camera @ link.old_from_new)
    }
    if max(shares.values(), default=0.0) < FAIR:
        return False
    attach(state.graph, [vertex], provisional(max(shares, key=shares.__getitem__), vertex))
    return True


def _distance(first: Sim3, second: Sim3, depth: float) -> float:
    """1 at the limit of either position or direction."""
    gap = first.inverse() @ second
    shift = np.linalg.norm(gap.translation) / (_FARTHEST * depth)
    return float(np.hypot(shift, rotation_angle(gap.rotation) / _WIDEST_ANGLE))
