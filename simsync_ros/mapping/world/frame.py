"""Keeping the frame `map` in place, though each solve starts anew from the first keyframe."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from simsync_ros.arrays import Array
from simsync_ros.geometry import Sim3
from simsync_ros.geometry.alignment import align
from simsync_ros.geometry.axes import BODY_FROM_OPTICAL
from simsync_ros.mapping.result import MapResult
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.vertex import Vertex
from simsync_ros.mapping.state.world import World
from simsync_ros.mapping.upright import Basis, Upright

_CONTROL = np.array([[0, 0, 0], [0, 0, 1], [0.5, 0, 1], [0, 0.5, 1]])  # in median depths
_UNMOVED = 1e-3  # median depths; following less would only have the grid drawn anew
_OTHER_UNIT = 0.1  # share by which a map that has learnt its metres differs from the saved one
_SHORTEST = 0.01  # median depths
_MOST_FITTED, _REWEIGHTINGS = 500, 4


def control_points(vertex: Vertex) -> Array:
    """The camera's centre and three points (4, 3) amid what it sees."""
    return vertex.map_from_camera.apply(vertex.median_depth * _CONTROL)


def saved_fit(world: World, segment: Sequence[Vertex], fixed_scale: bool = False) -> Sim3 | None:
    """What takes a segment's saved keyframes closest to where they were. None if it has none.

    A part that a loop has moved far counts for little, so that the rest stays.
    """
    saved = world.saved
    if not (known := [vertex for vertex in segment if vertex.id in saved]):
        return None
    known = known[:: 1 + len(known) // _MOST_FITTED]
    now, then = np.array([*map(control_points, known)]), np.array([saved[v.id] for v in known])
    depths_now, depths_then = (np.linalg.norm(p[:, 1] - p[:, 0], axis=1) for p in (now, then))
    # Refinement changes a scene's median depth, so the points are put back at the saved one.
    arms = (now - now[:, :1]) * (depths_then / depths_now)[:, None, None]
    weights = np.ones(len(known))
    for _ in range(_REWEIGHTINGS):
        scale = 1.0
        if not fixed_scale:
            scale = _spread(then, depths_then, weights) / _spread(now, depths_now, weights)
        points = (scale * now[:, :1] + arms).reshape(-1, 3)
        fit = align(points, then.reshape(-1, 3), weights.repeat(len(_CONTROL)), fixed_scale=True)
        gaps = np.linalg.norm(fit.apply(points).reshape(then.shape) - then, axis=2).mean(axis=1)
        weights = 1 / (1 + (gaps / (np.median(gaps) + _UNMOVED * depths_then[0])) ** 2)
    return fit @ Sim3(scale)


def _spread(points: Array, depths: Array, weights: Array) -> float:
    """Of the cameras' centres. Their depths have a say only if they have hardly moved."""
    offsets = points[:, 0] - np.average(points[:, 0], axis=0, weights=weights)
    return float(np.sqrt(weights @ ((offsets**2).sum(axis=1) + (_SHORTEST * depths) ** 2)))


def reference(world: World, segment: Sequence[Vertex]) -> tuple[Upright, Sim3]:
    """The frame that applies to a segment, and the rigid `reference_from_solver`."""
    if (fit := saved_fit(world, segment)) is None:
        return world.stray if world.saved else world.upright, Sim3()
    if abs(np.log(fit.scale)) > _OTHER_UNIT:
        fit = (Sim3(1 / fit.scale) @ fit).rigid()
    else:
        fit = saved_fit(world, segment, fixed_scale=True) or fit
    last, ends = world.last_fit, np.vstack([control_points(segment[k]) for k in (0, -1)])
    gap = max(
        np.abs(fit.apply(ends) - last.apply(ends)).max() / segment[0].median_depth,
        np.abs(fit.rotation - last.rotation).max(),
    )
    if gap > _UNMOVED:
        world.last_fit = last = fit
    return world.upright, last


def hold(state: MapState) -> None:
    """From now on `map` stays with the keyframes that the main segment has now."""
    world, saved = state.world, dict[int, Array]()
    for segment in state.graph.segments():
        upright, fit = reference(world, segment)
        if upright is world.upright and (world.saved or segment[0].id in state.main_members()):
            saved |= {vertex.id: fit.apply(control_points(vertex)) for vertex in segment}
    if len(saved) > 1:
        world.saved, world.saved_metres = saved, world.metres
        world.upright.held = world.upright.basis is not Basis.CAMERA


def set_origin(state: MapState, result: MapResult, map_from_origin: Sim3) -> MapResult:
    """Make a pose in `map` the new `map`, of a solved state and of its result."""
    world = state.world
    upright, fit = reference(world, state.main_segment())
    if upright is world.stray:
        world.upright, world.stray, world.saved = upright, Upright(), {}
    upright.set(map_from_origin.inverse() @ upright.map_from_reference, Basis.ORIGIN, held=True)
    pose = upright.map_from_reference @ fit
    anchor = replace(
        result.anchor, map_from_solver=pose, files_from_solver=pose, basis=upright.basis
    )
    return replace(result, anchor=anchor)


def is_same(pose: Sim3, other: Sim3, tolerance: float = 1e-9) -> bool:
    """Whether two rigid frames differ by less than a tolerance, in length and in radians."""
    gaps = pose.rotation - other.rotation, pose.translation - other.translation
    return all(np.abs(gap).max() < tolerance for gap in gaps)


class MapFrame:
    """`map` for the main segment of a state that goes on changing. Use it from one thread."""

    def __init__(self, state: MapState) -> None:
        self._state = state
        self._version: object = None
        self._found = state.world.upright, Sim3()
        self.mount: Sim3 | None = None  # of the camera that began the main segment

    @property
    def map_from_solver(self) -> Sim3:
        """Rigid."""
        upright, fit = self._reference()
        return upright.map_from_reference @ fit

    @property
    def knows_up(self) -> bool:
        """Whether its z is known to be up."""
        return self.mount is not None or self._reference()[0].basis is not Basis.CAMERA

    def follow(self, mount: Sim3 | None) -> None:
        """Take the mount of the main segment's first keyframe."""
        self.mount, graph = mount, self._state.graph
        if members := self._state.main_members():
            first = graph.vertices[graph.oldest(next(iter(members)))]
            upright, fit = self._reference()
            upright.follow(first.id, mount, first.keyframe.readings, fit @ first.map_from_camera)

    def mounts(self, stated: Mapping[int, Sim3]) -> Mapping[int, Sim3]:
        """By session, with the first camera's for those that state none."""
        sessions = {vertex.session for vertex in list(self._state.graph.vertices.values())}
        others = dict.fromkeys(sessions, self.mount or BODY_FROM_OPTICAL)
        return ChainMap(stated, others)  # type: ignore[arg-type]

    def _reference(self) -> tuple[Upright, Sim3]:
        state = self._state
        if not state.world.saved:
            return state.world.upright, Sim3()
        version = state.graph.moves, id(state.main_members()), id(state.world.saved)
        if version != self._version:
            self._version, self._found = version, reference(state.world, state.main_segment())
        return self._found
