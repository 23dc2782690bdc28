"""The steps before and after a solve that tie the main segment to the world."""

from collections.abc import Sequence
from dataclasses import replace

from simsync_ros.geometry import Sim3
from simsync_ros.mapping.fusion.gauge import Gauge
from simsync_ros.mapping.result import Anchor, Doubt
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.upright import Basis
from simsync_ros.mapping.world.frame import reference, saved_fit

_SAME_UNIT = 1e-4


def with_scale(state: MapState, segment: Sequence[Vertex], gauge: Gauge) -> Gauge:
    """Keep the saved unit of length, if no sensor gives one."""
    if not segment or gauge.observable or segment[0].noise.fixed_scale:
        return gauge
    if fit := saved_fit(state.world, segment):
        _rescale(state, segment, fit.scale)
    return replace(gauge)


def locate(state: MapState, segment: Sequence[Vertex], gauge: Gauge) -> tuple[Anchor, list[Doubt]]:
    """Where a solved segment lies."""
    upright, fit = reference(state.world, segment)
    if gauge.up is not None:
        upright.level(fit.rotation @ gauge.up, segment[0].id)
    upright.held |= (
        bool(state.world.saved)
        and upright is state.world.upright
        and (upright.basis is not Basis.CAMERA)
    )
    map_from_solver = upright.map_from_reference @ fit
    files = map_from_solver if upright.basis.is_site else fit
    return Anchor(map_from_solver, files, upright.basis), []


def _rescale(state: MapState, segment: Sequence[Vertex], scale: float) -> None:
    if abs(scale - 1) > _SAME_UNIT and not state.frozen:
        state.graph.moves += 1
        for vertex in segment:
            vertex.place(Sim3(scale) @ vertex.map_from_camera)
