"""Placing a keyframe where a user says that it is, if the images agree."""

import numpy as np

from simsync_ros.geometry import Sim3
from simsync_ros.geometry.rotations import rotation_angle
from simsync_ros.mapping.linking.edges import Link, Linker
from simsync_ros.mapping.linking.growth import accepted, attach, provisional
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex

_CANDIDATES = 8
_DEMAND = 40, 0.25  # less than a loop needs, since the hint is evidence too
_FARTHEST = 1.0  # median depths between the hint and the pose that the images give
_WIDEST_ANGLE = np.radians(60)


def link_by_hint(state: MapState, linker: Linker, vertex: Vertex, map_from_camera: Sim3) -> bool:
    """Join a lone keyframe to the main segment near a pose, and say whether that succeeded."""
    link = link_near(state, linker, vertex, map_from_camera)
    if link is not None:
        attach(state.graph, [vertex], provisional(link, vertex))
    return link is not None


def link_near(
    state: MapState, linker: Linker, vertex: Vertex, map_from_camera: Sim3
) -> Link | None:
    """The best link to the main segment that puts a keyframe near a pose."""
    others = [other for other in state.lasting(state.main_segment()) if other is not vertex]
    if not others:
        return None
    unit = float(np.median([other.median_depth for other in others]))

    def distance(pose: Sim3) -> float:
        """1 at the limit of either position or direction."""
        gap = map_from_camera.inverse() @ pose
        shift = np.linalg.norm(gap.translation) / (_FARTHEST * unit)
        return float(np.hypot(shift, rotation_angle(gap.rotation) / _WIDEST_ANGLE))

    others.sort(key=lambda other: distance(other.map_from_camera))
    links = [
        link
        for other in others[:_CANDIDATES]
        if (link := accepted(linker.by_descriptors(other, vertex), _DEMAND))
        and distance(other.map_from_camera @ link.old_from_new) < 1
    ]
    return max(links, key=lambda link: len(link.edge) * link.share, default=None)
