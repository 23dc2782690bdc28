"""What a map file notes of its place in the world. Earlier releases ignore these notes."""

import json
from dataclasses import astuple
from itertools import count, takewhile

from simsync_ros.arrays import Array
from simsync_ros.io.formats.markers import Marker
from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.state.world import Metres
from simsync_ros.mapping.storage.notes import mount_from, mount_numbers
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import damaged
from simsync_ros.mapping.upright import Basis
from simsync_ros.mapping.world.frame import control_points, hold, reference
from simsync_ros.vision.sensors import Fix

_FRAME, _MARKERS, _FIXES = "map_frame", "markers", "gnss {}"
_FIXES_IN_NOTE = 600  # so that a checkpoint writes only the last


def read_world(store: MapStore, state: MapState) -> None:
    """For a state that has just been loaded, whose keyframes `map` then stays with."""
    try:
        _read_frame(store.note(_FRAME), state)
        rows = json.loads(store.note(_MARKERS) or "[]")
        state.world.markers = tuple(Marker(r[0], r[1], r[2], tuple(r[3])) for r in rows)
        for note in takewhile(bool, (store.note(_FIXES.format(k)) for k in count())):
            rows = json.loads(note or "")
            state.world.add_fixes(Fix(r[0], tuple(r[1]), r[2], r[3], tuple(r[4])) for r in rows)
    except (ValueError, TypeError, LookupError, AttributeError):
        raise damaged(store.path, "its place in the world is wrong") from None


def write_world(store: MapStore, state: MapState) -> None:
    """Write what has changed. The frame goes in one transaction with a checkpoint that waits."""
    _set(store, _FRAME, _frame(state))
    markers, fixes = state.world.markers, state.world.fixes
    if markers:
        _set(store, _MARKERS, [astuple(marker) for marker in markers])
    for number, first in enumerate(range(0, len(fixes), _FIXES_IN_NOTE)):
        rows = [[*vars(fix).values()] for fix in fixes[first : first + _FIXES_IN_NOTE]]
        _set(store, _FIXES.format(number), rows)


def _read_frame(note: str | None, state: MapState) -> None:
    world, graph = state.world, state.graph
    if note is None:
        return hold(state)
    said, saved = json.loads(note), dict[int, Array]()
    for key, numbers in said["segments"].items():
        fit = world.last_fit = mount_from(numbers)
        segment = graph.segment(int(key)) if int(key) in graph.vertices else []
        saved |= {vertex.id: fit.apply(control_points(vertex)) for vertex in segment}
    world.saved = saved
    if saved and (metres := said.get("metres")):
        world.metres = world.saved_metres = Metres(float(metres[0]), tuple(map(str, metres[1])))
    if saved and (basis := Basis(said["basis"])) is not Basis.CAMERA:
        world.upright.set(mount_from(said["map_from_reference"]), basis, held=True)


def _frame(state: MapState) -> dict[str, object]:
    """With `reference_from_solver` for each segment in the frame, by one of its keyframes."""
    world, segments = state.world, {}
    for segment in state.graph.segments() if world.saved else [state.main_segment()]:
        upright, fit = reference(world, segment)
        if upright is world.upright and len(segment) > 1:
            segments[segment[0].id] = mount_numbers(fit)
    pose = mount_numbers(world.upright.map_from_reference)
    return {
        "basis": world.upright.basis.value,
        "map_from_reference": pose,
        "segments": segments,
        "metres": world.metres,
    }


def _set(store: MapStore, name: str, value: object) -> None:
    if store.note(name) != (text := json.dumps(value)):
        store.set_note(name, text)
