"""What a map file notes of its place in the world. Earlier releases ignore these notes."""

import json

from simsync_ros.mapping.state.map_state import MapState
from simsync_ros.mapping.storage.notes import mount_from, mount_numbers
from simsync_ros.mapping.storage.store import MapStore
from simsync_ros.mapping.storage.store_file import damaged
from simsync_ros.mapping.upright import Basis
from simsync_ros.mapping.world.frame import control_points, hold, reference

_FRAME = "map_frame"


def read_world(store: MapStore, state: MapState) -> None:
    """For a state that has just been loaded, whose keyframes `map` then stays with."""
    try:
        _read_frame(store.note(_FRAME), state)
    except (ValueError, TypeError, LookupError):
        raise damaged(store.path, "its place in the world is wrong") from None


def write_world(store: MapStore, state: MapState) -> None:
    """Write what has changed. The frame goes in one transaction with a checkpoint that waits."""
    _set(store, _FRAME, _frame(state))


def _read_frame(note: str | None, state: MapState) -> None:
    world, graph = state.world, state.graph
    if note is None:
        return hold(state)
    said, saved = json.loads(note), {}
    for key, numbers in said["segments"].items():
        fit = world.last_fit = mount_from(numbers)
        segment = graph.segment(int(key)) if int(key) in graph.vertices else []
        saved |= {vertex.id: fit.apply(control_points(vertex)) for vertex in segment}
    world.saved = saved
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
    return {"basis": world.upright.basis.value, "map_from_reference": pose, "segments": segments}


def _set(store: MapStore, name: str, value: object) -> None:
    if store.note(name) != (text := json.dumps(value)):
        store.set_note(name, text)
